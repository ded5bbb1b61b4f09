"""Write `Loops` as LLVM IR in which each SIMD lane is one item.

Only numbers and the fixed operation names go into the text. The kernel's table holds the number
of rows, an address, item stride and row stride for each array, and then the list of items.
"""

import struct
from typing import Any

from ...expression import LIBRARY_CALLS, TRUTHS, Expr, Scalar
from ...loops import Loops, Pass
from . import polynomials
from .machine_code import ENTRY

_LONGEST_BLOCK = 1200  # instructions
_INSTRUCTIONS = {
    "add": "fadd contract",
    "sub": "fsub contract",
    "mul": "fmul contract",
    "div": "fdiv",
    "neg": "fneg",
    "lt": "fcmp olt",
    "le": "fcmp ole",
    "eq": "fcmp oeq",
}
_INTRINSICS = {"abs": "fabs"} | {
    name: name for name in ("sqrt", "floor", "ceil", "trunc", "rint", "copysign", "fma")
}


class Writer:
    """Holds the IR as `text`, the table's `arrays`, and the scratch `slots` and `work` of a row."""

    def __init__(self, loops: Loops, lanes: int) -> None:
        self.lanes = lanes
        self.real, self.truth = f"<{lanes} x double>", f"<{lanes} x i1>"
        self.lines: list[str] = []
        self.block_start = 0
        self.declarations: set[str] = set()
        self.names: dict[Any, str] = {}
        bodies = loops.schedule()
        self.slots = {later: i for i, later in enumerate(x for p in loops.passes for x in p.kept)}
        self.work = 1 + sum(map(polynomials.work, bodies))
        nodes = [node for body in bodies for node in body]
        used = [node.label[0] for node in nodes if node.op in ("load", "previous", "shared")]
        written = [entry[0] for one in loops.passes for entry in one.stores + one.totals]
        self.arrays = list(dict.fromkeys(used + written))
        self._prologue(nodes)
        for one, body in zip(loops.passes, bodies, strict=True):
            self._pass(one, body)
        self._epilogue(len(loops.passes))
        self.text = "\n".join([*sorted(self.declarations), *self.lines])

    def _emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def _offset(self, pointer: str, count: Any, kind: str = "double") -> str:
        return self._emit(f"getelementptr {kind}, ptr {pointer}, i64 {count}")

    def _word(self, index: int, kind: str = "i64") -> str:
        return self._emit(f"load {kind}, ptr {self._offset('%table', index, 'i64')}")

    def _prologue(self, nodes: list[Expr]) -> None:
        self.lines += [f"define void @{ENTRY}(ptr %table, ptr %scratch, i64 %begin, i64 %end) {{"]
        self.lines += ["entry:"]
        self.steps, items = self._word(0), self._offset("%table", 1 + 3 * len(self.arrays), "i64")
        self.layout = {
            name: (self._word(1 + 3 * i, "ptr"), self._word(2 + 3 * i), self._word(3 + 3 * i))
            for i, name in enumerate(self.arrays)
        }
        for node in nodes:  # what depends on shared arrays alone is computed once
            settled = all(type(arg) is float or arg in self.names for arg in node.args)
            if node not in self.names and (node.op == "shared" or (node.args and settled)):
                self.names[node] = self._compute(node)
        self.invariant = dict(self.names)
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
        self.lines += ["br label %before0"]

    def _epilogue(self, passes: int) -> None:
        self.lines += [f"before{passes}:", "br label %next", "next:"]
        self.lines += [f"%following = add i64 %first, {self.lanes}"]
        more = self._emit("icmp slt i64 %following, %end")
        self.lines += [f"br i1 {more}, label %group, label %done", "done:", "ret void", "}"]
        self.lines += ['!0 = !{!"branch_weights", i32 100000, i32 1}']

    def _pass(self, one: Pass, body: list[Expr]) -> None:
        n = one.index
        self.names = dict(self.invariant)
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
        self.stash = self._offset(
            "%scratch", self._emit(f"mul i64 {self.row}, {len(self.slots)}"), self.real
        )
        later_of = {value: later for later, value in one.kept.items()}
        read = {node.label[0] for node in body if node.op in ("load", "previous")}
        early: dict[Any, list[tuple[str, int]]] = {}  # stored at once, to free the register
        for name, column, value in one.stores:
            if name not in read and type(value) is Expr:
                early.setdefault(value, []).append((name, column))
        for node in body:
            self._limit_block()
            if node.args and node not in self.names:
                self.names[node] = self._compute(node)
            if node in later_of:
                slot = self._offset(self.stash, self.slots[later_of[node]], self.real)
                self.lines.append(f"store {self.real} {self._real(node)}, ptr {slot}, align 8")
            for name, column in early.get(node, ()):
                self._scatter(self._pointers(name, "load"), column, self._real(node))
        for variable, (first, value) in one.carried.items():
            choices = f"[{self._real(first)}, %before{n}], [{self._real(value)}, %latch{n}]"
            self.lines[phis[variable]] += f"phi {self.real} {choices}"
        # An array that is updated in place is written only after all of it has been read.
        late = [entry for entry in one.stores if entry[0] in read or type(entry[2]) is not Expr]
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

    def _limit_block(self) -> None:
        """LLVM's time grows faster than a block's length, so cut it by a branch that it keeps."""
        if len(self.lines) > self.block_start + _LONGEST_BLOCK:
            self.block_start = cut = len(self.lines)
            always = self._emit(f"icmp ne i64 {self.steps}, -{cut}")
            self.lines += [f"br i1 {always}, label %cut{cut}, label %done, !prof !0", f"cut{cut}:"]

    def _pointers(self, name: str, op: str) -> list[str]:
        """Each lane's pointer to this row of an array, or to the one before."""
        if (name, op) not in self.names:
            row = self.row
            if op == "previous":
                positive = self._emit(f"zext i1 {self._emit(f'icmp sgt i64 {row}, 0')} to i64")
                row = self._emit(f"sub i64 {row}, {positive}")
            offset = self._emit(f"mul i64 {row}, {self.layout[name][2]}")
            self.names[name, op] = " ".join(self._offset(x, offset) for x in self.starts[name])
        return self.names[name, op].split()

    def _scatter(self, pointers: list[str], column: int, value: str) -> None:
        for pointer, scalar in zip(pointers, self._unpack(value), strict=True):
            self.lines.append(f"store double {scalar}, ptr {self._offset(pointer, column)}")

    def _unpack(self, vector: str) -> list[str]:
        lanes = range(self.lanes)
        return [self._emit(f"extractelement {self.real} {vector}, i32 {i}") for i in lanes]

    def _pack(self, scalars: list[str]) -> str:
        vector = "poison"
        for i, scalar in enumerate(scalars):
            vector = self._emit(f"insertelement {self.real} {vector}, double {scalar}, i32 {i}")
        return vector

    def _name(self, node: Expr) -> str:
        if node not in self.names:  # a leaf or a part of a polynomial, made where first needed
            self.names[node] = self._compute(node)
        return self.names[node]

    def _real(self, scalar: Scalar) -> str:
        if type(scalar) is not Expr:
            number = "double 0x" + struct.pack(">d", scalar).hex().upper()
            return f"<{', '.join([number] * self.lanes)}>"
        if scalar.op in TRUTHS:
            return self._emit(f"uitofp {self.truth} {self._name(scalar)} to {self.real}")
        return self._name(scalar)

    def _truth(self, scalar: Scalar) -> str:
        if type(scalar) is Expr and scalar.op in TRUTHS:
            return self._name(scalar)
        return self._emit(f"fcmp une {self.real} {self._real(scalar)}, zeroinitializer")

    def _compute(self, node: Expr) -> str:
        op, real = node.op, self.real
        if not node.args:
            return self._read(node)
        if op in ("and", "or"):
            return self._emit(f"{op} {self.truth} {', '.join(map(self._truth, node.args))}")
        if op == "not":
            return self._emit(f"icmp eq {self.truth} {self._truth(node.args[0])}, zeroinitializer")
        if op == "where":
            condition, (a, b) = self._truth(node.args[0]), map(self._real, node.args[1:])
            return self._emit(f"select {self.truth} {condition}, {real} {a}, {real} {b}")
        if op in polynomials.POLYNOMIALS:
            return self._real(polynomials.POLYNOMIALS[op](*node.args))
        if op.endswith("_if"):
            return self._rarely(op.removesuffix("_if"), *node.args)
        values = [self._real(arg) for arg in node.args]
        if op in _INSTRUCTIONS:
            return self._emit(f"{_INSTRUCTIONS[op]} {real} {', '.join(values)}")
        if op in _INTRINSICS:
            return self._call(f"llvm.{_INTRINSICS[op]}.v{self.lanes}f64", real, values)
        return self._library(op, values)

    def _library(self, function: str, values: list[str]) -> str:
        assert function in LIBRARY_CALLS
        by_lane = zip(*map(self._unpack, values), strict=True)
        return self._pack([self._call(function, "double", list(scalars)) for scalars in by_lane])

    def _rarely(self, function: str, condition: Any, usual: Any, *args: Scalar) -> str:
        """Branch to the library only when some lane needs it."""
        needs, value, values = self._truth(condition), self._real(usual), [*map(self._real, args)]
        bits = self._emit(f"bitcast {self.truth} {needs} to i{self.lanes}")
        none = self._emit(f"icmp eq i{self.lanes} {bits}, 0")
        check, rare, join = (f"{name}{len(self.lines)}" for name in ("check", "rare", "join"))
        self.lines += [f"br label %{check}", f"{check}:"]
        self.lines += [f"br i1 {none}, label %{join}, label %{rare}, !prof !0", f"{rare}:"]
        exact = self._library(function, values)
        mixed = self._emit(f"select {self.truth} {needs}, {self.real} {exact}, {self.real} {value}")
        self.lines += [f"br label %{join}", f"{join}:"]
        return self._emit(f"phi {self.real} [{value}, %{check}], [{mixed}, %{rare}]")

    def _call(self, function: str, kind: str, values: list[str]) -> str:
        kinds = ", ".join([kind] * len(values))
        self.declarations.add(f"declare {kind} @{function}({kinds}) nounwind memory(none)")
        return self._emit(f"call {kind} @{function}({', '.join(f'{kind} {x}' for x in values)})")

    def _read(self, node: Expr) -> str:
        if node.op == "row":
            return self._pack([self._emit(f"sitofp i64 {self.row} to double")] * self.lanes)
        if node.op == "kept":
            slot = self._offset(self.stash, self.slots[node], self.real)
            return self._emit(f"load {self.real}, ptr {slot}, align 8")
        name, column = node.label
        shared = node.op == "shared"
        pointers = [self.layout[name][0]] if shared else self._pointers(name, node.op)
        scalars = [self._emit(f"load double, ptr {self._offset(x, column)}") for x in pointers]
        return self._pack(scalars * self.lanes if shared else scalars)
