"""A compiled `Loops`, callable on tensors."""

import ctypes
import functools
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .. import machine_code, threads
from .llvm import Writer
from .loops import Loops

_LANES = 4
_MOST_SCRATCH = 2**24  # doubles; a longer series runs in one lane, for a quarter of the memory


class Kernel:
    """Compiles itself on first use: once for single items and once for SIMD groups of them."""

    def __init__(self, loops: Loops) -> None:
        self._loops = loops
        loops.schedule()
        self._slots = sum(len(one.kept) for one in loops.passes)
        self._variants: dict[int, tuple[machine_code.Entry, list[str], int]] = {}

    def __call__(self, items: Any, steps: int, arrays: Mapping[str, Tensor]) -> None:
        """Run on `items`, a contiguous NumPy vector of int64.

        Arrays are float64 CPU tensors (B or 1, T or 1, ...) or (B,), contiguous past those axes.
        """
        wide = len(items) > 1 and self._slots * steps * _LANES <= _MOST_SCRATCH
        lanes = _LANES if wide else 1
        entry, names, work = self._variants.get(lanes) or self._compile(lanes)
        words = [steps, items.ctypes.data]
        for name in names:
            tensor = arrays[name]
            shape, strides = tensor.shape, tensor.stride()
            words += (
                tensor.data_ptr(),
                strides[0] if shape[0] > 1 else 0,
                strides[1] if len(shape) > 1 and shape[1] > 1 else 0,
            )
        table = _table_type(len(words))(*words)
        scratch = self._slots * steps * lanes
        threads.run(entry, table, len(items), work * steps, scratch, lanes, (items, arrays))

    def _compile(self, lanes: int) -> tuple[machine_code.Entry, list[str], int]:
        with machine_code.lock:
            writer = Writer(self._loops, lanes)
            entry = machine_code.load(writer.text, lambda: writer.text)
        self._variants[lanes] = entry, writer.arrays, writer.work
        return self._variants[lanes]


@functools.cache
def _table_type(length: int) -> Any:
    return ctypes.c_int64 * length
