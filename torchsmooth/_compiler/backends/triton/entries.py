"""The functions that are launched: one kernel on masked items, or a whole `Procedure`.

Each program is one warp. It takes groups of `LANES` items in turn, so that the scratch memory is
bounded by the number of programs and not by the batch. The work lies in functions that are not
inlined, since Triton's time grows with the cube of a function's length.
"""

from collections.abc import Hashable, Mapping

import torch

from ...expression import Expr, Scalar
from ...loops import Loops
from ...procedure import Block, Place, Procedure
from .source import ENTRY, LANES, WORDS, Arithmetic, Source
from .writer import Writer

FINISHED = 2**30  # in place of the index of an item's next block

_TYPES = {"flag": "tl.int1", "count": "tl.int64"}

# No value of an integer, and no alignment of an address, makes Triton compile again.
_HEAD = """
@jit(do_not_specialize={names})
def {entry}(table, memory, count: tl.int64, steps: tl.int64, {further}):
    first = tl.program_id(0).to(tl.int64) * {lanes}
    scratch = memory + first * (steps.to(tl.int64) * {slots} + {fixed})
    lane = tl.arange(0, {lanes})
    while first < count:
        item = first + lane{body}
        first += tl.num_programs(0) * {lanes}
"""
_KERNEL = """
        mask = tl.load(wanted + item * stride, item < count, 0)
        if smallest(tl.where(mask, 0, 1), 0) == 0:
            tl.store(scratch + lane, mask.to(memory.dtype.element_ty)){calls}"""
_PROCEDURE = """
        at = tl.load(states + item, item < count, {finished})
        now = smallest(at, 0)
        ticks = now * 0
        while (now < {finished}) & (ticks < patience):
            tl.store(scratch + lane, (at == now).to(memory.dtype.element_ty)){cases}
            at = tl.load(states + item, item < count, {finished})
            now = smallest(at, 0)
        tl.store(states + count, turn, now < {finished})"""


def kernel_source(loops: Loops, dtype: torch.dtype) -> Source:
    """Its further arguments are the mask (B,) and its stride."""
    writer = Writer(loops, dtype, "sweep")
    places = [Place(name) for name in writer.arrays]
    body = _KERNEL.format(calls=_indented(writer.calls(0), 3))
    return _source([writer], [], places, {"wanted": "", "stride": ": tl.int64"}, body)


def procedure_source(
    procedure: Procedure, kernels: Mapping[Hashable, Loops], dtype: torch.dtype
) -> Source:
    """Each lane goes its own way through the blocks, and the warp always runs the earliest one.

    So lanes that have parted at a branch meet again after it, and share the next kernel. The
    further arguments are `states` (B + 1,), with each item's next block, and `patience`: after so
    many kernels a group is left unfinished, and the last state is set to the argument `turn`.
    """
    writers = {key: Writer(x, dtype, f"sweep{i}") for i, (key, x) in enumerate(kernels.items())}
    places: list[Place] = []
    starts = {}
    for call in procedure.calls:
        starts[call] = WORDS * len(places)
        places += [dict(call.bound).get(x, Place(x)) for x in writers[call.kernel].arrays]
    blocks, cases = [], ""
    for block in procedure.blocks:
        if _past_idle(block) is block or block.index == 0:
            blocks.append(_BlockWriter(block, places, dtype).text)
            lines = [f"block{block.index}(table, scratch, first, count, states)"]
            if block.call is not None:
                lines += [*writers[block.call.kernel].calls(starts[block.call]), "ticks += 1"]
            cases += _indented([f"if now == {block.index}:"], 3) + _indented(lines, 4)
    further = {"states": "", "patience": ": tl.int64", "turn": ": tl.int32"}
    body = _PROCEDURE.format(finished=FINISHED, cases=cases)
    return _source([*writers.values()], blocks, places, further, body)


def _source(
    writers: list[Writer],
    blocks: list[str],
    places: list[Place],
    further: dict[str, str],
    body: str,
) -> Source:
    slots, fixed = max(x.slots for x in writers), max(x.fixed for x in writers)
    entry = _HEAD.format(
        entry=ENTRY,
        names=["table", "memory", "count", "steps", *further],
        further=", ".join(map("".join, further.items())),
        lanes=LANES,
        slots=slots,
        fixed=fixed,
        body=body,
    )
    text = "".join([*(writer.text for writer in writers), *blocks, entry])
    return Source(text, tuple(places), slots, fixed, writers[0].dtype)


def _indented(lines: list[str], depth: int) -> str:
    return "".join(f"\n{'    ' * depth}{line}" for line in lines)


def _past_idle(block: Block | None) -> Block | None:
    """The first block from here on that does anything. Lanes wait for each other to jump back."""
    while block and not (block.stores() or block.entries or block.call or block.taken):
        if block.following is not None and block.following.index < block.index:
            break
        block = block.following
    return block


class _BlockWriter(Arithmetic):
    """Holds one block as the function `text`. It adds the arrays that it needs to `places`."""

    def __init__(self, block: Block, places: list[Place], dtype: torch.dtype) -> None:
        super().__init__(dtype)
        self._places = places
        # Everything is computed before anything is stored, since loads are made where first needed.
        following = _index(block.following)
        if block.taken is not None:
            following = (
                f"tl.where({self._truth(block.condition)}, {_index(block.taken)}, {following})"
            )
        stores = [(self._pointer(place), self._typed(place, x)) for place, x in block.stores()]
        for place, row, value in block.entries:
            offset = f"{self._real(row)}.to(tl.int64) * {self._word(self._position(place), 'row')}"
            stores.append((f"{self._pointer(place)} + {offset}", self._typed(place, value)))
        stores.append(("states + item", following))
        self._line(*(f"tl.store({pointer}, {value}, mask)" for pointer, value in stores))
        self.text = self.function(f"block{block.index}", "states")

    def _read(self, leaf: Expr) -> str:
        return self._emit(f"tl.load({self._pointer(leaf.label[1])}).to({self.real})")

    def _position(self, place: Place) -> int:
        if (whole := Place(place.array)) not in self._places:
            self._places.append(whole)
        return self._places.index(whole)

    def _pointer(self, place: Place) -> str:
        position = self._position(place)
        start = self._start(position, _TYPES.get(place.kind, self.real))
        return f"{start} + {self._word(position, 'column')} * {place.column}"

    def _typed(self, place: Place, value: Scalar) -> str:
        if place.kind == "flag":
            return self._truth(value)
        return self._real(value) + ".to(tl.int64)" * (place.kind == "count")


def _index(block: Block | None) -> str:
    return str(FINISHED if (busy := _past_idle(block)) is None else busy.index)
