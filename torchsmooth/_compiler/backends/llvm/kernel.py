"""Runnable `Loops` on the CPU."""

import struct
from collections.abc import Mapping, Sized
from typing import NamedTuple, cast

import numpy as np
from torch import Tensor

from ...._runtime.forks import build_lock
from ...backend import Binding
from ...expression import NoMachineCode
from ...loops import Loops
from . import machine_code, threads
from .lone_writer import LoneWriter
from .writer import Writer

_MOST_SCRATCH = 2**25  # doubles; a longer series runs in one lane, for a fraction of the memory

# The address, the stride between items and that between rows; and the tensor, to keep it alive.
Located = tuple[tuple[int, int, int], Tensor]


class Variant(NamedTuple):
    entry: machine_code.Entry
    arrays: list[str]  # in the order of the entry's table
    work: int  # operations for one row


class LlvmKernel:
    """Compiles itself on first use: once for single items and once for SIMD groups of them.

    Attributes:
        slots: the doubles of scratch that it needs for each row and lane.
    """

    def __init__(self, loops: Loops, simd: bool) -> None:
        self._loops, self._simd = loops, simd
        loops.schedule()
        self.slots = sum(len(one.kept) for one in loops.passes)
        self._variants: dict[int, Variant] = {}

    def __call__(self, items: Sized, steps: int, arrays: Mapping[str, Binding]) -> None:
        lanes = lanes_for(self.slots * steps) if self._simd and len(items) > 1 else 1
        entry, names, work = self.variant(lanes)
        located, words = cast("Mapping[str, Located]", arrays), [steps]
        for name in names:
            words += located[name][0]
        table = struct.pack(f"{len(words)}q", *words) + cast("np.ndarray", items).tobytes()
        scratch = self.slots * steps * lanes
        threads.run(entry, table, len(items), work * steps, scratch, lanes, arrays)

    def variant(self, lanes: int) -> Variant:
        if lanes not in self._variants:
            with build_lock:
                write = Writer if lanes > 1 else LoneWriter
                writer = write(self._loops, machine_code.lanes())
                self._variants[lanes] = Variant(load(writer.text), writer.arrays, writer.work)
        return self._variants[lanes]


def lanes_for(scratch: int) -> int:
    """How many items to work on side by side, if each needs so many doubles."""
    lanes = machine_code.lanes()
    return lanes if scratch * lanes <= _MOST_SCRATCH else 1


def load(ir: str) -> machine_code.Entry:
    try:
        return machine_code.load(ir, lambda: ir)
    except machine_code.UnavailableError as error:
        raise NoMachineCode(f"machine code cannot be had ({error})") from error
