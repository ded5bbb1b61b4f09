"""Take a problem's `Conditions` into its dynamics, after which any sweep can solve it.

Letters are those of `Quadratic` and `Conditions`. Before its conditions, dx[k] is Gaussian around
z = F dx[k-1] - e with covariance Q. Conditioning on them is one Kalman update, with the innovation
C z + r and its covariance V = C Q C' + D. That changes F, e and L of row k, and leaves the
innovation's cost on row k - 1. D is never inverted, so it may be zero; V must be regular.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import identity, semidefinite_root, times
from .quadratic import Conditions, Minimiser, Quadratic, Solver


class _Innovation(NamedTuple):
    """V^-1/2 (C z + r) = slope dx[k-1] + offset."""

    whitening: Tensor  # V^-1/2 (B, T, c, c); NaN where V is singular
    slope: Tensor  # (B, T, c, d)
    offset: Tensor  # (B, T, c)
    reach: Tensor  # V^-1/2 C Q (B, T, c, d)


def without_conditions(problem: Quadratic) -> Quadratic:
    """A problem with the same minimiser and the same covariances, and no conditions."""
    if problem.conditions is None:
        return problem
    plain = problem._replace(conditions=None)
    return _conditioned(plain, problem.conditions, _innovation(plain, problem.conditions))


def solve(solver: Solver, problem: Quadratic) -> Minimiser:
    """`solver.solve` for a problem that may have conditions, with their multipliers."""
    conditions = problem.conditions
    if conditions is None:
        return solver.solve(problem)
    plain = problem._replace(conditions=None)
    innovation = _innovation(plain, conditions)
    found = solver.solve(_conditioned(plain, conditions, innovation))
    missed = times(innovation.slope, found.change.roll(1, 1)) + innovation.offset
    multiplier = times(innovation.whitening.mT, missed + times(innovation.reach, found.costate))
    costate = found.costate - times(conditions.jacobian.mT, multiplier)
    regular = innovation.whitening.isfinite().flatten(1).all(1)
    return Minimiser(found.change, costate, found.definite & regular, multiplier)


def _innovation(problem: Quadratic, conditions: Conditions) -> _Innovation:
    F, L, e, _, _ = problem.arrays()
    C, r, D = conditions
    CL = C @ L
    root, failure = torch.linalg.cholesky_ex(CL @ CL.mT + torch.diag_embed(D))
    whitening = torch.linalg.solve_triangular(root, identity(root), upper=False)
    whitening = whitening.masked_fill(failure[..., None, None] != 0, torch.nan)
    offset = times(whitening, r - times(C, e))
    return _Innovation(whitening, whitening @ C @ F, offset, whitening @ CL @ L.mT)


def _conditioned(problem: Quadratic, conditions: Conditions, innovation: _Innovation) -> Quadratic:
    F, L, e, W, g = problem.arrays()
    whitening, slope, offset, reach = innovation
    gain = reach.mT @ whitening
    kept = L - gain @ conditions.jacobian @ L
    cov = kept @ kept.mT + gain * conditions.variance.unsqueeze(-2) @ gain.mT  # Joseph's form
    # F[0] is zero, so the rolls bring nothing to the last row.
    return Quadratic(
        F - reach.mT @ slope,
        semidefinite_root(cov),
        e + times(reach.mT, offset),
        W + (slope.mT @ slope).roll(-1, 1),
        g + times(slope.mT, offset).roll(-1, 1),
        constrained=True,
    )
