"""Write `Loops` for one item at a time, with the SIMD lanes across its rows.

Much of a row's work, such as the model and its derivatives, does not depend on the recursion. At
every few rows that work is done for all of them at once, and the recursion reads it from a buffer.
The numbers are those of `Writer`, to the last bit.
"""

from ...expression import TRUTHS, Expr
from ...loops import Loops, Pass
from .arithmetic import Arithmetic
from .writer import Writer


class LoneWriter(Writer):
    """`width` rows are worked on side by side."""

    def __init__(self, loops: Loops, width: int) -> None:
        self._width, self._first = width, loops.first
        self._ahead: _Ahead | None = None
        self._buffered = 0  # vectors
        super().__init__(loops, lanes=1)
        buffer = f"%buffer = alloca <{width} x double>, i64 {self._buffered}"
        self.text = self.text.replace("\nentry:\n", f"\nentry:\n{buffer}\n", 1)

    def _work_ahead(self, one: Pass, body: list[Expr]) -> None:
        self._ahead, serial = None, set(one.carried)
        if not serial:  # such a pass moves data, or has one row
            return
        place = self._emit(f"and i64 {self.row}, {self._width - 1}")
        begins = self._emit(f"icmp eq i64 {place}, {(self._width - 1) * one.backward}")
        due = self._emit(f"or i1 {begins}, {self._emit(f'icmp eq i64 %count{one.index}, 0')}")
        self.lines += [f"br i1 {due}, label %ahead{one.index}, label %row{one.index}"]
        self.lines += [f"ahead{one.index}:"]
        ahead = _Ahead(self, self._width, self._emit(f"sub i64 {self.row}, {place}"), self._first)
        for node in body:
            if node not in self.names and not serial.isdisjoint(node.args):
                serial.add(node)
            elif node.args and node not in self.names and node not in self.fused:
                self._limit_block()
                ahead.work_out(node)
        self.lines += [f"br label %row{one.index}", f"row{one.index}:"]
        self._own_lane = self._offset("%buffer", place)
        self._ahead, self._places = ahead, dict.fromkeys(ahead.done, -1)
        self.names |= dict.fromkeys(ahead.done, "")

    def _name(self, node: Expr) -> str:
        if self._ahead is None or node not in self._places:
            return super()._name(node)
        if self._places[node] < 0:
            self._places[node] = self._buffered
            self._ahead.save(node, self._buffered)
            self._buffered += 1
        pointer = self._offset(self._own_lane, self._places[node] * self._width)
        value = self._emit(f"load {self.real}, ptr {pointer}")
        if node.op in TRUTHS:
            return self._emit(f"fcmp une {self.real} {value}, zeroinitializer")
        return value


class _Ahead(Arithmetic):
    """Writes into the lines of its `owner`, for the rows from `begin` on. The last row repeats."""

    def __init__(self, owner: Writer, width: int, begin: str, first: Expr) -> None:
        super().__init__(width)
        self.lines, self.declarations, self.fused = owner.lines, owner.declarations, owner.fused
        self.done: dict[Expr, int] = {}  # the line after which each is known
        self._owner, self._first, self._rows = owner, first, []
        last = self._emit(f"sub i64 {owner.steps}, 1")
        for lane in range(width):
            row = self._emit(f"add i64 {begin}, {lane}")
            inside = self._emit(f"icmp slt i64 {row}, {last}")
            self._rows.append(self._emit(f"select i1 {inside}, i64 {row}, i64 {last}"))

    def work_out(self, node: Expr) -> None:
        self._name(node)
        self.done[node] = len(self.lines) - 1

    def save(self, node: Expr, place: int) -> None:
        """Have a value stored in the buffer, as soon as it is known."""
        value, lines = (
            self.names[node],
            [f"%place{place} = getelementptr {self.real}, ptr %buffer, i64 {place}"],
        )
        if node.op in TRUTHS:
            lines.append(f"%truth{place} = uitofp {self.truth} {value} to {self.real}")
            value = f"%truth{place}"
        lines.append(f"store {self.real} {value}, ptr %place{place}")
        self.lines[self.done[node]] += "".join(f"\n{line}" for line in lines)

    def _compute(self, node: Expr) -> str:
        owner = self._owner
        if node in owner.invariant:
            kind = "i1" if node.op in TRUTHS else "double"
            return self._spread(owner.invariant[node], kind)
        if node not in owner.settled:
            return super()._compute(node)
        places = (owner.settled[node] + i * len(owner.settled) for i in (1, 0))
        pointers = (self._offset("%settled", place) for place in places)
        a, b = (self._spread(self._emit(f"load {owner.real}, ptr {x}")) for x in pointers)
        is_first = self._name(self._first)
        return self._emit(f"select {self.truth} {is_first}, {self.real} {a}, {self.real} {b}")

    def _spread(self, value: str, kind: str = "double") -> str:
        lanes = f"<{self.lanes} x i32> zeroinitializer"
        return self._emit(f"shufflevector <1 x {kind}> {value}, <1 x {kind}> poison, {lanes}")

    def _read(self, leaf: Expr) -> str:
        owner = self._owner
        if leaf.op == "row":
            return self._pack([self._emit(f"sitofp i64 {row} to double") for row in self._rows])
        name, column = ("", owner.slots[leaf]) if leaf.op == "kept" else leaf.label
        if (name, leaf.op) not in self.names:
            pointers = (owner.row_pointers(name, leaf.op, row)[0] for row in self._rows)
            self.names[name, leaf.op] = " ".join(pointers)
        entries = (self._offset(x, column) for x in self.names[name, leaf.op].split())
        return self._pack([self._emit(f"load double, ptr {x}") for x in entries])
