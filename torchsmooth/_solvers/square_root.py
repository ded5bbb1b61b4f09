"""Kalman updates of a covariance's root, one scalar measurement at a time, in float64.

A root (N, d, w) has any number of columns. They are only ever turned about their largest entry, so
a column of 1e-20 keeps its digits beside one of 1. Nothing is divided by a measurement's noise,
which may be zero. A `flat` root stands for the directions whose variance is infinite.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .conditions import CANCELLED


class Update(NamedTuple):
    """What m independent measurements do to N states, whatever their values are."""

    root: Tensor
    flat: Tensor | None
    steps: list[tuple[int, Tensor, Tensor]]  # a measurement, its Jacobian and its gain (N, d)
    deviation: Tensor  # (N, m): of each, given the earlier ones; over infinity's where `diffuse`
    diffuse: Tensor  # (N, m): those that have closed a flat direction

    def correct(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The change (N, d) of the mean, and what is left of `residual` (N, m) at each's turn."""
        change, left = residual.new_zeros(self.root.shape[:2]), residual.clone()
        for j, jacobian, gain in self.steps:
            own = left[:, j, None].sub_((jacobian * change).sum(1, keepdim=True))
            change.addcmul_(gain, own)
        return change, left


def condition(
    root: Tensor, flat: Tensor | None, jacobian: Tensor, noise: Tensor, which: Sequence[int]
) -> Update:
    """Take in the measurements `which`, of a `jacobian` (N, m, d) and deviations `noise` (N, m).

    One that is missing has a Jacobian of zero.
    """
    deviation, diffuse, steps = noise.clone(), torch.zeros_like(noise, dtype=torch.bool), []
    for j in which:
        row, own = jacobian[:, j, None], noise[:, j, None, None]
        before, seen = root, product(row, root)
        root, gain, total = _observe(root, seen, own)
        if flat is not None and (reach := product(row, flat)).any():
            # The measurement is solved for that direction, which inherits all its errors.
            flat, flat_gain, length = _observe(flat, reach, torch.zeros_like(own))
            closes = length != 0
            inherited = _flushed(before - flat_gain * seen, before.abs())
            root = torch.cat([torch.where(closes, inherited, root), flat_gain * own], -1)
            gain, total = torch.where(closes, flat_gain, gain), torch.where(closes, length, total)
            diffuse[:, j] = closes.flatten()
        deviation[:, j] = total.flatten()
        steps.append((j, row[:, 0], gain[..., 0]))
    return Update(root, flat, steps, deviation, diffuse)


def log_density(left: Tensor, deviation: Tensor, diffuse: Tensor) -> Tensor:
    """Of each measurement of an `Update`. An exact one of what is known already has none."""
    square = torch.where(diffuse, 0, left / deviation).square()
    return torch.where(deviation == 0, 0, -deviation.log() - (square + math.log(2 * math.pi)) / 2)


def narrowed(root: Tensor) -> Tensor:
    """A root of the same covariance with one to d columns."""
    used = root.any(1).any(0)
    root = root[..., used] if used.any() else root[..., :1]
    if root.shape[2] <= root.shape[1]:
        return root
    columns, exactly = [], root.new_zeros(())
    for _ in range(root.shape[1]):
        largest = root.abs().amax(2, keepdim=True).argmax(1, keepdim=True)
        root, gain, length = _observe(root, root.take_along_dim(largest, 1), exactly)
        columns.append(gain * length)
    return torch.cat(columns, -1)


def with_infinities(cov: Tensor, flat: Tensor) -> Tensor:
    """The limit of `cov` (..., n, n) plus a growing multiple of `flat` (..., n, w) squared."""
    size = flat.abs().amax(-1, keepdim=True)
    flat = flat / torch.where(size > 0, size, 1)
    share = product(flat, flat.mT)
    return torch.where(share == 0, cov, share * torch.inf)


def product(left: Tensor, right: Tensor) -> Tensor:
    """Of matrices, with zero for each sum that cancels to rounding error."""
    return _flushed(left @ right, left.abs() @ right.abs())


def _flushed(total: Tensor, terms: Tensor) -> Tensor:
    """Zeros say what is known exactly and what is still flat, so rounding must not fill them."""
    return total.masked_fill_(total.abs() < terms.mul_(CANCELLED), 0)


def _observe(root: Tensor, seen: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The new root, the gain (N, d, 1) and the innovation's deviation (N, 1, 1).

    `seen` (N, 1, w) is the Jacobian times the root. A reflection gathers it in one column, and that
    alone shrinks: to zero, if the deviation `noise` is.
    """
    size, place = seen.abs().max(-1, keepdim=True)
    scaled = seen / size.masked_fill(size == 0, 1)  # a square could underflow
    norm = torch.linalg.vector_norm(scaled, dim=-1, keepdim=True).clamp_min_(1)
    unit, length = scaled / norm, size * norm
    normal = unit.scatter_add(-1, place, scaled.gather(-1, place))
    column, mirror = product(root, torch.cat([unit, normal], 1).mT).split(1, -1)
    rest = _flushed(torch.addcmul(root, mirror, scaled / (norm + 1), value=-1), root.abs())
    total = torch.hypot(length, noise)
    divisor = total.masked_fill(total == 0, 1)
    column = column / divisor
    return torch.where(normal.abs() > 1, column * noise, rest), column * (length / divisor), total
