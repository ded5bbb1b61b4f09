"""A compiled `Loops`, callable on tensors."""

import struct
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .. import machine_code, threads
from .expression import LoweringError
from .llvm import Writer
from .loops import Loops

_LANES = 4
_MOST_SCRATCH = 2**24  # doubles; a longer series runs in one lane, for a quarter of the memory


Place = tuple[tuple[int, int, int], Tensor]


def place(tensor: Tensor) -> Place:
    """Where a kernel finds a float64 CPU tensor (B or 1, T or 1, ...) or (B or 1,).

    It must be contiguous past those axes.
    """
    shape, strides = tensor.shape, tensor.stride()
    by_row = strides[1] if len(shape) > 1 and shape[1] > 1 else 0
    return (tensor.data_ptr(), strides[0] if shape[0] > 1 else 0, by_row), tensor


class Kernel:
    """Compiles itself on first use: once for single items and once for SIMD groups of them."""

    def __init__(self, loops: Loops, simd: bool = True) -> None:
        self._loops, self._simd = loops, simd
        loops.schedule()
        self._slots = sum(len(one.kept) for one in loops.passes)
        self._variants: dict[int, tuple[machine_code.Entry, list[str], int]] = {}

    def __call__(self, items: Any, steps: int, arrays: Mapping[str, Place]) -> None:
        """Run on `items`, a contiguous NumPy vector of int64.

        Raises `LoweringError`, before anything is written, if machine code cannot be had.
        """
        wide = self._simd and len(items) > 1 and self._slots * steps * _LANES <= _MOST_SCRATCH
        lanes = _LANES if wide else 1
        entry, names, work = self._variants.get(lanes) or self._compile(lanes)
        words = [steps]
        for name in names:
            words += arrays[name][0]
        table = struct.pack(f"{len(words)}q", *words) + items.tobytes()
        scratch = self._slots * steps * lanes
        threads.run(entry, table, len(items), work * steps, scratch, lanes, arrays)

    def _compile(self, lanes: int) -> tuple[machine_code.Entry, list[str], int]:
        with machine_code.lock:
            writer = Writer(self._loops, lanes)
            try:
                entry = machine_code.load(writer.text, lambda: writer.text)
            except machine_code.UnavailableError as error:
                raise LoweringError(f"machine code cannot be had ({error})") from error
        self._variants[lanes] = entry, writer.arrays, writer.work
        return self._variants[lanes]
