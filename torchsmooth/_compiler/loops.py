"""Describe a kernel: passes over time, each a straight line of scalar expressions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .expression import TRUTHS, Array, Expr, Graph, Scalar, apply, array, maximum, needed


class Pass:
    """One loop over the rows of an item."""

    def __init__(self, graph: Graph, index: int, backward: bool) -> None:
        self.graph, self.index, self.backward = graph, index, backward
        self.carried: dict[Expr, tuple[float, Scalar]] = {}  # variable: (first value, next value)
        self.stores: list[tuple[str, int, Scalar]] = []  # array, column, value
        self.totals: list[tuple[str, int, Scalar]] = []  # the same, for after the last row
        self.kept: dict[Expr, Expr] = {}  # what a later pass reads: the value here

    def carry(self, shape: tuple[int, ...] = (), first: float = 0.0) -> Array:
        """Variables that hold the previous row's values, as set by `update`."""
        variables = self.graph.leaves("carry", (self.index, len(self.carried)), shape)
        self.carried.update((variable, (first, variable)) for variable in variables.flat)
        return variables[()]

    def update(self, variables: Array, values: Array) -> None:
        for variable, value in zip(array(variables).flat, array(values).flat, strict=True):
            self.carried[variable] = self.carried[variable][0], value

    def sum(self, term: Array) -> Array:
        """The sum of `term` up to and including this row, by Kahan's compensated summation."""
        before, lost = self.carry(), self.carry()
        total = before + (term - lost)
        self.update([before, lost], [total, (total - before) - (term - lost)])
        return total

    def largest(self, term: Array) -> Array:
        """The entrywise maximum of `term`, which is not negative, up to and including this row."""
        before = self.carry(np.shape(term))
        self.update(before, maximum(term, before))
        return maximum(term, before)

    def store(self, name: str, values: Array) -> None:
        self.stores += [(name, i, value) for i, value in enumerate(array(values).flat)]

    def store_last(self, name: str, values: Array) -> None:
        """Write the last row's values to an array without a time axis."""
        self.totals += [(name, i, value) for i, value in enumerate(array(values).flat)]

    def keep(self, values: Array) -> Array:
        """This row's values, for use at the same row of a later pass."""

        def one(value: Scalar) -> Scalar:
            if type(value) is not Expr or value.op in ("own", "shared"):
                return value
            later = self.graph.node("kept", (), value.index)
            self.kept[later] = value
            return later

        return np.frompyfunc(one, 1, 1)(values)

    def outputs(self) -> list[Scalar]:
        """What is stored, kept or carried."""
        carried = (value for _, value in self.carried.values())
        return [*(entry[2] for entry in self.stores + self.totals), *self.kept.values(), *carried]

    def stores_by_time(
        self, body: list[Expr]
    ) -> tuple[dict[Expr, list[tuple[str, int]]], list[tuple[str, int, Scalar]]]:
        """Where each value can go as soon as it is known, and the stores that must come last.

        The first frees registers. An array that is updated in place has to be read in full first.
        """
        read = {node.label[0] for node in body if node.op in ("load", "previous")}
        early: dict[Expr, list[tuple[str, int]]] = {}
        late = []
        for name, column, value in self.stores:
            if name in read or type(value) is not Expr:
                late.append((name, column, value))
            else:
                early.setdefault(value, []).append((name, column))
        return early, late


class Schedule(NamedTuple):
    """What a kernel has to compute. Each list has arguments before the expressions that use them.

    `settled` values differ between row 0 and the others, as the roots of the prior and the process
    noise do, but not among those. They are worked out twice for each item, and then looked up.
    """

    bodies: list[list[Expr]]  # of the passes, without the arguments of settled values
    settled: list[Expr]
    prologue: list[Expr]  # what those need beside `Loops.first`
    arrays: list[str]  # that are read or written


class Loops:
    """A kernel under construction. Its arrays are named, and hold the back end's numbers."""

    def __init__(self) -> None:
        self.graph = Graph()
        self.passes: list[Pass] = []
        self.row = self.graph.node("row")
        self.first = apply("eq", self.row, 0.0)
        self._schedule: Schedule | None = None

    def add_pass(self, backward: bool = False) -> Pass:
        self.passes.append(Pass(self.graph, len(self.passes), backward))
        return self.passes[-1]

    def load(self, name: str, shape: tuple[int, ...] = (), previous: bool = False) -> Array:
        """This item's entry at this row, or at the one before (row 0 is its own predecessor)."""
        return self.graph.leaves("previous" if previous else "load", name, shape)[()]

    def own(self, name: str, shape: tuple[int, ...] = ()) -> Array:
        """This item's entry of an array that is the same in all rows."""
        return self.graph.leaves("own", name, shape)[()]

    def shared(self, name: str, shape: tuple[int, ...] = ()) -> Array:
        """An array that is the same for all items and rows."""
        return self.graph.leaves("shared", name, shape)[()]

    def schedule(self) -> Schedule:
        """Finish the kernel. This drops the variables and kept values that nobody reads."""
        if self._schedule is None:
            twofold = self._twofold()
            bodies = self._bodies(twofold)
            settled = list({node: None for body in bodies for node in body if node in twofold})
            prologue = [x for x in needed(settled, {self.first}) if x is not self.first]
            nodes = (node for body in (prologue, *bodies) for node in body)
            read = [x.label[0] for x in nodes if x.op in ("load", "previous", "own", "shared")]
            written = [entry[0] for one in self.passes for entry in one.stores + one.totals]
            self._schedule = Schedule(
                bodies, settled, prologue, list(dict.fromkeys(read + written))
            )
        return self._schedule

    def _twofold(self) -> set[Expr]:
        """The numbers that depend on whether this is row 0, and on nothing else of the row."""
        varying: set[Expr] = set()
        twofold = {self.first}
        for node in self.graph.nodes.values():
            if node is self.first or node.op in ("own", "shared"):
                continue
            if not node.args or not varying.isdisjoint(node.args):
                varying.add(node)
            elif not twofold.isdisjoint(node.args):
                twofold.add(node)
        return {node for node in twofold if node.op not in TRUTHS}

    def _bodies(self, known: set[Expr]) -> list[list[Expr]]:
        bodies: list[list[Expr]] = []
        read_later: set[Expr] = set()
        for one in reversed(self.passes):
            one.kept = {later: value for later, value in one.kept.items() if later in read_later}
            roots = [*(entry[2] for entry in one.stores + one.totals), *one.kept.values()]
            live: dict[Expr, tuple[float, Scalar]] = {}
            while True:
                body = needed([*roots, *(value for _, value in live.values())], known)
                reached = {node: one.carried[node] for node in body if node.op == "carry"}
                if len(reached) == len(live):
                    break
                live = reached
            one.carried = live
            read_later.update(body)
            bodies.append(body)
        return bodies[::-1]
