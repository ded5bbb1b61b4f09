"""Write `Loops` as Triton functions in which each lane is one item."""

import torch

from ...expression import TRUTHS, Expr
from ...loops import Loops, Pass
from .source import LANES, Arithmetic

_READS = ("load", "previous", "own", "shared", "kept")
_PAUSE = 50  # lines


class Writer(Arithmetic):
    """`text` has a function for each pass, which takes the rows and a table of the `arrays`.

    Their scratch has `fixed` numbers, for the mask and the settled values, and then `slots` for
    each row. Even constants and addresses are read anew in each row, since the cache has more room
    than the registers.
    """

    def __init__(self, loops: Loops, dtype: torch.dtype, name: str) -> None:
        super().__init__(dtype)
        schedule = loops.schedule()
        self._slots = {later: i for i, later in enumerate(x for p in loops.passes for x in p.kept)}
        self._settled: dict[Expr, int] = {}
        self._in_memory: set[Expr] = set()
        self._stashed: dict[Expr, str] = {}  # the pointers to this row's kept values
        self._last_use: dict[Expr, int] = {}
        self.slots, self.fixed = len(self._slots), 1 + 2 * len(schedule.settled)
        self.arrays, functions = schedule.arrays, {}
        for which, first in enumerate((0.0, 1.0) if schedule.settled else ()):
            self.names = {loops.first: self._truth(first)}
            for node in schedule.prologue:
                self._name(node)
            for slot, node in enumerate(schedule.settled, 1 + which * len(schedule.settled)):
                self._line(f"tl.store(own + {LANES * slot}, {self._real(node)})")
        if schedule.settled:
            functions[f"{name}_settle"] = self.function(f"{name}_settle", "steps")
        self._settled = {node: i for i, node in enumerate(schedule.settled, 1)}
        for one, body in zip(loops.passes, schedule.bodies, strict=True):
            self._pass(one, body)
            functions[f"{name}_{one.index}"] = self.function(f"{name}_{one.index}", "steps")
        self.text, self._functions = "".join(functions.values()), list(functions)

    def calls(self, start: int) -> list[str]:
        """The statements that run the kernel, whose part of the table begins at `start`."""
        return [f"{x}(table + {start}, scratch, first, count, steps)" for x in self._functions]

    def _pass(self, one: Pass, body: list[Expr]) -> None:
        for variable, (first, _) in one.carried.items():
            self.names[variable] = self._emit(self._real(first))
        done = self._emit("steps.to(tl.int64) * 0")
        with self._under(f"while {done} < steps"):
            self._row = self._emit(f"steps - 1 - {done}" if one.backward else done)
            start = f"own + {LANES * self.fixed} + {self._row} * {LANES * self.slots}"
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
        self._in_memory = {x for x in body if x.op in _READS or x in self._settled}
        for node in body:
            if node.args and node not in self._settled:
                self._name(node)
            if node in later_of:
                pointer = f"{self._stash} + {LANES * self._slots[later_of[node]]}"
                self._line(f"tl.store({pointer}, {self._real(node)})")
                if node.op not in (*TRUTHS, "carry"):
                    self._stashed[node], self._last_use[node] = pointer, len(self.lines)
                    self._in_memory.add(node)
            self._store(
                [(*place, self._real(node)) for place in early.get(node, ())], "load", "mask"
            )
        stores = [(name, column, self._real(value)) for name, column, value in late]
        for value in one.outputs():  # before an array that they come from is overwritten
            if type(value) is Expr and value not in self.names:
                self._name(value)
        self._in_memory, self._stashed, self._last_use = set(), {}, {}
        self._store(stores, "load", "mask")

    def _store(self, entries: list[tuple[str, int, str]], op: str, mask: str) -> None:
        for name, column, value in entries:
            self._line(f"tl.store({self._pointer(name, op, column)}, {value}, {mask})")

    def _pointer(self, name: str, op: str, column: int) -> str:
        """To this column of an array, in the place that a leaf of this kind reads."""
        position = self.arrays.index(name)
        start = self._start(position, self.real)
        if op != "own":
            if (name, op) not in self.names:
                row = self._row if op == "load" else f"tl.maximum({self._row} - 1, 0)"
                self.names[name, op] = self._emit(
                    f"{start} + {row} * {self._word(position, 'row')}"
                )
            start = self.names[name, op]
        return f"{start} + {self._word(position, 'column')} * {column}" if column else start

    def _name(self, node: Expr) -> str:
        """What lies in memory is read again after a pause, which frees its register meanwhile."""
        if node in self._in_memory:
            if len(self.lines) > self._last_use.get(node, 0) + _PAUSE:
                self.names.pop(node, None)
            self._last_use[node] = len(self.lines)
        return super()._name(node)

    def _compute(self, node: Expr) -> str:
        if node in self._stashed:
            return self._emit(f"tl.load({self._stashed[node]})")
        if node not in self._settled:
            return super()._compute(node)
        if "settled" not in self.names:
            offset = f"tl.where({self._row} == 0, {LANES * len(self._settled)}, 0)"
            self.names["settled"] = self._emit(f"own + {offset}")
        return self._emit(f"tl.load({self.names['settled']} + {LANES * self._settled[node]})")

    def _read(self, leaf: Expr) -> str:
        if leaf.op == "row":
            return self._emit(f"{self._real(0.0)} + {self._row}.to({self.real})")
        if leaf.op == "kept":
            return self._emit(f"tl.load({self._stash} + {LANES * self._slots[leaf]})")
        name, column = leaf.label
        if leaf.op == "shared":  # its columns lie side by side
            number = f"tl.load({self._address(self.arrays.index(name), self.real)} + {column})"
            return self._emit(f"tl.full([{LANES}], {number}, {self.real})")
        return self._emit(f"tl.load({self._pointer(name, leaf.op, column)})")
