"""Write decisions once, for tensors (B,) and for a `Procedure`.

Such code takes `when` in place of `if mask.any()`, and `repeat` in place of `while mask.any()`.
The body must do nothing to the items outside the mask, since a procedure skips it for them. It
changes values only in place, and never leaves by `return` or `break`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from .expression import Scalar, apply
from .operations import ARITHMETIC
from .procedure import Cell, Place, Procedure


def when(mask: Tensor) -> Iterator[None]:
    """For a `for` statement whose body is to run once if any item is in the mask."""
    if isinstance(mask, Staged):
        yield from mask.procedure.branch(mask.read, repeated=False)
    elif mask.any():
        yield


def repeat(mask: Tensor) -> Iterator[None]:
    """The same, for as long as any is. The body updates the mask in place."""
    if isinstance(mask, Staged):
        yield from mask.procedure.branch(mask.read, repeated=True)
    else:
        while mask.any():
            yield


def assign(target: Tensor, mask: Tensor, value: Tensor | float) -> None:
    """Overwrite the masked items."""
    if isinstance(target, Staged) or isinstance(value, int | float):
        target.masked_fill_(mask, value)
    else:
        torch.where(mask, value, target, out=target)


def enter(table: Tensor, row: Tensor, values: Sequence[Tensor]) -> None:
    """Write n values (B,) to each item's own `row` (B,) of a table (B, rows, n)."""
    if isinstance(table, Staged):
        assert table.place is not None
        for column, value in enumerate(values):
            table.procedure.enter(table.place._replace(column=column), _read(row), _read(value))
    else:
        index = row[:, None, None].expand(-1, 1, len(values))
        table.scatter_(1, index, torch.stack(list(values), 1).unsqueeze(1))


def staged(procedure: Procedure, place: Place) -> Tensor:
    """What stands for the tensor (B,) that will lie there."""
    return cast("Tensor", Staged(procedure, place))


def _is_finite(a: Scalar) -> Scalar:
    return apply("lt", apply("abs", a), math.inf)


_METHODS: dict[str, Callable[..., Scalar]] = {
    **ARITHMETIC,
    "clone": lambda a: a,
    "copy": lambda a, b: b,
    "isfinite": _is_finite,
    "zeros_like": lambda a: 0.0,
    "ones_like": lambda a: 1.0,
    "full_like": lambda a, value: value,
}


def _read(value: Any) -> Scalar:
    return value.read() if isinstance(value, Staged) else float(value)


def _operator(name: str, reflected: bool = False) -> Callable[..., Staged]:
    return lambda *args: args[0].computed(name, args[::-1] if reflected else args)


def _in_place(name: str) -> Callable[..., Staged]:
    def update(target: Staged, *others: Any) -> Staged:
        target.procedure.write(target, _METHODS[name](*map(_read, (target, *others))))
        return target

    return update


class Staged(Cell):
    """Behaves as a tensor (B,) does under elementwise operations, and records them."""

    def read(self) -> Scalar:
        return self.procedure.read(self)

    def computed(self, name: str, arguments: Sequence[Any]) -> Staged:
        result = Staged(self.procedure)
        self.procedure.write(result, _METHODS[name](*map(_read, arguments)))
        return result

    def __getattr__(self, name: str) -> Callable[..., Staged]:
        if name.removesuffix("_") not in _METHODS:
            raise AttributeError(name)
        method = _in_place(name[:-1]) if name.endswith("_") else _operator(name)
        return lambda *others: method(self, *others)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        assert not kwargs
        return next(x for x in args if isinstance(x, Staged)).computed(function.__name__, args)

    def __bool__(self) -> bool:
        raise TypeError("an item's value is not known yet; branch with `when`")

    __add__, __radd__, __iadd__ = _operator("add"), _operator("add", True), _in_place("add")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __neg__, __mod__, __pow__ = _operator("neg"), _operator("remainder"), _operator("pow")
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("lt", "le", "gt", "ge"))
    __and__, __iand__ = _operator("logical_and"), _in_place("logical_and")
    __or__, __ior__ = _operator("logical_or"), _in_place("logical_or")
    __invert__ = _operator("logical_not")
    __eq__, __ne__ = _operator("eq"), _operator("ne")  # type: ignore[assignment]
    __hash__ = Cell.__hash__
