"""Write `Loops` as a Triton function in which each lane is one item."""

import torch

from ...expression import Expr
from ...loops import Loops, Pass
from .source import LANES, Arithmetic, parts


class Writer(Arithmetic):
    """Holds the function as `text`, which takes (item, mask, steps, scratch) and its `arrays`.

    `item` is valid in all lanes, and only those in `mask` store to an array. `scratch` points to
    each lane's first number, and its next ones are `LANES` apart: twice the `settled` values, and
    then `slots` for each row. Even constants are read anew in each row, since the cache has more
    room than the registers.
    """

    def __init__(self, loops: Loops, dtype: torch.dtype, name: str) -> None:
        super().__init__(dtype)
        schedule = loops.schedule()
        self._slots = {later: i for i, later in enumerate(x for p in loops.passes for x in p.kept)}
        self._settled: dict[Expr, int] = {}
        self.slots, self.settled = len(self._slots), 2 * len(schedule.settled)
        self.arrays = schedule.arrays
        self._aliases = {array: f"a{i}" for i, array in enumerate(self.arrays)}
        for which, first in enumerate((0.0, 1.0) if schedule.settled else ()):
            self.names = {loops.first: self._truth(first)}
            for node in schedule.prologue:
                self._name(node)
            for slot, node in enumerate(schedule.settled, which * len(schedule.settled)):
                self._line(f"tl.store(scratch + {LANES * slot}, {self._real(node)})")
        self._settled = {node: i for i, node in enumerate(schedule.settled)}
        for one, body in zip(loops.passes, schedule.bodies, strict=True):
            self.names = {}
            self._pass(one, body)
        arguments = [part for alias in self._aliases.values() for part in parts(alias)]
        self.text = self.function(name, ["item", "mask", "steps", "scratch", *arguments])

    def _pass(self, one: Pass, body: list[Expr]) -> None:
        for variable, (first, _) in one.carried.items():
            self.names[variable] = self._emit(self._real(first))
        done = self._emit("steps.to(tl.int64) * 0")
        with self._under(f"while {done} < steps"):
            self._row = self._emit(f"steps - 1 - {done}" if one.backward else done)
            start = f"scratch + {LANES * self.settled} + {self._row} * {LANES * self.slots}"
            self._stash = self._emit(start)
            self._body(one, body)
            self._line(f"{done} += 1")
            totals = [(name, column, self._real(value)) for name, column, value in one.totals]
            self._store(totals, "own", self._emit(f"mask & ({done} == steps)"))
            updates = {x: self._emit(self._real(value)) for x, (_, value) in one.carried.items()}
            self._line(*(f"{self.names[x]} = {value}" for x, value in updates.items()))

    def _body(self, one: Pass, body: list[Expr]) -> None:
        later_of = {value: later for later, value in one.kept.items()}
        early, late = one.stores_by_time(body)
        for node in body:
            if node.args and node not in self._settled:
                self._name(node)
            if node in later_of:
                offset = LANES * self._slots[later_of[node]]
                self._line(f"tl.store({self._stash} + {offset}, {self._real(node)})")
            self._store(
                [(*place, self._real(node)) for place in early.get(node, ())], "load", "mask"
            )
        self._store([(name, column, self._real(x)) for name, column, x in late], "load", "mask")

    def _store(self, entries: list[tuple[str, int, str]], op: str, mask: str) -> None:
        for name, column, value in entries:
            self._line(f"tl.store({self._pointer(name, op, column)}, {value}, {mask})")

    def _pointer(self, name: str, op: str, column: int) -> str:
        """To this column of an array, in the place that a leaf of this kind reads."""
        pointer, item, row, stride = parts(self._aliases[name])
        if (name, op) not in self.names:
            start = f"{pointer} + item * {0 if op == 'shared' else item}"
            if op in ("load", "previous"):
                at = self._row if op == "load" else f"tl.maximum({self._row} - 1, 0)"
                start += f" + {at} * {row}"
            self.names[name, op] = self._emit(start)
        if op == "shared":  # these lie side by side, which makes each offset a constant
            return f"{self.names[name, op]} + {column}"
        return self.names[name, op] + f" + {stride}.to(tl.int64) * {column}" * (column > 0)

    def _compute(self, node: Expr) -> str:
        if node not in self._settled:
            return super()._compute(node)
        if "settled" not in self.names:
            offset = f"tl.where({self._row} == 0, {LANES * len(self._settled)}, 0)"
            self.names["settled"] = self._emit(f"scratch + {offset}")
        return self._emit(f"tl.load({self.names['settled']} + {LANES * self._settled[node]})")

    def _read(self, leaf: Expr) -> str:
        if leaf.op == "row":
            return self._emit(f"{self._real(0.0)} + {self._row}.to({self.real})")
        if leaf.op == "kept":
            return self._emit(f"tl.load({self._stash} + {LANES * self._slots[leaf]})")
        return self._emit(f"tl.load({self._pointer(leaf.label[0], leaf.op, leaf.label[1])})")
