"""Run a `Procedure` on many items, with no Python between its kernels.

Each item goes its own way until it wants a kernel, and waits there. As soon as enough items want
the same one to fill the SIMD lanes, they run together, whichever iteration each is in. So no lane
idles beside a slow neighbour, and only a few items are under way and in the cache at a time.
"""

import ctypes
import struct
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch

from ...._runtime.forks import build_lock
from ...backend import Binding, KernelMaker
from ...procedure import Place, Procedure
from . import driver, machine_code, threads
from .kernel import LlvmKernel, Located, lanes_for

_PIECE = 32  # items that a thread takes at once; they are all looked through for each kernel
_ROWS_A_CALL = 2_000_000  # about a third of a second; Python sees Ctrl-C only between calls
_WORTH_A_THREAD = 1_000  # rows


class _Code(NamedTuple):
    """The kernels compiled so far. It is never changed, since other threads may be running it."""

    descriptors: np.ndarray
    address: int
    slots: int  # the most scratch that one of them needs for a row and a lane


class Scheduler:
    """A `Runnable`."""

    def __init__(self, procedure: Procedure, arrays: Sequence[str]) -> None:
        self._calls, self._arrays = procedure.calls, list(arrays)
        self._entry = driver.entry_for(procedure, tuple(arrays))
        descriptors = np.zeros((len(self._calls), driver.DESCRIPTOR), dtype=np.int64)
        self._code = _Code(descriptors, descriptors.ctypes.data, 0)
        self._entries: list[machine_code.Entry] = []  # keeps their code alive

    def __call__(
        self, count: int, steps: int, arrays: Mapping[str, Binding], kernel_of: KernelMaker
    ) -> None:
        located = cast("Mapping[str, Located]", arrays)
        words = [word for name in self._arrays for word in located[name][0]]
        bound = struct.pack(f"{len(words)}q", *words)
        states, items = (ctypes.c_int64 * (2 * count))(), np.arange(count, dtype=np.int64)

        def finish(items: np.ndarray, least: int) -> None:
            workers = max(1, min(torch.get_num_threads(), len(items) * steps // _WORTH_A_THREAD))
            size = min(_PIECE, -(-len(items) // workers))

            def advance(begin: int) -> bool:
                piece = items[begin : begin + size].tobytes()
                return self._advance(steps, least, piece, states, bound, kernel_of)

            threads.share(advance, range(0, len(items), size), workers, keep=arrays)

        if count > 2 * driver.MOST_LANES:
            # The last few items of each piece wait, and then share their lanes with each other.
            finish(items, driver.MOST_LANES // 2)
            items = (np.ctypeslib.as_array(states)[1::2] >= 0).nonzero()[0]
        if len(items):
            finish(items, 1)

    def _advance(
        self,
        steps: int,
        least: int,
        items: bytes,
        states: Any,
        arrays: bytes,
        kernel_of: KernelMaker,
    ) -> bool:
        """Work on these items for a while. Returns whether there is more to do."""
        code = self._code
        lanes = lanes_for(code.slots * steps)
        memory, address, start = threads.scratch(max(code.slots * steps * lanes, 3))
        patience = max(1, _ROWS_A_CALL // steps)
        header = steps, lanes, least, patience, code.address, ctypes.addressof(states)
        self._entry(struct.pack("6q", *header) + arrays + items, address, 0, len(items) // 8)
        unfinished, call, wide = struct.unpack_from("3q", memory.data, 8 * start)
        if call >= 0:
            self._compile(call, wide, kernel_of)
        return unfinished < 0

    def _compile(self, call: int, wide: int, kernel_of: KernelMaker) -> None:
        with build_lock:
            key, bound = self._calls[call]
            kernel = cast("LlvmKernel", kernel_of(key))
            variant = kernel.variant(machine_code.lanes() if wide else 1)
            places = [dict(bound).get(name, Place(name)) for name in variant.arrays]
            words = [x for p in places for x in (self._arrays.index(p.array), 8 * p.column)]
            descriptors = self._code.descriptors.copy()
            descriptors[call, wide] = ctypes.cast(cast("Any", variant.entry), ctypes.c_void_p).value
            descriptors[call, 2 : 3 + len(words)] = len(places), *words
            self._entries.append(variant.entry)
            slots = max(self._code.slots, kernel.slots)
            self._code = _Code(descriptors, descriptors.ctypes.data, slots)
