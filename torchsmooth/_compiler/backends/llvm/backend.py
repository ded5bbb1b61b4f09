"""The `Backend` for CPUs, and its kernels."""

import struct
from collections.abc import Mapping, Sized
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ...._runtime.forks import build_lock
from ...backend import Binding
from ...expression import LoweringError
from ...loops import Loops
from ...trace import Program
from . import machine_code, polynomials, threads
from .writer import Writer

_LANES = 4
_MOST_SCRATCH = 2**24  # doubles; a longer series runs in one lane, for a quarter of the memory


# The address, the stride between items and that between rows; and the tensor, to keep it alive.
_Place = tuple[tuple[int, int, int], Tensor]


class _Variant(NamedTuple):
    entry: machine_code.Entry
    arrays: list[str]  # in the order of the entry's table
    work: int  # operations for one row


class LlvmKernel:
    """Compiles itself on first use: once for single items and once for SIMD groups of them."""

    def __init__(self, loops: Loops, simd: bool) -> None:
        self._loops, self._simd = loops, simd
        loops.schedule()
        self._slots = sum(len(one.kept) for one in loops.passes)
        self._variants: dict[int, _Variant] = {}

    def __call__(self, items: Sized, steps: int, arrays: Mapping[str, Binding]) -> None:
        wide = self._simd and len(items) > 1 and self._slots * steps * _LANES <= _MOST_SCRATCH
        lanes = _LANES if wide else 1
        entry, names, work = self._variants.get(lanes) or self._compile(lanes)
        places, words = cast("Mapping[str, _Place]", arrays), [steps]
        for name in names:
            words += places[name][0]
        table = struct.pack(f"{len(words)}q", *words) + cast("np.ndarray", items).tobytes()
        scratch = self._slots * steps * lanes
        threads.run(entry, table, len(items), work * steps, scratch, lanes, arrays)

    def _compile(self, lanes: int) -> _Variant:
        with build_lock:
            writer = Writer(self._loops, lanes)
            try:
                entry = machine_code.load(writer.text, lambda: writer.text)
            except machine_code.UnavailableError as error:
                raise LoweringError(f"machine code cannot be had ({error})") from error
        self._variants[lanes] = _Variant(entry, writer.arrays, writer.work)
        return self._variants[lanes]


class LlvmBackend:
    """Works in float64 whatever the data: on a CPU that costs little, and saves much care."""

    dtype = torch.float64

    def check_device(self, device: torch.device) -> None:
        if device.type != "cpu":
            raise LoweringError(f"compiled code runs on the CPU, and y is on {device}")

    def work(self, program: Program) -> int:
        return polynomials.work(program.nodes)

    def kernel(self, loops: Loops, simd: bool = True) -> LlvmKernel:
        return LlvmKernel(loops, simd)

    def bind(self, tensor: Tensor) -> Binding:
        shape, strides = tensor.shape, tensor.stride()
        by_row = strides[1] if len(shape) > 1 and shape[1] > 1 else 0
        return (tensor.data_ptr(), strides[0] if shape[0] > 1 else 0, by_row), tensor

    def select(self, items: Tensor | int) -> Sized:
        if isinstance(items, int):
            return np.arange(items, dtype=np.int64)
        return items.numpy().nonzero()[0]

    def empty(self, *shape: int) -> Tensor:
        # NumPy asks for huge pages, which are several times faster to fill for the first time.
        return torch.from_numpy(np.empty(shape))
