"""The extended Kalman filter's means, one row after the other, as a start for networks.

The windowed filter linearises each row five to ten times, which a network cannot afford.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._cost.problem import Problem
from .._cost.rows import Rows
from .._cost.term import Share, Term
from .._cost.terms import Evaluate
from .._solvers.linalg import diagonal, identity, rounding

_STATES = "x", "previous"


def stepwise_filter(problem: Problem, evaluate: Evaluate) -> Tensor:
    """(B, T, d): zero in padded rows, and NaN from where a filter breaks down."""
    count, steps, size = problem.shape
    seen = ~problem.y.isnan().all(-1)
    move = _by_row(problem, evaluate, problem.terms.transition, problem.live)
    observe = _by_row(problem, evaluate, problem.terms.observation, seen)
    noise = (problem.process_root @ problem.process_root.mT).expand(-1, steps, -1, -1).unbind(1)
    mean = problem.prior_mean[:, 0].expand(count, size)
    root, eye, means = problem.prior_root[:, 0].expand(count, size, size), identity(mean), []
    for k, is_seen in enumerate(seen.any(0).tolist()):
        if k:
            link = move(k, mean)
            mean, carried = (
                problem.space.inside(link["prediction"]),
                torch.bmm(link["jacobian"], root),
            )
            root = _root(torch.baddbmm(noise[k], carried, carried.mT))
        if is_seen:
            data, upper = observe(k, mean), root.mT
            information = torch.baddbmm(eye, upper, torch.bmm(data["curvature"], root))
            factor = torch.linalg.cholesky_ex(information)[0]
            upper = torch.linalg.solve_triangular(factor, upper, upper=False)
            root = upper.mT
            pull = torch.bmm(root, torch.bmm(upper, data["gradient"].unsqueeze(-1)))
            mean = problem.space.plus(mean, -pull.squeeze(-1))
        means.append(mean)
    return torch.where(problem.live.unsqueeze(-1), torch.stack(means, 1), 0)


def _by_row(
    problem: Problem, evaluate: Evaluate, term: Term, mask: Tensor
) -> Callable[[int, Tensor], Share]:
    """From k and the states (B, d), to the term's share: zero for items outside `mask` (B, T)."""
    whole, names = mask.all(0).tolist(), term.reads("for_filter")
    columns = {name: getattr(problem, name).unbind(1) for name in names if name not in _STATES}

    def share(k: int, mean: Tensor) -> Share:
        arrays = [
            mean if name in _STATES else columns[name][k % len(columns[name])] for name in names
        ]
        if whole[k]:
            return evaluate(term, "for_filter", arrays)
        rows = Rows(mask[:, k : k + 1])
        found = evaluate(term, "for_filter", [rows.gather(x.unsqueeze(1)) for x in arrays])
        return {name: rows.scatter(value)[:, 0] for name, value in found.items()}

    return share


def _root(cov: Tensor) -> Tensor:
    """A singular covariance is widened by its rounding error, which a start can bear."""
    widened = diagonal(cov).mul_(1 + 8 * rounding(cov.shape[-1], cov.dtype))
    widened.add_(torch.finfo(cov.dtype).tiny ** 0.5)
    return torch.linalg.cholesky_ex(cov)[0]
