"""The functions that are launched: one kernel on masked items, or a whole `Procedure`.

Each program is one warp. It takes groups of `LANES` items in turn, so that the scratch memory is
bounded by the number of programs and not by the batch.
"""

import contextlib
from collections.abc import Hashable, Iterator, Mapping

import torch

from ...expression import Expr
from ...loops import Loops
from ...procedure import Block, Call, Place, Procedure
from .source import LANES, Arithmetic, Source, entry_source, parts
from .writer import Writer

FINISHED = 2**30  # in place of the index of an item's next block

_LEADING = {"count": ": tl.int64", "steps": ": tl.int64", "memory": ""}


class _Entry(Arithmetic):
    def __init__(self, dtype: torch.dtype, writers: list[Writer]) -> None:
        super().__init__(dtype)
        self._writers = writers
        self._slots, self._settled = (
            max((getattr(x, name) for x in writers), default=0) for name in ("slots", "settled")
        )
        self._aliases: dict[str, str] = {}

    @contextlib.contextmanager
    def _each_group(self) -> Iterator[None]:
        """Defines `item`, `scratch`, and `real`: the lanes whose item is their own."""
        self._line(
            f"lane = tl.arange(0, {LANES}).to(tl.int64)",
            f"first = tl.program_id(0).to(tl.int64) * {LANES}",
            f"each = steps.to(tl.int64) * {self._slots} + {self._settled}",
            "scratch = memory + first * each + lane",
        )
        with self._under("while first < count"):
            self._line("real = first + lane < count", "item = tl.minimum(first + lane, count - 1)")
            yield
            self._line(f"first += tl.num_programs(0) * {LANES}")

    def _parts(self, array: str) -> list[str]:
        return parts(self._aliases.setdefault(array, f"a{len(self._aliases)}"))

    def _source(self, leading: dict[str, str]) -> Source:
        functions = (writer.text for writer in self._writers)
        text = entry_source(self, leading, list(self._aliases.values()), functions)
        return Source(text, tuple(leading), tuple(self._aliases), self._slots, self._settled)

    def _read(self, leaf: Expr) -> str:
        return self._emit(f"tl.load({self._pointer(leaf.label[1])}).to({self.real})")

    def _pointer(self, place: Place) -> str:
        pointer, item, _, column = self._parts(place.array)
        return f"{pointer} + {column}.to(tl.int64) * {place.column} + item * {item}"


class KernelEntry(_Entry):
    """Its further arguments are the mask (B,) and its stride."""

    def __init__(self, loops: Loops, dtype: torch.dtype) -> None:
        super().__init__(dtype, [writer := Writer(loops, dtype, "sweep")])
        arrays = ", ".join(part for name in writer.arrays for part in self._parts(name))
        with self._each_group():
            self._line("mask = real & tl.load(wanted + item * wanted_item)")
            with self._under("if smallest(tl.where(mask, 0, 1), 0) == 0"):
                self._line(f"sweep(item, mask, steps, scratch, {arrays})")
        self.source = self._source(_LEADING | {"wanted": "", "wanted_item": ": tl.int64"})


class ProcedureEntry(_Entry):
    """Each lane goes its own way through the blocks, and the warp always runs the earliest one.

    So lanes that have parted at a branch meet again after it, and share the next kernel. The
    further arguments are `states` (B + 1,), with each item's next block, and `patience`: after so
    many kernels a group is left unfinished, and the last state is set to the argument `turn`.
    """

    def __init__(
        self, procedure: Procedure, kernels: Mapping[Hashable, Loops], dtype: torch.dtype
    ) -> None:
        super().__init__(
            dtype, [Writer(x, dtype, f"sweep{i}") for i, x in enumerate(kernels.values())]
        )
        self._calls = procedure.calls
        with self._each_group():
            self._line(f"at = tl.load(states + item, real, {FINISHED})", "now = smallest(at, 0)")
            self._line("ticks = now * 0")
            with self._under(f"while (now < {FINISHED}) & (ticks < patience)"):
                self._line("mask = at == now", "call = now * 0")
                for block in procedure.blocks:
                    with self._under(f"if now == {block.index}"):
                        self._block(block)
                for i, (key, writer) in enumerate(zip(kernels, self._writers, strict=True)):
                    self._run(f"sweep{i}", writer, [x for x in self._calls if x.kernel == key])
                self._line("ticks += (call > 0).to(tl.int32)", "now = smallest(at, 0)")
            self._line("tl.store(states + item, at, real)")
            self._line(f"tl.store(states + count, turn, now < {FINISHED})")
        further = {"states": "", "patience": ": tl.int64", "turn": ": tl.int32"}
        self.source = self._source(_LEADING | further)

    def _block(self, block: Block) -> None:
        # Everything is computed before anything is stored, since loads are made where first needed.
        following = _destination(block.following)
        if block.taken is not None:
            following = (
                f"tl.where({self._truth(block.condition)}, {block.taken.index}, {following})"
            )
        stores = [(self._pointer(place), self._typed(place, x)) for place, x in block.stores()]
        for place, row, value in block.entries:
            offset = f"{self._real(row)}.to(tl.int64) * {self._parts(place.array)[2]}"
            stores.append((f"{self._pointer(place)} + {offset}", self._typed(place, value)))
        self._line(*(f"tl.store({pointer}, {value}, mask)" for pointer, value in stores))
        self._line(f"at = tl.where(mask, {following}, at)")
        if block.call is not None:
            self._line(f"call = now * 0 + {self._number(block.call)}")

    def _run(self, name: str, writer: Writer, calls: list[Call]) -> None:
        """Calls that differ only in their arrays share one copy of the kernel's code."""
        with self._under("if " + " | ".join(f"(call == {self._number(x)})" for x in calls)):
            arguments = []
            for array in writer.arrays:
                usual, *places = (dict(x.bound).get(array, Place(array)) for x in calls)
                chosen = [self._emit(part) for part in self._shifted(usual)]
                for call, place in zip(calls[1:], places, strict=True):
                    if place != usual:
                        with self._under(f"if call == {self._number(call)}"):
                            pairs = zip(chosen, self._shifted(place), strict=True)
                            self._line(*(f"{variable} = {part}" for variable, part in pairs))
                arguments += chosen
            self._line(f"{name}(item, mask, steps, scratch, {', '.join(arguments)})")

    def _shifted(self, place: Place) -> list[str]:
        pointer, *strides = self._parts(place.array)
        return [f"{pointer} + {strides[2]}.to(tl.int64) * {place.column}", *strides]

    def _number(self, call: Call) -> int:
        return self._calls.index(call) + 1

    def _typed(self, place: Place, value: Expr | float) -> str:
        if place.kind == "flag":
            return self._truth(value)
        return self._real(value) + ".to(tl.int64)" * (place.kind == "count")


def _destination(block: Block | None) -> str:
    return str(FINISHED if block is None else block.index)
