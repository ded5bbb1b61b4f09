"""The cost of a `Likelihood`, for an elementwise law and for one of the row as a whole."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterator
from typing import Any

import torch
from torch import Tensor

from ...._capture.function import CapturedFunction
from ...._cost.derivatives import elementwise_derivative, pull_back
from ...._cost.penalty import Penalty
from .draws import draw_rows
from .rows import RowLaws

_EPS_RATIO = torch.finfo(torch.float64).eps / torch.finfo(torch.float32).eps


@dataclasses.dataclass(frozen=True)
class LikelihoodPenalty(Penalty):
    """The "residual" is z itself. The numbers (N or 1, m + k + p) are a valid y and z for the gaps,
    and the row of inputs if the law takes one.

    With `needs_float64` the density is evaluated in float64 on float32 rows too. Compiled code
    works in float64 anyway, so that is no part of its key.
    """

    computation: Hashable
    discrete: bool
    laws: RowLaws = dataclasses.field(compare=False)
    needs_float64: bool = dataclasses.field(compare=False)

    def residual(self, z: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return torch.where(self._missing(y), self._split(numbers)[1], z)

    def loss(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return -self._evaluate(residual, y, numbers)[:, 0]

    def slope(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return elementwise_derivative(lambda z: self.loss(z, y, numbers), residual)

    def weight(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return self.second_derivative(residual, y, numbers).abs()

    def magnitudes(self, residual: Tensor, y: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
        density, cancelled = self._evaluate(residual, y, numbers).unbind(1)
        if self.discrete:  # the log-mass of a count is a small difference of terms like log(y!)
            count = self._counts(y.nan_to_num(0.0).abs())
            cancelled = torch.maximum(cancelled, count * count.log1p())
        if self._widens(residual):
            cancelled = cancelled * _EPS_RATIO
        return residual.abs(), density.abs() + cancelled

    def log_normaliser(self, y: Tensor, numbers: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def sample(self, z: Tensor, numbers: Tensor, generator: torch.Generator | None) -> Tensor:
        gap, _, inputs = self._split(numbers.expand(len(z), -1))
        return draw_rows(self.laws, z, inputs, gap, generator)

    @property
    def functions(self) -> tuple[CapturedFunction, ...]:
        return (self.laws.log_density,)

    def replacing(self, tensors: Iterator[Tensor]) -> Penalty:
        laws = self.laws._replace(log_density=self.laws.log_density.replacing(tensors))
        return dataclasses.replace(self, laws=laws)

    def without_functions(self) -> Penalty:
        gone: Any = None
        return dataclasses.replace(self, computation=None, laws=gone)

    def _missing(self, y: Tensor) -> Tensor:
        """Shaped as the loss."""
        return y.isnan()

    def _counts(self, y: Tensor) -> Tensor:
        """Shaped as the loss."""
        return y

    def _split(self, numbers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        z, y = self.laws.log_density.example[:2]
        end = len(y) + len(z)
        return numbers[:, : len(y)], numbers[:, len(y) : end], numbers[:, end:]

    def _widens(self, rows: Tensor) -> bool:
        return self.needs_float64 and rows.dtype == torch.float32

    def _evaluate(self, z: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        """(N, 2, m or 1): see `LogDensity`; zero where y is missing."""
        missing, (gap, _, inputs) = self._missing(y), self._split(numbers)
        rows = z, torch.where(missing, gap, y), inputs
        if self._widens(z):
            values = self.laws.log_density(*(x.double() for x in rows)).to(z.dtype)
        else:
            values = self.laws.log_density(*rows)
        return torch.where(missing.unsqueeze(1), 0, values)


class JointPenalty(LikelihoodPenalty):
    """That of a `JointObservation`, with one loss for the row."""

    def loss(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        # An infinite measurement has to fail its item, though it may merely match no class.
        infinite = y.isinf().any(-1, keepdim=True)
        return super().loss(residual, y, numbers) + torch.where(infinite, torch.nan, 0.0)

    def slope(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        ones = torch.ones_like(residual[:, :1])
        return pull_back(lambda z: self.loss(z, y, numbers), residual, ones)[1]

    def _missing(self, y: Tensor) -> Tensor:
        return y[:, :1].isnan()

    def _counts(self, y: Tensor) -> Tensor:
        return y.sum(-1, keepdim=True)
