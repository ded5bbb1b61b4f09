"""Describe what one item does between kernels: straight lines of arithmetic, joined by branches.

Code that is written for a batch, with masks (B,), and in which no item depends on another, is also
a program for a single item. Running it once on `Staged` values records that program.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Literal, NamedTuple

from .expression import Expr, Graph, Scalar

TEMPORARIES = "temporaries"  # an array (B, `Procedure.temporaries`) that the caller supplies

Kind = Literal["real", "flag", "count"]  # the back end's numbers, bool and int64


class Place(NamedTuple):
    """Where an item's value lies: in this column of an array (B, n) or (B, 1, n)."""

    array: str
    column: int = 0
    kind: Kind = "real"


class Call(NamedTuple):
    """A kernel, by its owner's key. It finds its arrays by their names, unless `bound` has them."""

    kernel: Hashable
    bound: tuple[tuple[str, Place], ...] = ()


class Cell:
    """A variable of each item. It gets a place only if it has to outlast a block."""

    def __init__(self, procedure: Procedure, place: Place | None = None) -> None:
        self.procedure, self.place = procedure, place
        self.scope = () if place else procedure.scope


@dataclasses.dataclass(eq=False)
class Block:
    """Loads, computes, stores, and then goes on to `following`, or stops the item if there is none.

    On the way it runs `call`, if any. If there is a `condition` and it holds, `taken` comes next.
    """

    index: int
    values: dict[Cell, Scalar] = dataclasses.field(default_factory=dict)  # as of its end
    written: dict[Cell, None] = dataclasses.field(default_factory=dict)  # an ordered set
    # Place, row and value: stores to arrays (B, rows, n), at a row that is known only at run time.
    entries: list[tuple[Place, Scalar, Scalar]] = dataclasses.field(default_factory=list)
    call: Call | None = None
    condition: Scalar = 0.0
    taken: Block | None = None
    following: Block | None = None

    def stores(self) -> list[tuple[Place, Scalar]]:
        return [(cell.place, self.values[cell]) for cell in self.written if cell.place]


class Procedure:
    """A program under construction, which starts at its first block.

    Its expressions have leaves of one kind, "cell", labelled with a block's index and a `Place`.
    """

    def __init__(self) -> None:
        self.graph, self.temporaries = Graph(), 0
        self.blocks = [Block(0)]
        self.scope: tuple[int, ...] = ()  # the branches that the present block is in
        self._block = self.blocks[0]

    @property
    def calls(self) -> list[Call]:
        return list(dict.fromkeys(block.call for block in self.blocks if block.call))

    def reserve(self, count: int = 1) -> Place:
        """The first of so many adjacent temporaries."""
        self.temporaries += count
        return Place(TEMPORARIES, self.temporaries - count)

    def read(self, cell: Cell) -> Scalar:
        self._check_scope(cell)
        if cell not in self._block.values:
            cell.place = cell.place or self.reserve()
            self._block.values[cell] = self.graph.node("cell", (), (self._block.index, cell.place))
        return self._block.values[cell]

    def write(self, cell: Cell, value: Scalar) -> None:
        self._check_scope(cell)
        self._block.values[cell] = value if type(value) is Expr else float(value)
        self._block.written[cell] = None

    def enter(self, place: Place, row: Scalar, value: Scalar) -> None:
        """Write to a row of an array (B, rows, n), which the procedure never reads."""
        self._block.entries.append((place, row, value))

    def call(self, call: Call) -> None:
        self._block.call = call
        self._go_on()

    def stop(self) -> None:
        """End the procedure for the items that get here."""
        self._block = self._new_block()

    def branch(self, condition: Callable[[], Scalar], repeated: bool) -> Iterator[None]:
        """Yields once. What is recorded meanwhile runs if, or for as long as, `condition` holds."""
        if repeated:
            self._go_on()
        test = condition()
        head, outer = self._block, self.scope
        head.condition = test
        self._block = head.taken = self._new_block()
        self.scope = (*outer, self._block.index)
        yield
        head.following = self._new_block()
        self._block.following = head if repeated else head.following
        self._block, self.scope = head.following, outer

    def _go_on(self) -> None:
        self._block.following = self._new_block()
        self._block = self._block.following

    def _new_block(self) -> Block:
        self.blocks.append(Block(len(self.blocks)))
        return self.blocks[-1]

    def _check_scope(self, cell: Cell) -> None:
        if self.scope[: len(cell.scope)] != cell.scope:
            raise RuntimeError("a value has left the branch that made it; assign it in place")
