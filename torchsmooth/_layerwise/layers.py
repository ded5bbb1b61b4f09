"""The kinds of layer that every recorded function is made of. All values are flat: (N, n)."""

import abc
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .slope import Bend, Identity, Slope

Slopes = Sequence[Slope | None]  # None for an argument that does not depend on the state
# From the weights (N, n) of a layer's output in the function, to its shares of the Hessian.
Bends = Callable[[Tensor], Iterable[Bend]]


class Layer(abc.ABC):
    """An operation on all rows. An argument that all rows share has one row."""

    @abc.abstractmethod
    def value(self, *values: Tensor) -> Tensor:
        """The output (N, n)."""

    @abc.abstractmethod
    def slope(
        self, output: Tensor, values: Sequence[Tensor], slopes: Slopes
    ) -> tuple[Slope, Bends | None]:
        """The output's slope, given that some argument has one; and its bends, unless linear."""


@dataclasses.dataclass
class Dense(Layer):
    """One argument times a `matrix` (n, k), plus any `bias` (1, k): most of a network's work."""

    matrix: Tensor
    bias: Tensor | None = None

    def value(self, *values: Tensor) -> Tensor:
        if self.bias is None:
            return torch.mm(values[0], self.matrix)
        return torch.addmm(self.bias, values[0], self.matrix)

    def slope(self, output: Tensor, values: Sequence[Tensor], slopes: Slopes) -> tuple[Slope, None]:
        assert slopes[0] is not None
        if isinstance(slopes[0], Identity):
            return Slope(self.matrix.unsqueeze(0).contiguous()), None
        (base, scale), width = slopes[0], self.matrix.shape[1]
        if not isinstance(scale, Tensor):
            return Slope(base @ self.matrix, scale), None
        if base.shape[0] == 1 and scale.shape[0] > width:  # no Jacobian (N, d, n) is ever written
            both = base[0].T.unsqueeze(2) * self.matrix.unsqueeze(1)
            return Slope((scale @ both.flatten(1)).unflatten(1, (-1, width))), None
        return Slope(slopes[0].dense() @ self.matrix), None


@dataclasses.dataclass
class Linear(Layer):
    """A linear function of one argument, which takes (M, n) to (M, k) for any M."""

    function: Callable[[Tensor], Tensor]

    def value(self, *values: Tensor) -> Tensor:
        return self.function(values[0])

    def slope(self, output: Tensor, values: Sequence[Tensor], slopes: Slopes) -> tuple[Slope, None]:
        assert slopes[0] is not None
        dense = slopes[0].dense()
        return Slope(self.function(dense.flatten(0, 1)).unflatten(0, dense.shape[:2])), None


@dataclasses.dataclass
class Selection(Layer):
    """Some entries of one argument: a slice, a transposition or a broadcast."""

    entries: slice | Tensor

    def value(self, *values: Tensor) -> Tensor:
        if isinstance(self.entries, slice):
            return values[0][..., self.entries]
        return values[0].gather(-1, self.entries.expand(*values[0].shape[:-1], -1))

    def slope(self, output: Tensor, values: Sequence[Tensor], slopes: Slopes) -> tuple[Slope, None]:
        assert slopes[0] is not None
        base, scale = slopes[0]
        if isinstance(scale, Tensor):
            scale = self.value(scale.expand(-1, base.shape[2]))
        return Slope(self.value(base), scale), None


class Concatenation(Layer):
    """The arguments one after the other."""

    def value(self, *values: Tensor) -> Tensor:
        return _joined(values)

    def slope(self, output: Tensor, values: Sequence[Tensor], slopes: Slopes) -> tuple[Slope, None]:
        base = next(slope.base for slope in slopes if slope is not None)
        parts = [
            base.new_zeros(1, base.shape[1], value.shape[1]) if slope is None else slope.dense()
            for value, slope in zip(values, slopes, strict=True)
        ]
        return Slope(_joined(parts)), None


@dataclasses.dataclass
class Product(Layer):
    """Matrices (b, i, j) times matrices (b, j, k), as in attention."""

    left_shape: tuple[int, ...]
    right_shape: tuple[int, ...]

    def value(self, *values: Tensor) -> Tensor:
        left, right = self._matrices(*values)
        return (left @ right).flatten(1)

    def slope(
        self, output: Tensor, values: Sequence[Tensor], slopes: Slopes
    ) -> tuple[Slope, Bends | None]:
        left, right = self._matrices(*values)
        of_left, of_right = self._matrices(*(x if x is None else x.dense() for x in slopes))
        parts = []
        if of_left is not None:
            parts.append(torch.einsum("ndbij,nbjk->ndbik", of_left, right).flatten(2))
        if of_right is not None:
            parts.append(torch.einsum("nbij,ndbjk->ndbik", left, of_right).flatten(2))
        if len(parts) == 1:
            return Slope(parts[0]), None

        def bends(weights: Tensor) -> list[Bend]:
            weights = weights.unflatten(1, (*self.left_shape[:2], self.right_shape[2]))
            pulled = torch.einsum("nbik,ndbjk->ndbij", weights, of_right).flatten(2)
            return [Bend(of_left.flatten(2), pulled, weights.new_full((1, pulled.shape[2]), 2))]

        return Slope(parts[0] + parts[1]), bends

    def _matrices(self, *flat: Tensor | None) -> list[Any]:
        shapes = zip(flat, (self.left_shape, self.right_shape), strict=True)
        return [x if x is None else x.unflatten(-1, shape) for x, shape in shapes]


@dataclasses.dataclass
class WithoutSlope(Layer):
    """Any function of arguments that do not depend on the state, or that are detached from it."""

    function: Callable[..., Tensor]

    def value(self, *values: Tensor) -> Tensor:
        return self.function(*values)

    def slope(self, output: Tensor, values: Sequence[Tensor], slopes: Slopes) -> tuple[Slope, None]:
        raise AssertionError("the output of this layer is never marked as moving")


def _joined(parts: Sequence[Tensor]) -> Tensor:
    count = max(map(len, parts))
    return torch.cat([part.expand(count, *part.shape[1:]) for part in parts], -1)
