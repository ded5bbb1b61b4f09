"""Elementwise layers: a few common ones by formula, and all others by torch's own derivatives."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .layers import Bends, Layer, Slopes
from .slope import Bend, Factor, Slope

aten = torch.ops.aten

# From the weights of the output, to (i, j, weights times the derivative by arguments i and j).
Seconds = Callable[[Tensor], Sequence[tuple[int, int, Tensor]]]


class Partials(NamedTuple):
    """The derivatives of an operation by the arguments that move, which are named by position."""

    first: dict[int, Factor]
    second: Seconds | None = None  # each pair once; None if all are zero


@dataclasses.dataclass
class Elementwise(Layer):
    """`operation(*arguments, **keywords)`, with the layer's values at `positions`."""

    operation: Any
    arguments: list[Any]
    keywords: dict[str, Any]
    positions: list[int]

    def value(self, *values: Tensor) -> Tensor:
        return self.operation(*self._filled(values), **self.keywords)

    def slope(
        self, output: Tensor, values: Sequence[Tensor], slopes: Slopes
    ) -> tuple[Slope, Bends | None]:
        moving = {i: x for i, x in zip(self.positions, slopes, strict=True) if x is not None}
        first, second = self.partials(output, self._filled(values), list(moving))
        slope = functools.reduce(Slope.plus, (x.scaled(first[i]) for i, x in moving.items()))
        if second is None:
            return slope, None

        def bends(weights: Tensor) -> Iterator[Bend]:
            for i, j, weighted in second(weights):
                yield moving[i].bend(moving[j], weighted if i == j else 2 * weighted)

        return slope, bends

    def partials(self, output: Tensor, arguments: list[Any], moving: list[int]) -> Partials:
        """By the arguments at the positions `moving`."""
        formula = None if self.keywords else _FORMULAS.get(self.operation)
        found = None if formula is None else formula(output, moving, *arguments)
        return found or self._by_autograd(arguments, moving)

    def _filled(self, values: Sequence[Tensor]) -> list[Any]:
        arguments = self.arguments.copy()
        for position, value in zip(self.positions, values, strict=True):
            arguments[position] = value
        return arguments

    def _by_autograd(self, arguments: list[Any], moving: list[int]) -> Partials:
        tracked = torch.is_grad_enabled()
        with torch.enable_grad():
            for i in moving:  # tensors of their own, so that the derivatives are partial ones
                x = arguments[i]
                keep = tracked and x.requires_grad
                arguments[i] = x.view_as(x) if keep else x.detach().requires_grad_()
            output = self.operation(*arguments, **self.keywords)
            sources = [arguments[i] for i in moving]
            first = _pull(output, sources, torch.ones_like(output), create_graph=True)

        def second(weights: Tensor) -> list[tuple[int, int, Tensor]]:
            return [
                (i, j, found)
                for n, (i, partial) in enumerate(zip(moving, first, strict=True))
                for j, found in zip(
                    moving[n:], _pull(partial, sources[n:], weights, tracked), strict=True
                )
                if found is not None
            ]

        pairs = zip(moving, first, strict=True)
        return Partials(
            {i: 0.0 if x is None else x if tracked else x.detach() for i, x in pairs}, second
        )


def _pull(
    value: Tensor | None, sources: list[Tensor], weights: Tensor, create_graph: bool
) -> Sequence[Tensor | None]:
    if value is None or not value.requires_grad:
        return [None] * len(sources)
    return torch.autograd.grad(value, sources, weights, True, create_graph, allow_unused=True)


# Each formula takes the output, the positions that move, and the operation's arguments.


def _tanh(y: Tensor, *_: Any) -> Partials:
    slope = torch.addcmul(y.new_ones(()), y, y, value=-1)
    return Partials({0: slope}, lambda weights: [(0, 0, weights * slope * y * -2)])


def _sigmoid(y: Tensor, *_: Any) -> Partials:
    slope = y * (1 - y)
    return Partials({0: slope}, lambda weights: [(0, 0, weights * slope * (1 - 2 * y))])


def _multiply(y: Tensor, moving: Any, a: Any, b: Any) -> Partials:
    second = (lambda weights: [(0, 1, weights)]) if len(moving) == 2 else None
    return Partials({i: _factor(a if i else b, y) for i in moving}, second)


def _divide(y: Tensor, moving: Any, a: Any, b: Any) -> Partials | None:
    return (
        None
        if 1 in moving or (not isinstance(b, Tensor) and b == 0)
        else Partials({0: 1 / _factor(b, y)})
    )


def _square(y: Tensor, moving: Any, x: Tensor, exponent: float) -> Partials | None:
    return Partials({0: 2 * x}, lambda weights: [(0, 0, 2 * weights)]) if exponent == 2 else None


def _where(y: Tensor, moving: Any, mask: Tensor, *_: Any) -> Partials:
    return Partials({i: (mask if i == 1 else ~mask).to(y.dtype) for i in moving})


def _factor(value: Any, like: Tensor) -> Factor:
    if not isinstance(value, Tensor):
        return float(value)
    if value.ndim and value.dtype == like.dtype:
        return value
    return (value if value.ndim else value.view(1, 1)).to(like)


_FORMULAS: dict[Any, Callable[..., Partials | None]] = {
    aten.add.Tensor: lambda *_: Partials({0: 1.0, 1: 1.0}),
    aten.sub.Tensor: lambda *_: Partials({0: 1.0, 1: -1.0}),
    aten.rsub.Scalar: lambda y, moving, *given: Partials({0: -1.0}) if len(given) == 2 else None,
    aten.neg.default: lambda *_: Partials({0: -1.0}),
    aten.mul.Tensor: _multiply,
    aten.div.Tensor: _divide,
    aten.pow.Tensor_Scalar: _square,
    aten.where.self: _where,
    aten.tanh.default: _tanh,
    aten.sigmoid.default: _sigmoid,
    aten.exp.default: lambda y, *_: Partials({0: y}, lambda weights: [(0, 0, weights * y)]),
    aten.relu.default: lambda y, *_: Partials({0: y.detach().sign()}),
}
