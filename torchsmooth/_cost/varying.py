"""Gaussian noise whose covariance is a function of the state, and its term for measurements."""

import dataclasses
import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .._solvers.linalg import diagonal, identity, symmetric, times
from . import derivatives
from .observation import Observation
from .penalty import Penalty, normal_like


class Root(NamedTuple):
    """Standard deviations (N, n), or Cholesky factors (N, n, n); NaN unless positive definite."""

    values: Tensor

    def whiten(self, error: Tensor) -> Tensor:
        if self.values.ndim == 2:
            return error / self.values
        return torch.linalg.solve_triangular(self.values, error[..., None], upper=False)[..., 0]

    def colour(self, white: Tensor) -> Tensor:
        return white * self.values if self.values.ndim == 2 else times(self.values, white)

    def log_pivots(self) -> Tensor:
        """(N, n), whose sum is half the log-determinant."""
        return (self.values if self.values.ndim == 2 else diagonal(self.values)).log()

    def matrix(self) -> Tensor:
        return torch.diag_embed(self.values) if self.values.ndim == 2 else self.values


def root_at(
    function: CapturedFunction, x: Tensor, inputs: Tensor, size: int, missing: Tensor | None = None
) -> Root:
    """At unpacked states (N, ...). Components that are `missing` (N, size) get a unit variance."""
    cov = function(x, inputs)
    if cov.ndim < 3:
        cov = cov.reshape(len(x), function.output.numel()).expand(-1, size)
        return Root((cov if missing is None else torch.where(missing, 1, cov)).sqrt())
    if missing is not None:
        cov = torch.where(missing.unsqueeze(-1) | missing.unsqueeze(-2), identity(cov), cov)
    root, failure = torch.linalg.cholesky_ex(symmetric(cov))
    return Root(torch.where(failure[:, None, None] == 0, root, torch.nan))


@dataclasses.dataclass(frozen=True)
class VaryingGaussian(Penalty):
    """Its residual (N, 2m) is the whitened error, and then the logarithms of the root's pivots.

    Gauss-Newton gives those a unit weight too, or a step could shrink the noise without limit.
    """

    covariance: CapturedFunction

    def root(self, x: Tensor, inputs: Tensor, missing: Tensor | None = None) -> Root:
        return root_at(self.covariance, x, inputs, self.space.size, missing)

    def loss(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        whitened, logs = residual.chunk(2, -1)
        return torch.cat([whitened.square() / 2, logs], -1)

    def weight(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return torch.ones_like(residual)

    def slope(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        whitened, logs = residual.chunk(2, -1)
        return torch.cat([whitened, torch.ones_like(logs)], -1)

    def magnitudes(self, residual: Tensor, y: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
        logs = residual.chunk(2, -1)[1]
        sizes = torch.cat([self.magnitude(y) * (-logs).exp(), torch.ones_like(logs)], -1)
        return sizes, self.loss(residual, y, numbers).abs()

    def log_normaliser(self, y: Tensor, numbers: Tensor) -> Tensor:
        return ~y.isnan() * y.new_full((), math.log(2 * math.pi) / 2)

    def sample(self, z: Tensor, numbers: Tensor, generator: torch.Generator | None) -> Tensor:
        """With unit variances, since it does not know the state; see `Observation.sample`."""
        return z + normal_like(z, generator)

    @property
    def functions(self) -> tuple[CapturedFunction, ...]:
        return (self.covariance,)

    def replacing(self, tensors: Iterator[Tensor]) -> Penalty:
        return dataclasses.replace(self, covariance=self.covariance.replacing(tensors))

    def without_functions(self) -> Penalty:
        gone: Any = None
        return dataclasses.replace(self, covariance=gone)


@dataclasses.dataclass(frozen=True)
class VaryingObservation(Observation):
    """Measurements under a `VaryingGaussian`."""

    penalty: VaryingGaussian

    def residual_function(self, inputs: Tensor, y: Tensor, numbers: Tensor) -> derivatives.Rowwise:
        def residual(x: Tensor) -> Tensor:
            root = self.penalty.root(x, inputs, y.isnan())
            error = self.penalty.difference(self._observe(x, inputs), y)
            return torch.cat([root.whiten(error), root.log_pivots()], -1)

        return residual

    def draw_noise(
        self, x: Tensor, inputs: Tensor, z: Tensor, numbers: Tensor, generator: Any
    ) -> Tensor:
        white = self.penalty.sample(z, numbers, generator) - z
        return z + self.penalty.root(self.unpack(x), inputs).colour(white)

    @property
    def computation(self) -> Hashable:
        functions = (function.computation for function in self.functions)
        return *functions, self.penalty.space, self.states

    def _masked(self, jacobian: Tensor, y: Tensor) -> Tensor:
        return super()._masked(jacobian, torch.cat([y, y], -1))
