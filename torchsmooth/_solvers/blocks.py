"""A `Quadratic` whose rows share their matrices, and so need no copy each."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from . import linalg
from .quadratic import Quadratic

_FEW = 4  # up to so many different matrices, each multiplies the rows that have it


class Blocks:
    """Stands for the matrices `values[index]` (B or 1, T, d, d), without gradients.

    Args:
        values: (n, d, d).
        index: (B or 1, T), int64. Products are fastest if most rows have the last of the values.
    """

    def __init__(self, values: Tensor, index: Tensor) -> None:
        self.values, self.index = values, index

    @property
    def mT(self) -> Blocks:
        return Blocks(self.values.mT, self.index)

    def abs(self) -> Blocks:
        return Blocks(self.values.abs(), self.index)

    def times(self, vector: Tensor) -> Tensor:
        """`linalg.times` for a vector (B, T, d)."""
        if len(self.values) > _FEW:
            return linalg.times(dense(self), vector)
        product, index = _times_one(self.values[-1], vector), self.index.expand(vector.shape[:2])
        for number, matrix in enumerate(self.values[:-1]):
            rows = (index == number).nonzero(as_tuple=True)
            product[rows] = _times_one(matrix, vector[rows])
        return product


Matrices = Tensor | Blocks  # (B or 1, T, d, d)


class CompactQuadratic(NamedTuple):
    """The first fields of a `Quadratic`, where a matrix may be `Blocks`."""

    jacobian: Matrices
    root: Matrices
    residual: Tensor
    curvature: Matrices
    gradient: Tensor
    constrained: bool

    def arrays(self) -> tuple[Matrices, Matrices, Tensor, Matrices, Tensor]:
        """F, L, e, W and g."""
        return self[:5]

    def dense(self) -> Quadratic:
        """The same with a matrix for each row."""
        items = len(self.residual)
        F, W = (dense(x) for x in (self.jacobian, self.curvature))
        F, W = (x if len(x) == items else x.expand(items, -1, -1, -1) for x in (F, W))
        return Quadratic(F, dense(self.root), self.residual, W, self.gradient, self.constrained)


def dense(matrices: Matrices) -> Tensor:
    return _by_row(matrices, lambda values: values)


def diagonal(matrices: Matrices) -> Tensor:
    """(B or 1, T, d)."""
    return _by_row(matrices, linalg.diagonal)


def times(matrices: Matrices, vector: Tensor) -> Tensor:
    return (
        matrices.times(vector) if isinstance(matrices, Blocks) else linalg.times(matrices, vector)
    )


def _by_row(matrices: Matrices, function: Callable[[Tensor], Tensor]) -> Tensor:
    if not isinstance(matrices, Blocks):
        return function(matrices)
    values, index = function(matrices.values).contiguous(), matrices.index
    return values.index_select(0, index.flatten()).unflatten(0, index.shape)


def _times_one(matrix: Tensor, vectors: Tensor) -> Tensor:
    entries = linalg.diagonal(matrix)
    if torch.count_nonzero(matrix) == torch.count_nonzero(entries):
        return vectors * entries.contiguous()
    return vectors @ matrix.mT
