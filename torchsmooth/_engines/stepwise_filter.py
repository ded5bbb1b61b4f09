"""The extended Kalman filter's means, one row after the other, as a start for networks.

The windowed filter linearises each row five to ten times, which a network cannot afford.
"""

import torch
from torch import Tensor

from .._cost.problem import Problem
from .._cost.rows import Rows
from .._cost.term import Share, Term
from .._cost.terms import Evaluate
from .._solvers.linalg import diagonal, identity, rounding


def stepwise_filter(problem: Problem, evaluate: Evaluate) -> Tensor:
    """(B, T, d): zero in padded rows, and NaN from where a filter breaks down."""
    count, steps, size = problem.shape
    transition, observation = problem.terms.transition, problem.terms.observation
    moving, seen = _by_step(problem.live), _by_step(~problem.y.isnan().all(-1))
    noise = (problem.process_root @ problem.process_root.mT).expand(-1, steps, -1, -1)
    mean, root = problem.prior_mean[:, 0].expand(count, -1), problem.prior_root[:, 0]
    eye, means = identity(mean), []

    def linearise(term: Term, rows: Rows, k: int) -> Share:
        """At the mean, with zeros for the items that have no such term in row k."""
        arrays = (
            mean.unsqueeze(1) if name in ("x", "previous") else _row(getattr(problem, name), k)
            for name in term.reads("gauss_newton")
        )
        share = evaluate(term, "gauss_newton", [rows.gather(array) for array in arrays])
        return {name: rows.scatter(value)[:, 0] for name, value in share.items()}

    for k in range(steps):
        if k:
            link = linearise(transition, moving[k], k)
            mean, carried = link["prediction"], link["jacobian"] @ root
            root = _root(torch.baddbmm(noise[:, k], carried, carried.mT))
        if seen[k].count:
            data = linearise(observation, seen[k], k)
            factor = torch.linalg.cholesky_ex(eye + root.mT @ data["curvature"] @ root)[0]
            root = torch.linalg.solve_triangular(factor, root.mT, upper=False).mT
            pull = root @ (root.mT @ data["gradient"].unsqueeze(-1))
            mean = problem.space.plus(mean, -pull.squeeze(-1))
        means.append(mean)
        root = root.expand(count, size, size)
    return torch.where(problem.live.unsqueeze(-1), torch.stack(means, 1), 0)


def _by_step(mask: Tensor) -> list[Rows]:
    """The items of each row of `mask` (B, T), with one wait for a device if none is left out."""
    whole = mask.all(0).tolist()
    return [Rows(mask[:, k : k + 1], everywhere=full) for k, full in enumerate(whole)]


def _row(array: Tensor, k: int) -> Tensor:
    return array if array.shape[1] == 1 else array[:, k : k + 1]


def _root(cov: Tensor) -> Tensor:
    """A singular covariance is widened by its rounding error, which a start can bear."""
    widened = diagonal(cov).mul_(1 + 8 * rounding(cov.shape[-1], cov.dtype))
    widened.add_(torch.finfo(cov.dtype).tiny ** 0.5)
    return torch.linalg.cholesky_ex(cov)[0]
