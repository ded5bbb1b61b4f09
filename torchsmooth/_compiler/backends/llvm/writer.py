"""Write `Loops` as LLVM IR in which each SIMD lane is one item.

The kernel's table holds the number of rows, an address, item stride and row stride for each array,
and then the list of items.
"""

from ...expression import Expr, needed
from ...loops import Loops, Pass, Schedule
from . import polynomials
from .arithmetic import LIKELY, Arithmetic
from .machine_code import ENTRY

_LONGEST_BLOCK = 1200  # instructions


class Writer(Arithmetic):
    """Holds the IR as `text`, the table's `arrays`, and the scratch `slots` and `work` of a row."""

    def __init__(self, loops: Loops, lanes: int) -> None:
        super().__init__(lanes)
        self.block_start = 0
        schedule = loops.schedule()
        self.slots = {later: i for i, later in enumerate(x for p in loops.passes for x in p.kept)}
        self.work = 1 + sum(map(polynomials.work, schedule.bodies))
        self.arrays = schedule.arrays
        self.settled: dict[Expr, int] = {}
        self._prologue(schedule, loops.first)
        for one, body in zip(loops.passes, schedule.bodies, strict=True):
            self._pass(one, body)
        self._epilogue(len(loops.passes))
        self.text = "\n".join([*sorted(self.declarations), *self.lines])

    def _prologue(self, schedule: Schedule, first: Expr) -> None:
        nodes = [node for body in (schedule.prologue, *schedule.bodies) for node in body]
        self.lines += [f"define void @{ENTRY}(ptr %table, ptr %scratch, i64 %begin, i64 %end) {{"]
        self.lines += ["entry:", f"%settled = alloca {self.real}, i64 {2 * len(schedule.settled)}"]
        self.steps, items = self._word(0), self._offset("%table", 1 + 3 * len(self.arrays), "i64")
        self.layout = {
            name: (self._word(1 + 3 * i, "ptr"), self._word(2 + 3 * i), self._word(3 + 3 * i))
            for i, name in enumerate(self.arrays)
        }
        self._compute_once(nodes, "shared")
        self.lines += ["br label %ready", "ready:", "br label %group", "group:"]
        self.lines += ["%first = phi i64 [%begin, %ready], [%following, %next]"]
        last = self._emit("sub i64 %end, 1")
        self.items = []
        for lane in range(self.lanes):  # spare lanes repeat the last item
            wanted = self._emit(f"add i64 %first, {lane}")
            inside = self._emit(f"icmp slt i64 {wanted}, %end")
            position = self._emit(f"select i1 {inside}, i64 {wanted}, i64 {last}")
            self.items.append(self._emit(f"load i64, ptr {self._offset(items, position, 'i64')}"))
        self.starts = {
            name: [self._offset(base, self._emit(f"mul i64 {i}, {stride}")) for i in self.items]
            for name, (base, stride, _) in self.layout.items()
        }
        self._compute_once(nodes, "own")
        self.invariant = dict(self.names)
        self._settle(schedule, first)
        self.lines += ["br label %before0"]

    def _settle(self, schedule: Schedule, first: Expr) -> None:
        """Fill the table: with the values for later rows, and then with those for row 0."""
        for which, is_first in enumerate((0.0, 1.0) if schedule.settled else ()):
            self.names = self.invariant | {first: self._truth(is_first)}
            for node in schedule.prologue:
                self._name(node)
            for i, node in enumerate(schedule.settled, which * len(schedule.settled)):
                slot = self._offset("%settled", i, self.real)
                self.lines.append(f"store {self.real} {self._real(node)}, ptr {slot}")
        self.settled = {node: i for i, node in enumerate(schedule.settled)}

    def _name(self, node: Expr) -> str:
        if node not in self.settled:
            return super()._name(node)
        # Read at each use, it is an operand in memory, and takes no register.
        slot = self._offset(self.table, self.settled[node], self.real)
        return self._emit(f"load {self.real}, ptr {slot}")

    def _compute_once(self, nodes: list[Expr], leaves: str) -> None:
        """All that depends on these leaves alone, and on what is known already."""
        for node in nodes:
            settled = all(type(arg) is float or arg in self.names for arg in node.args)
            if node not in self.names and (node.op == leaves or (node.args and settled)):
                self.names[node] = self._compute(node)

    def _epilogue(self, passes: int) -> None:
        self.lines += [f"before{passes}:", "br label %next", "next:"]
        self.lines += [f"%following = add i64 %first, {self.lanes}"]
        more = self._emit("icmp slt i64 %following, %end")
        self.lines += [f"br i1 {more}, label %group, label %done", "done:", "ret void", "}"]
        self.lines += [LIKELY]

    def _pass(self, one: Pass, body: list[Expr]) -> None:
        n = one.index
        self.names = dict(self.invariant)
        self.names |= dict.fromkeys(self.settled, "")
        own = [x for x in body if x.op in polynomials.POLYNOMIALS and x not in self.names]
        expanded = [polynomials.POLYNOMIALS[x.op](*x.args) for x in own]
        self._fuse(needed([*body, *expanded], self.names), one.outputs())
        self.lines += [f"before{n}:", f"br label %loop{n}", f"loop{n}:"]
        self.lines += [f"%count{n} = phi i64 [0, %before{n}], [%counted{n}, %latch{n}]"]
        phis = {}
        for variable in one.carried:
            phis[variable] = len(self.lines)
            self.names[variable] = self._emit("")
        self.lines += [f"%counted{n} = add i64 %count{n}, 1"]
        self.row = (
            self._emit(f"sub i64 {self.steps}, %counted{n}") if one.backward else f"%count{n}"
        )
        (self.stash,) = self.row_pointers("", "kept", self.row)
        later_of = {value: later for later, value in one.kept.items()}
        is_first = self._emit(f"icmp eq i64 {self.row}, 0")
        start = self._emit(f"select i1 {is_first}, i64 {len(self.settled)}, i64 0")
        self.table = self._offset("%settled", start, self.real)
        early, late = one.stores_by_time(body)
        self._work_ahead(one, body)
        for node in body:
            self._limit_block()
            if node.args and node not in self.names and node not in self.fused:
                self.names[node] = self._compute(node)
            if node in later_of:
                slot = self._offset(self.stash, self.slots[later_of[node]], self.real)
                self.lines.append(f"store {self.real} {self._real(node)}, ptr {slot}, align 8")
            for name, column in early.get(node, ()):
                self._scatter(self._pointers(name, "load"), column, self._real(node))
        for variable, (first, value) in one.carried.items():
            choices = f"[{self._real(first)}, %before{n}], [{self._real(value)}, %latch{n}]"
            self.lines[phis[variable]] += f"phi {self.real} {choices}"
        stores = [(name, column, self._real(value)) for name, column, value in late]
        totals = [(name, column, self._real(value)) for name, column, value in one.totals]
        for name, column, value in stores:
            self._scatter(self._pointers(name, "load"), column, value)
        self.lines += [f"br label %latch{n}", f"latch{n}:"]
        more = self._emit(f"icmp slt i64 %counted{n}, {self.steps}")
        self.lines += [f"br i1 {more}, label %loop{n}, label %after{n}", f"after{n}:"]
        for name, column, value in totals:
            self._scatter(self.starts[name], column, value)
        self.lines += [f"br label %before{n + 1}"]

    def _work_ahead(self, one: Pass, body: list[Expr]) -> None:
        """The place for a subclass to compute some of the row's values in its own way."""

    def _limit_block(self) -> None:
        """LLVM's time grows faster than a block's length, so cut it by a branch that it keeps."""
        if len(self.lines) > self.block_start + _LONGEST_BLOCK:
            self.block_start = cut = len(self.lines)
            always = self._emit(f"icmp ne i64 {self.steps}, -{cut}")
            self.lines += [f"br i1 {always}, label %cut{cut}, label %done, !prof !0", f"cut{cut}:"]

    def _pointers(self, name: str, op: str) -> list[str]:
        """Each lane's pointer to this row of an array, or to the one before."""
        if (name, op) not in self.names:
            self.names[name, op] = " ".join(self.row_pointers(name, op, self.row))
        return self.names[name, op].split()

    def row_pointers(self, name: str, op: str, row: str) -> list[str]:
        """The same for any row. Kept values have one pointer, to their place in the scratch."""
        if op == "kept":
            offset = self._emit(f"mul i64 {row}, {len(self.slots)}")
            return [self._offset("%scratch", offset, self.real)]
        if op == "previous":
            positive = self._emit(f"zext i1 {self._emit(f'icmp sgt i64 {row}, 0')} to i64")
            row = self._emit(f"sub i64 {row}, {positive}")
        offset = self._emit(f"mul i64 {row}, {self.layout[name][2]}")
        return [self._offset(start, offset) for start in self.starts[name]]

    def _scatter(self, pointers: list[str], column: int, value: str) -> None:
        for pointer, scalar in zip(pointers, self._unpack(value), strict=True):
            self.lines.append(f"store double {scalar}, ptr {self._offset(pointer, column)}")

    def _read(self, node: Expr) -> str:
        if node.op == "row":
            return self._pack([self._emit(f"sitofp i64 {self.row} to double")] * self.lanes)
        if node.op == "kept":
            slot = self._offset(self.stash, self.slots[node], self.real)
            return self._emit(f"load {self.real}, ptr {slot}, align 8")
        name, column = node.label
        shared = node.op == "shared"
        if shared or node.op == "own":
            pointers = [self.layout[name][0]] if shared else self.starts[name]
        else:
            pointers = self._pointers(name, node.op)
        scalars = [self._emit(f"load double, ptr {self._offset(x, column)}") for x in pointers]
        return self._pack(scalars * self.lanes if shared else scalars)
