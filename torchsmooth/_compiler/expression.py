"""Scalar expressions that share equal parts and fold constants, zeros and ones.

A scalar is a Python float or an `Expr`; truth is 1.0 or 0.0. Arrays of scalars are NumPy object
arrays, for their broadcasting and matrix products alone: no data is ever in one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Hashable, Iterable
from typing import Any, TypeAlias

import numpy as np
import torch

Scalar: TypeAlias = Any  # a float or an `Expr`; told apart by `type`, which is fastest
Label: TypeAlias = Any  # of a leaf: its array's name and its flat position
Array: TypeAlias = Any  # an object array of scalars, or one scalar
CONSTANTS = torch.double  # holds a Python float: constants are rounded by the back end alone

LIBRARY_CALLS = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
    *("asinh", "acosh", "atanh", "exp", "expm1", "log", "log1p", "pow", "hypot", "fmod"),
    *("erf", "erfc", "lgamma"),
)
TRUTHS = ("lt", "le", "eq", "not", "and", "or", "signbit")

_FOLD: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": np.divide,
    "neg": lambda a: -a,
    "abs": abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "trunc": np.trunc,
    "rint": np.rint,
    "copysign": math.copysign,
    "signbit": np.signbit,
    "fma": lambda a, b, c: a * b + c,
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "eq": lambda a, b: a == b,
    "not": lambda a: not a,
    "and": lambda a, b: bool(a and b),
    "or": lambda a, b: bool(a or b),
}


class LoweringError(Exception):
    """This function cannot become compiled code; the message says why."""


class NoMachineCode(LoweringError):
    """The code generator is missing or has failed, which is no fault of the model."""


class Graph:
    """Owns expressions, in an order in which each comes after its arguments."""

    def __init__(self, limit: float = math.inf) -> None:
        self.limit = limit
        self.nodes: dict[Hashable, Expr] = {}

    def node(self, op: str, args: tuple[Scalar, ...] = (), label: Label = None) -> Expr:
        key = (op, label, *args)
        found = self.nodes.get(key)
        if found is None:
            self.reserve(1)
            found = self.nodes[key] = Expr(self, len(self.nodes), op, args, label)
        return found

    def leaves(self, op: str, name: Hashable, shape: tuple[int, ...]) -> Array:
        """An array of unknowns, each labelled `(name, flat position)`."""
        self.reserve(math.prod(shape))
        return array([self.node(op, (), (name, i)) for i in range(math.prod(shape))]).reshape(shape)

    def reserve(self, count: int) -> None:
        if len(self.nodes) + count > self.limit:
            raise LoweringError(f"it takes over {self.limit:,} scalar operations a step")


class Expr:
    __slots__ = ("args", "graph", "index", "label", "op")

    def __init__(self, graph: Graph, index: int, op: str, args: tuple[Scalar, ...], label: Label):
        self.graph, self.index, self.op, self.args, self.label = graph, index, op, args, label

    def __add__(self, other: Array) -> Array:
        return apply("add", self, other)

    def __sub__(self, other: Array) -> Array:
        return apply("sub", self, other)

    def __rsub__(self, other: Array) -> Array:
        return apply("sub", other, self)

    def __mul__(self, other: Array) -> Array:
        return apply("mul", self, other)

    def __truediv__(self, other: Array) -> Array:
        return apply("div", self, other)

    def __rtruediv__(self, other: Array) -> Array:
        return apply("div", other, self)

    def __neg__(self) -> Array:
        return apply("neg", self)

    __radd__, __rmul__ = __add__, __mul__


def array(values: object) -> Array:
    return np.array(values, dtype=object)


def is_array(value: object) -> bool:
    return type(value) is np.ndarray


def apply(op: str, *args: Array) -> Array:
    """The operation `op`, broadcast over scalars and arrays."""
    for arg in args:
        if type(arg) is np.ndarray:
            with np.errstate(all="ignore"):
                return np.frompyfunc(lambda *scalars: _scalar(op, scalars), len(args), 1)(*args)
    return _scalar(op, args)


def where(condition: Array, chosen: Array, otherwise: Array) -> Array:
    return apply("where", condition, chosen, otherwise)


def maximum(a: Array, b: Array) -> Array:
    """NaN if either is NaN, as in torch."""
    return where(apply("or", apply("lt", b, a), is_nan(a)), a, b)


def is_nan(a: Array) -> Array:
    return apply("not", apply("eq", a, a))


def needed(roots: Iterable[Scalar], known: Container[Expr] = ()) -> list[Expr]:
    """The expressions that `roots` depend on, arguments first, without those of `known` ones."""
    found: set[Expr] = set()
    pending = list(roots)
    while pending:
        scalar = pending.pop()
        if type(scalar) is Expr and scalar not in found:
            found.add(scalar)
            if scalar not in known:
                pending.extend(scalar.args)
    return sorted(found, key=lambda node: node.index)


def _scalar(op: str, args: tuple[Scalar, ...]) -> Scalar:
    args = tuple([arg if type(arg) is Expr else float(arg) for arg in args])
    simpler = _simplify(op, *args[:3])
    if simpler is not None:
        return simpler
    for arg in args:
        if type(arg) is Expr:
            if op in ("add", "mul") and _rank(args[0]) < _rank(args[1]):
                args = args[::-1]
            return arg.graph.node(op, args)
    with np.errstate(all="ignore"):
        return float(_FOLD[op](*args) if op in _FOLD else _call(op, args))


def _rank(scalar: Scalar) -> int:
    return scalar.index if type(scalar) is Expr else -1


def _call(op: str, args: tuple[float, ...]) -> float:
    # NumPy gives NaN and inf where `math` raises.
    inverse = "arc" + op[1:] if op.startswith("a") else op
    function = getattr(np, {"pow": "power"}.get(op, inverse), None) or getattr(math, op)
    try:
        return function(*args)
    except (ValueError, OverflowError):  # the poles of lgamma
        return math.inf


def _simplify(op: str, a: Scalar, b: Scalar = None, c: Scalar = None) -> Scalar:
    """An existing scalar with the same value, or None. A structural zero absorbs even a NaN."""
    if op == "mul":
        if a == 0 or b == 0:
            return 0.0
        if a == 1 or b == 1:
            return b if a == 1 else a
        if a == -1 or b == -1:
            return -b if a == -1 else -a
    elif op == "add":
        return b if a == 0 else a if b == 0 else None
    elif op == "sub":
        return a if b == 0 else None
    elif op == "div":
        return a if b == 1 or (a == 0 and type(b) is Expr) else None
    elif op == "where":
        return (b if a else c) if type(a) is float else b if b == c else None
    elif op in ("neg", "not") and type(a) is Expr and a.op == op:
        return a.args[0] if op == "neg" or getattr(a.args[0], "op", None) in TRUTHS else None
    return None
