"""Gaussian measurements that are exact, or too precise to be written as a cost.

Their share of the Lagrangian is dual . r - dual' D dual / 2, with the misfit r, its variances D and
a multiplier for each. That is r' D^-1 r / 2 where it is stationary, and D may be zero.
"""

import dataclasses
import math

import torch
from torch import Tensor

from .._solvers.linalg import diagonal, identity, rounding, times
from . import derivatives
from .gaussian import Gaussian
from .observation import Observation
from .problem import Problem
from .term import Share


class _Uncorrelated(Gaussian):
    """The residual is not whitened, only made independent. See `in_dual_form` for the numbers."""

    def residual(self, z: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        difference = self.difference(z, y)
        return difference if numbers.shape[1] == 1 else times(numbers[:, 1:], difference)

    def log_normaliser(self, y: Tensor, numbers: Tensor) -> Tensor:
        """The variances are in the determinant of the sweep."""
        return ~y.isnan() * y.new_full((), math.log(2 * math.pi) / 2)


@dataclasses.dataclass(frozen=True)
class ExactObservation(Observation):
    """Beside those of any `Share` it gives, and with `dual` (N, m) reads:

    misfit     (N, m)     r - D dual, which vanishes at the solution
    condition  (N, m, d)  the Jacobian of r
    """

    def cost(  # type: ignore[override]
        self, x: Tensor, inputs: Tensor, y: Tensor, noise_numbers: Tensor, dual: Tensor
    ) -> Share:
        return _priced(self.residual_function(inputs, y, noise_numbers)(x), noise_numbers, dual)

    def lagrangian(  # type: ignore[override]
        self, x: Tensor, inputs: Tensor, y: Tensor, noise_numbers: Tensor, dual: Tensor
    ) -> Share:
        function = self.residual_function(inputs, y, noise_numbers)
        residual, gradient = derivatives.pull_back(function, x, dual)
        return _priced(residual, noise_numbers, dual) | {"gradient": gradient}

    def gauss_newton(  # type: ignore[override]
        self, x: Tensor, inputs: Tensor, y: Tensor, noise_numbers: Tensor, dual: Tensor
    ) -> Share:
        residual, jacobian = self._linearised(x, inputs, y, noise_numbers)
        return _priced(residual, noise_numbers, dual) | {
            "condition": jacobian,
            "gradient": times(jacobian.mT, dual),
            "curvature": x.new_zeros(*x.shape, x.shape[1]),
        }

    def newton(  # type: ignore[override]
        self, x: Tensor, inputs: Tensor, y: Tensor, noise_numbers: Tensor, dual: Tensor
    ) -> Share:
        function = self.residual_function(inputs, y, noise_numbers)
        _, pull = derivatives.vjp(lambda x: derivatives.pull_back(function, x, dual)[1], x)
        share = self.gauss_newton(x, inputs, y, noise_numbers, dual)
        return share | {"curvature": derivatives.pull_basis(pull, x)[0]}


def _priced(residual: Tensor, numbers: Tensor, dual: Tensor) -> Share:
    noise = numbers[:, 0] * dual
    return {"loss": (dual * (residual - noise / 2)).sum(-1), "misfit": residual - noise}


def in_dual_form(problem: Problem) -> Problem:
    """The problem with an `ExactObservation`; differentiable.

    Its numbers (B or 1, T or 1, n, m) start with D. If components are correlated, the m rows of the
    unit triangular matrix that makes them independent follow.
    """
    cov, missing = problem.observation_cov(), problem.y.isnan()
    if cov.ndim == 3:
        numbers = cov.unsqueeze(2)
    else:
        if not torch.equal(missing.any(-1), missing.all(-1)):
            cov = torch.where(missing.unsqueeze(-1) | missing.unsqueeze(-2), identity(cov), cov)
        variances, mixing = decorrelate(cov)
        numbers = torch.cat([variances.unsqueeze(2), mixing], 2)
    term = ExactObservation(
        problem.terms.observation.function, _Uncorrelated(problem.penalty.space)
    )
    terms = problem.terms._replace(observation=term)
    return problem.replace(terms=terms, noise_numbers=numbers, singular_noise=None)


def decorrelate(cov: Tensor) -> tuple[Tensor, Tensor]:
    """D (..., m) and a unit lower-triangular A with A cov A' = diag(D), for a semi-definite cov."""
    size = cov.shape[-1]
    least = 4 * rounding(size, cov.dtype) * diagonal(cov).detach()
    index, mixing, variances = torch.arange(size, device=cov.device), identity(cov), []
    for j in range(size):
        pivot = cov[..., j, j, None]
        kept = pivot > least[..., j, None]
        share = torch.where(kept & (index > j), cov[..., j], 0) / torch.where(kept, pivot, 1)
        cov, mixing = (x - share.unsqueeze(-1) * x[..., j, None, :] for x in (cov, mixing))
        variances.append(torch.where(kept, pivot, pivot - pivot.detach()))
    return torch.cat(variances, -1), mixing
