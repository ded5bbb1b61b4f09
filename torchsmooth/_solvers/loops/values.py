"""Values of LLVM IR, on which Python's operators write instructions."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any, NamedTuple

WORD, REAL, TRUTH, POINTER = "i64", "double", "i1", "ptr"

# A `Value`, or a Python number if it is known while the code is written. Both have the operators.
Operand = Any


def _operator(of_words: str, of_reals: str = "", reflected: bool = False) -> Callable[..., Value]:
    def apply(self: Value, other: Operand) -> Value:
        name = of_reals if REAL in self.kind else of_words
        left, right = (text(other), self.name) if reflected else (self.name, text(other))
        kind = self.kind
        if "cmp" in name:
            kind = kind.replace(REAL, TRUTH).replace(WORD, TRUTH).replace(POINTER, TRUTH)
        return self.emit(kind, f"{name} {self.kind} {left}, {right}")

    return apply


class Value:
    """A register of the type `kind`. `emit(kind, instruction)` writes the next one."""

    def __init__(self, emit: Callable[[str, str], Value], kind: str, name: str) -> None:
        self.emit, self.kind, self.name = emit, kind, name

    def __add__(self, other: Operand) -> Value:
        """A pointer moves by words of 8 bytes."""
        if self.kind != POINTER:
            return self.__radd__(other)
        return self.emit(POINTER, f"getelementptr double, ptr {self.name}, {typed(other)}")

    def __bool__(self) -> bool:
        raise TypeError("expected a Python number, got a value that is known only at run time")

    __radd__ = _operator("add", "fadd contract nsz")
    __sub__ = _operator("sub", "fsub contract nsz")
    __rsub__ = _operator("sub", "fsub contract nsz", reflected=True)
    __mul__ = __rmul__ = _operator("mul", "fmul contract")
    __rtruediv__ = _operator("", "fdiv", reflected=True)
    __floordiv__ = _operator("udiv")
    __and__ = __rand__ = _operator("and")
    __or__ = __ror__ = _operator("or")
    __lt__ = _operator("icmp slt", "fcmp olt")
    __le__ = _operator("icmp sle", "fcmp ole")
    __gt__ = _operator("icmp sgt", "fcmp ogt")
    __ge__ = _operator("icmp sge", "fcmp oge")
    equals = _operator("icmp eq", "fcmp oeq")
    differs = _operator("icmp ne", "fcmp une")  # true of NaN


class Matrix(NamedTuple):
    """Doubles in memory. Only the left factor of a product may have a `step` other than 1."""

    address: Operand
    stride: Operand  # from one row to the next
    step: Operand = 1  # from one column to the next

    def at(self, row: Operand, column: Operand = 0) -> Value:
        return self.address + (row * self.stride + column * self.step)

    def starting(self, row: Operand, column: Operand = 0) -> Matrix:
        return self._replace(address=self.at(row, column))

    def transposed(self) -> Matrix:
        return Matrix(self.address, self.step, self.stride)

    def upside_down(self, rows: Operand) -> Matrix:
        return Matrix(self.at(rows - 1), 0 - self.stride, self.step)


def kind_of(operand: Operand) -> str:
    if isinstance(operand, Value):
        return operand.kind
    return {bool: TRUTH, int: WORD, float: REAL}[type(operand)]


def text(operand: Operand) -> str:
    if isinstance(operand, Value):
        return operand.name
    if isinstance(operand, float):
        return "0x" + struct.pack(">d", operand).hex()
    return str(operand).lower()


def typed(operand: Operand) -> str:
    return f"{kind_of(operand)} {text(operand)}"
