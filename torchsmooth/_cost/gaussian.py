"""Gaussian observation noise."""

import math

import torch
from torch import Tensor

from .._solvers.linalg import diagonal, identity, symmetric, times
from .manifold import Manifold
from .penalty import Penalty, normal_like

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Gaussian(Penalty):
    """Independent components, whose numbers are (N, 1, m)."""

    def loss(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return 0.5 * residual.square()

    def weight(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return torch.ones_like(residual)

    second_derivative = weight

    def slope(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return residual

    def log_normaliser(self, y: Tensor, numbers: Tensor) -> Tensor:
        return torch.where(y.isnan(), 0, _LOG_ROOT_TWO_PI - numbers[:, 0].log())

    def expected_loss(self, numbers: Tensor) -> Tensor:
        return numbers.new_full((1, 1), 0.5)

    def sample(self, z: Tensor, numbers: Tensor, generator: torch.Generator | None) -> Tensor:
        return z + normal_like(z, generator) / numbers[:, 0]

    def covariance(self, numbers: Tensor) -> Tensor:
        return torch.diag_embed(numbers[:, 0] ** -2)

    def widened(self, numbers: Tensor, factor: Tensor) -> Tensor:
        """The numbers for `factor` times the covariance."""
        return numbers / factor.sqrt()


class CorrelatedGaussian(Gaussian):
    """p (N, m, m) is the covariance. A partly missing row uses the observed components' block."""

    def residual(self, z: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return times(whitening(y, numbers), self.difference(z, y))

    def magnitudes(self, residual: Tensor, y: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
        return times(whitening(y, numbers).abs(), self.magnitude(y)), self.loss(
            residual, y, numbers
        )

    def log_normaliser(self, y: Tensor, numbers: Tensor) -> Tensor:
        return torch.where(y.isnan(), 0, _LOG_ROOT_TWO_PI + diagonal(_root(y, numbers)).log())

    def sample(self, z: Tensor, numbers: Tensor, generator: torch.Generator | None) -> Tensor:
        return z + times(torch.linalg.cholesky(numbers), normal_like(z, generator))

    def covariance(self, numbers: Tensor) -> Tensor:
        return numbers

    def widened(self, numbers: Tensor, factor: Tensor) -> Tensor:
        return numbers * factor


def bind(cov: Tensor, space: Manifold, learned: bool) -> tuple[Gaussian, Tensor]:
    """The penalty and numbers for variances (B, T, m) or matrices (B, T, m, m)."""
    if cov.ndim == 4:
        # A learned matrix that is diagonal today still has a gradient off the diagonal.
        if learned or not torch.equal(cov, torch.diag_embed(diagonal(cov))):
            return CorrelatedGaussian(space), symmetric(cov)
        cov = diagonal(cov)
    return Gaussian(space), cov.rsqrt().unsqueeze(2)


def bind_singular(cov: Tensor, root: Tensor, space: Manifold) -> tuple[Gaussian, Tensor, Tensor]:
    """`bind` for a regular stand-in, and the true covariance. `root` has its form."""
    if cov.ndim == 3:
        return Gaussian(space), (cov + (root == 0)).rsqrt().unsqueeze(2), cov
    own = diagonal(cov).detach()
    added = torch.where(own > 0, own, 1) * (diagonal(root) == 0)
    return CorrelatedGaussian(space), symmetric(cov) + torch.diag_embed(added), symmetric(cov)


def _root(y: Tensor, cov: Tensor) -> Tensor:
    missing = y.isnan()
    block = torch.where(missing.unsqueeze(-1) | missing.unsqueeze(-2), identity(cov), cov)
    return torch.linalg.cholesky_ex(block)[0]


def whitening(y: Tensor, cov: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(_root(y, cov), identity(cov), upper=False)
