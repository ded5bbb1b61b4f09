"""Write scalar expressions as LLVM IR on vectors of doubles.

Only numbers and the fixed operation names go into the text.
"""

import abc
import collections
import struct
from collections.abc import Iterable
from typing import Any

from ...expression import LIBRARY_CALLS, TRUTHS, Expr, Scalar
from . import polynomials

LIKELY = '!0 = !{!"branch_weights", i32 100000, i32 1}'  # the last line of a module

_INSTRUCTIONS = {
    "add": "fadd",
    "sub": "fsub",
    "mul": "fmul",
    "div": "fdiv",
    "neg": "fneg",
    "lt": "fcmp olt",
    "le": "fcmp ole",
    "eq": "fcmp oeq",
}
_INTRINSICS = {"abs": "fabs"} | {
    name: name for name in ("sqrt", "floor", "ceil", "trunc", "rint", "copysign", "fma", "fmuladd")
}


class Arithmetic(abc.ABC):
    """Appends instructions to `lines`, and remembers in `names` what has been computed."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.real, self.truth = f"<{lanes} x double>", f"<{lanes} x i1>"
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.names: dict[Any, str] = {}
        self.fused: set[Expr] = set()  # products that are computed within the sum that uses them

    @abc.abstractmethod
    def _read(self, leaf: Expr) -> str:
        """The name of a value that has no arguments."""

    def _fuse(self, nodes: Iterable[Expr], outputs: Iterable[Scalar]) -> None:
        """Choose `fused`. LLVM's choice, and so an item's last bits, would vary with `lanes`."""
        nodes = [node for node in nodes if node not in self.names]
        uses = collections.Counter([*outputs, *(arg for node in nodes for arg in node.args)])
        self.fused = set()
        for node in nodes:
            for arg in node.args if node.op in ("add", "sub") else ():
                if (
                    type(arg) is Expr
                    and arg.op == "mul"
                    and uses[arg] == 1
                    and arg not in self.names
                ):
                    self.fused.add(arg)
                    break

    def _emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def _offset(self, pointer: str, count: Any, kind: str = "double") -> str:
        return self._emit(f"getelementptr {kind}, ptr {pointer}, i64 {count}")

    def _word(self, index: Any, kind: str = "i64", table: str = "%table") -> str:
        return self._emit(f"load {kind}, ptr {self._offset(table, index, 'i64')}")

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
        if op in ("add", "sub") and not self.fused.isdisjoint(node.args):
            return self._multiply_add(node)
        values = [self._real(arg) for arg in node.args]
        if op in _INSTRUCTIONS:
            return self._emit(f"{_INSTRUCTIONS[op]} {real} {', '.join(values)}")
        if op in _INTRINSICS:
            return self._intrinsic(op, values)
        return self._library(op, values)

    def _multiply_add(self, node: Expr) -> str:
        leads = node.args[0] in self.fused
        product, other = node.args if leads else node.args[::-1]
        values = [self._real(arg) for arg in (*product.args, other)]
        if node.op == "sub":
            negated = 2 if leads else 0
            values[negated] = self._emit(f"fneg {self.real} {values[negated]}")
        return self._intrinsic("fmuladd", values)

    def _intrinsic(self, op: str, values: list[str]) -> str:
        return self._call(f"llvm.{_INTRINSICS[op]}.v{self.lanes}f64", self.real, values)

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
