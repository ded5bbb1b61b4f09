"""The Jacobian of one layer's output, and the sums over its entries that make a Hessian."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

Factor = Tensor | float  # (N or 1, n), or one number for all


class Slope(NamedTuple):
    """The derivatives of a flat value (N, n) by the d components of the state: `base * scale`.

    Elementwise operations change the scale alone, which costs d times less. `base` has one row
    where all rows share it, as they do up to the first layer that follows an activation.
    """

    base: Tensor  # (N or 1, d, n)
    scale: Factor = 1.0

    def dense(self) -> Tensor:
        """(N or 1, d, n)."""
        return product(self.base, _by_component(self.scale))

    def scaled(self, factor: Factor) -> Slope:
        return Slope(self.base, product(self.scale, factor))

    def plus(self, other: Slope) -> Slope:
        if other.base is self.base:
            return Slope(self.base, self.scale + other.scale)
        if isinstance(other.scale, Tensor):
            return Slope(torch.addcmul(self.dense(), other.base, other.scale.unsqueeze(1)))
        return Slope(torch.add(self.dense(), other.base, alpha=other.scale))

    def pull(self, weights: Tensor) -> Tensor:
        """(N, d): the gradient of `weights` (N, n) . value."""
        weights = product(weights, self.scale)
        if self.base.shape[0] == 1:
            return weights @ self.base[0].T
        return torch.bmm(weights.unsqueeze(1), self.base.mT).squeeze(1)

    def push(self, change: Tensor) -> Tensor:
        """(N, n): what a `change` (N, d) of the state does to the value."""
        base = self.base[0] if len(self.base) == 1 else self.base
        return product((change.unsqueeze(1) @ base).squeeze(1), self.scale)

    def gram(self, weights: Tensor) -> Tensor:
        """(N, d, d): J' diag(`weights`) J."""
        return _weighted_product(self.base, self.base, self.bend(self, weights).weights)

    def bend(self, other: Slope, weights: Tensor) -> Bend:
        return Bend(self.base, other.base, product(product(weights, self.scale), other.scale))


class Identity(Slope):
    """The slope of the state itself."""


class Bend(NamedTuple):
    """A share of a Hessian: the symmetric part of `left` diag(`weights`) `right`'."""

    left: Tensor  # (N or 1, d, n)
    right: Tensor
    weights: Tensor  # (N, n)


def total_curvature(bends: Iterable[Bend]) -> Tensor | None:
    """(N, d, d), not yet symmetric. A whole activation, however it is written, is one product."""
    merged: dict[frozenset[int], Bend] = {}
    for bend in bends:
        key = frozenset((id(bend.left), id(bend.right)))
        weights = merged[key].weights + bend.weights if key in merged else bend.weights
        merged[key] = bend._replace(weights=weights)
    total = None
    for bend in merged.values():
        share = _weighted_product(*bend)
        total = share if total is None else total + share
    return total


def product(a: Factor, b: Factor) -> Tensor:
    """a * b, which is free if one of them is the number 1."""
    if not isinstance(b, Tensor) and b == 1:
        return a  # type: ignore[return-value]
    return b if not isinstance(a, Tensor) and a == 1 else a * b  # type: ignore[return-value]


def _weighted_product(left: Tensor, right: Tensor, weights: Tensor) -> Tensor:
    size = left.shape[1]
    if (
        left.shape[0] == right.shape[0] == 1 and weights.shape[0] >= size
    ):  # one product serves all rows
        outer = (left[0].unsqueeze(1) * right[0]).flatten(0, 1)
        return (weights @ outer.T).unflatten(1, (size, size))
    return (left * weights.unsqueeze(1)) @ (right[0].T if right.shape[0] == 1 else right.mT)


def _by_component(factor: Factor) -> Factor:
    return factor.unsqueeze(1) if isinstance(factor, Tensor) else factor
