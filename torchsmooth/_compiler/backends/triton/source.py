"""Write scalar expressions as lines of Triton, on tensors with one entry for each lane.

Only numbers and fixed names go into the text.
"""

import abc
import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch

from ...expression import TRUTHS, Expr, Scalar
from .functions import FORMULAS

LANES = 32  # one warp, so each lane is a thread that reads back only what it wrote itself
ENTRY = "kernel"

_TEMPLATES = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "eq": "{} == {}",
    "fma": "tl.fma({}, {}, {})",
    **{name: f"tl.{name}({{}})" for name in ("abs", "floor", "ceil", "sin", "cos", "exp", "log")},
    "erf": "tl.erf({})",
}
_BY_DTYPE = {
    torch.float64: {
        "div": "{} / {}",
        "sqrt": "tl.sqrt({})",
        "signbit": "{}.to(tl.int64, bitcast=True) < 0",
    },
    torch.float32: {  # its plain quotient and root are approximations
        "div": "tl.div_rn({}, {})",
        "sqrt": "tl.sqrt_rn({})",
        "signbit": "{}.to(tl.int32, bitcast=True) < 0",
    },
}


class Source(NamedTuple):
    """A module whose function `ENTRY` takes `leading` arguments, and then each array's `parts`."""

    text: str
    leading: tuple[str, ...]
    arrays: tuple[str, ...]
    slots: int  # numbers of scratch for each lane and row
    settled: int  # and for each lane beside those


def parts(array: str) -> list[str]:
    """The names of its pointer, and of its strides between items, rows and columns."""
    return [array, f"{array}_item", f"{array}_row", f"{array}_column"]


class Arithmetic(abc.ABC):
    """Appends statements to the body of one function, and remembers what has been computed."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype, self.real = dtype, str(dtype).replace("torch", "tl")
        self.lines: list[str] = []
        self.names: dict[Any, str] = {}
        self._templates, self._indent = _TEMPLATES | _BY_DTYPE[dtype], "    "
        self._constants: dict[str, str] = {}

    @abc.abstractmethod
    def _read(self, leaf: Expr) -> str:
        """The name of a value that has no arguments."""

    def function(self, name: str, arguments: Iterable[str], decorator: str = "@jit") -> str:
        """All that has been written, as a function."""
        # A bare Python number would be rounded to float32 by some operations.
        constants = [
            f"    {x} = tl.full([{LANES}], {number}, {self.real})"
            for number, x in self._constants.items()
        ]
        head = [decorator, f"def {name}({', '.join(arguments)}):"]
        return "\n".join([*head, *constants, *self.lines, "", ""])

    def _line(self, *statements: str) -> None:
        self.lines += [self._indent + statement for statement in statements]

    @contextlib.contextmanager
    def _under(self, header: str) -> Iterator[None]:
        """A block, whose values do not outlive it."""
        self._line(f"{header}:")
        outer = self._indent, dict(self.names)
        self._indent += "    "
        yield
        self._indent, self.names = outer

    def _emit(self, expression: str) -> str:
        name = f"v{len(self.lines)}"
        self._line(f"{name} = {expression}")
        return name

    def _name(self, node: Expr) -> str:
        if node not in self.names:  # a leaf or a part of a formula, made where first needed
            self.names[node] = self._compute(node)
        return self.names[node]

    def _real(self, scalar: Scalar) -> str:
        if type(scalar) is not Expr:
            beyond = abs(scalar) > torch.finfo(self.dtype).max
            number = scalar * math.inf if beyond else float(scalar)
            text = repr(number) if math.isfinite(number) else f'float("{number}")'
            return self._constants.setdefault(text, f"k{len(self._constants)}")
        if scalar.op in TRUTHS:
            return self._emit(f"{self._name(scalar)}.to({self.real})")
        return self._name(scalar)

    def _truth(self, scalar: Scalar) -> str:
        if type(scalar) is Expr and scalar.op in TRUTHS:
            return self._name(scalar)
        return self._emit(f"{self._real(scalar)} != {self._real(0.0)}")

    def _compute(self, node: Expr) -> str:
        op, args = node.op, node.args
        if not args:
            return self._read(node)
        if op in FORMULAS:
            return self._real(FORMULAS[op](*args))
        if op in ("and", "or"):
            return self._emit(f" {'&' if op == 'and' else '|'} ".join(map(self._truth, args)))
        if op == "not":
            return self._emit(f"~{self._truth(args[0])}")
        if op == "where":
            condition, (a, b) = self._truth(args[0]), map(self._real, args[1:])
            return self._emit(f"tl.where({condition}, {a}, {b})")
        if op == "neg":  # Triton's own minus subtracts from zero, and so loses a zero's sign
            return self._emit(f"{self._real(args[0])} * {self._real(-1.0)}")
        return self._emit(self._templates[op].format(*map(self._real, args)))


def entry_source(
    entry: Arithmetic, leading: Mapping[str, str], arrays: Sequence[str], functions: Iterable[str]
) -> str:
    """The text of a module. `leading` has the first arguments, each with its annotation or "".

    Integers have 64 bits, and no value of one, nor an address, makes Triton compile again.
    """
    arguments = dict(leading)
    for pointer, *strides in map(parts, arrays):
        arguments |= {pointer: "", **dict.fromkeys(strides, ": tl.int64")}
    decorator = f"@jit(do_not_specialize={list(arguments)})"
    signature = (name + annotation for name, annotation in arguments.items())
    return "".join([*functions, entry.function(ENTRY, signature, decorator)])
