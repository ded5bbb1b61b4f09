"""Write scalar expressions as lines of Triton, on tensors with one entry for each lane.

Only numbers and fixed names go into the text.
"""

import abc
import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

from ...expression import TRUTHS, Expr, Scalar
from ...procedure import Place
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
    **{name: f"tl.{name}({{}})" for name in ("abs", "floor", "ceil", "sin", "cos", "exp", "log")},
    "erf": "tl.erf({})",
}
_BY_DTYPE = {
    torch.float64: {
        "div": "{} / {}",
        "sqrt": "tl.sqrt({})",
        "leading": "({}.to(tl.int64, bitcast=True) >> 27 << 27).to(tl.float64, bitcast=True)",
        "signbit": "{}.to(tl.int64, bitcast=True) < 0",
    },
    torch.float32: {  # its plain quotient and root are approximations
        "div": "tl.div_rn({}, {})",
        "sqrt": "tl.sqrt_rn({})",
        "leading": "({}.to(tl.int32, bitcast=True) >> 12 << 12).to(tl.float32, bitcast=True)",
        "signbit": "{}.to(tl.int32, bitcast=True) < 0",
    },
}


_FIELDS = "address", "item", "row", "column"  # the last three are strides
WORDS = len(_FIELDS)


class Source(NamedTuple):
    """A module whose function `ENTRY` takes (table, scratch memory, items, rows, and more)."""

    text: str
    places: tuple[Place, ...]  # the table has an int64 for each of `_FIELDS` of each
    slots: int  # numbers of scratch for each lane and row
    fixed: int  # and for each lane beside those
    dtype: torch.dtype


class Arithmetic(abc.ABC):
    """Appends statements to the body of a function, and remembers what has been computed.

    The function takes (table, scratch, first item, items, one more). Its `item` is valid in all
    lanes, and `mask` tells those that are to be worked on. `own` points to each lane's first number
    of scratch, where the caller has put the mask; its next ones are `LANES` apart.
    """

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype, self.real = dtype, str(dtype).replace("torch", "tl")
        self.lines: list[str] = []
        self.names: dict[Any, str] = {}
        self._templates, self._indent = _TEMPLATES | _BY_DTYPE[dtype], "    "
        self._constants: dict[str, str] = {}

    @abc.abstractmethod
    def _read(self, leaf: Expr) -> str:
        """The name of a value that has no arguments."""

    def function(self, name: str, last_argument: str) -> str:
        """All that has been written, as a function. What is written next starts a new one."""
        # A bare Python number would be rounded to float32 by some operations.
        constants = [
            f"    {x} = tl.full([{LANES}], {number}, {self.real})"
            for number, x in self._constants.items()
        ]
        head = [
            "@apart",
            f"def {name}(table, scratch, first, count, {last_argument}):",
            f"    own = scratch + tl.arange(0, {LANES})",
            f"    item = tl.minimum(first + tl.arange(0, {LANES}), count - 1)",
            "    mask = tl.load(own) != 0",
        ]
        body, self.lines, self.names, self._constants = self.lines, [], {}, {}
        return "\n".join([*head, *constants, *body, "", ""])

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

    def _word(self, position: int, field: str) -> str:
        """An entry of the table."""
        if (position, field) not in self.names:
            index = WORDS * position + _FIELDS.index(field)
            self.names[position, field] = self._emit(f"tl.load(table + {index})")
        return self.names[position, field]

    def _address(self, position: int, kind: str) -> str:
        return f"{self._word(position, 'address')}.to(tl.pointer_type({kind}))"

    def _start(self, position: int, kind: str) -> str:
        """Each lane's pointer to its item of an array."""
        if (position, kind) not in self.names:
            pointer = self._address(position, kind)
            self.names[position, kind] = self._emit(
                f"{pointer} + item * {self._word(position, 'item')}"
            )
        return self.names[position, kind]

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
