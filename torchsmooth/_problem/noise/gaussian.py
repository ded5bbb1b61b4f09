"""Gaussian observation noise."""

import math

import torch
from torch import Tensor

from ..._kernels.linalg import diagonal, identity, symmetric, times
from .base import Penalty, normal_like

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Gaussian(Penalty):
    """Independent components; p is (N, 1, m)."""

    def loss(self, residual: Tensor, y: Tensor, p: Tensor) -> Tensor:
        return 0.5 * residual.square()

    def weight(self, residual: Tensor, y: Tensor, p: Tensor) -> Tensor:
        return torch.ones_like(residual)

    def log_normaliser(self, y: Tensor, p: Tensor) -> Tensor:
        return torch.where(y.isnan(), 0, _LOG_ROOT_TWO_PI - p[:, 0].log())

    def expected_loss(self, p: Tensor) -> Tensor:
        return p.new_full((1, 1), 0.5)

    def sample(self, z: Tensor, p: Tensor, generator: torch.Generator | None) -> Tensor:
        return z + normal_like(z, generator) / p[:, 0]

    def covariance(self, p: Tensor) -> Tensor:
        return torch.diag_embed(p[:, 0] ** -2)

    def widened(self, p: Tensor, factor: Tensor) -> Tensor:
        """The numbers for `factor` times the covariance."""
        return p / factor.sqrt()


class CorrelatedGaussian(Gaussian):
    """p (N, m, m) is the covariance. A partly missing row uses the observed components' block."""

    def residual(self, z: Tensor, y: Tensor, p: Tensor) -> Tensor:
        return times(whitening(y, p), self.difference(z, y))

    def magnitudes(self, residual: Tensor, y: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        return times(whitening(y, p).abs(), y.nan_to_num(0.0).abs()), self.loss(residual, y, p)

    def log_normaliser(self, y: Tensor, p: Tensor) -> Tensor:
        return torch.where(y.isnan(), 0, _LOG_ROOT_TWO_PI + diagonal(_root(y, p)).log())

    def sample(self, z: Tensor, p: Tensor, generator: torch.Generator | None) -> Tensor:
        return z + times(torch.linalg.cholesky(p), normal_like(z, generator))

    def covariance(self, p: Tensor) -> Tensor:
        return p

    def widened(self, p: Tensor, factor: Tensor) -> Tensor:
        return p * factor


def bind(cov: Tensor, angles: tuple[int, ...], learned: bool) -> tuple[Gaussian, Tensor]:
    """The penalty and numbers for variances (B, T, m) or matrices (B, T, m, m)."""
    if cov.ndim == 4:
        # A learned matrix that is diagonal today still has a gradient off the diagonal.
        if learned or not torch.equal(cov, torch.diag_embed(diagonal(cov))):
            return CorrelatedGaussian(angles), symmetric(cov)
        cov = diagonal(cov)
    return Gaussian(angles), cov.rsqrt().unsqueeze(2)


def _root(y: Tensor, cov: Tensor) -> Tensor:
    missing = y.isnan()
    block = torch.where(missing.unsqueeze(-1) | missing.unsqueeze(-2), identity(cov), cov)
    return torch.linalg.cholesky_ex(block)[0]


def whitening(y: Tensor, cov: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(_root(y, cov), identity(cov), upper=False)
