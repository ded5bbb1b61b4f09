"""The extended Kalman filter of a batch, with each item's rows on the filter that they need.

An `Engine`'s filter is fast, but it holds covariances and inverts the measurements' noise. So the
`exact_filter` takes an item up to its last row that is exact, flat or too precise for that, and
hands over there. Which rows are too precise shows in the predictions of a first run.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._cost.gaussian import CorrelatedGaussian
from .._cost.problem import Problem
from .._solvers.linalg import diagonal, identity, semidefinite_root
from .exact_filter import Stepped, exact_filter
from .route import choose_route
from .slopes import Slopes, without_known
from .tiers import filter_in_tiers, in_float64

_MOST_RATIO = 1e8  # of predicted to measurement variance: a covariance loses as many digits
_OWN = 1e-4  # the share of each deviation that must be its own, for a noise to count as regular


class Predictions(NamedTuple):
    """Each state given the rows before it, and the observation function there."""

    known: Tensor  # (B, T): the rows that are live, and before which nothing has broken down
    mean: Tensor  # (B, T, d)
    cov: Tensor  # (B, T, d, d), without any infinite part
    observation: Slopes  # filled in the rows with a measurement


class FilterRun(NamedTuple):
    """All in float64, and on the CPU if the data's device has none."""

    problem: Problem
    mean: Tensor  # (B, T, d); NaN from where a filter breaks down
    cov: Tensor  # (B, T, d, d), without any infinite part
    predictions: Predictions
    stepped: list[tuple[Tensor, Stepped]]  # with their items; a later one replaces an earlier


def run_filter(problem: Problem, dtype: torch.dtype) -> FilterRun:
    """For Gaussian noises. `dtype` is the one that the data were rounded to."""
    wide, stepped = in_float64(problem), list[tuple[Tensor, Stepped]]()
    until = _last(_exact_rows(wide))
    pending = (until >= 0) | bool(problem.flat)
    if not pending.any():
        mean, cov = _fast(problem)
    else:
        mean, cov = wide.y.new_zeros(wide.shape), wide.y.new_zeros(*wide.shape, wide.shape[2])
        if len(items := (~pending).nonzero()[:, 0]):
            mean[items], cov[items] = _fast(problem.select(items.to(problem.y.device)))
    done, is_first = torch.full_like(until, -1), True
    while True:
        if len(items := pending.nonzero()[:, 0]):
            own = wide.select(items)
            head = exact_filter(own, until[items], dtype)
            mean[items], cov[items] = _continued(own, head, problem)
            stepped.append((items, head))
            done[items] = head.last
        predictions = _predict(wide, mean, cov)
        until = _last(_precise_rows(wide, predictions))
        if not (pending := until > done).any():
            return FilterRun(wide, mean, cov, predictions, stepped)
        if not is_first:  # lost digits have hidden some such rows, and may hide more
            until = wide.lengths[:, 0] - 1
        is_first = False


def _fast(problem: Problem) -> tuple[Tensor, Tensor]:
    """For rows in which any stand-in for a singular noise is not used."""
    regular = problem.replace(singular_noise=None)
    return filter_in_tiers(choose_route(regular, "auto", "auto").engine)


def _continued(problem: Problem, head: Stepped, given: Problem) -> tuple[Tensor, Tensor]:
    """Means and covariances of all rows: the `head`, and the fast filter from its last row on.

    `given` is the whole problem, for code that torch cannot see into, which keeps its dtype.
    """
    (count, steps, size), taken = problem.shape, head.mean.shape[1]
    mean, cov = head.mean.new_zeros(count, steps, size), head.mean.new_zeros(*problem.shape, size)
    mean[:, :taken], cov[:, :taken] = head.mean, head.root @ head.root.mT
    last = head.last[:, None]
    start = torch.arange(count, device=last.device)[:, None], last
    first, spread, lengths = mean[start], cov[start], problem.lengths - last
    is_sound = (first.isfinite() & spread.isfinite().all(-1)).all(-1)
    mean[~is_sound & (torch.arange(steps, device=last.device) > last)] = torch.nan
    if not len(items := (is_sound & (lengths > 1)).nonzero()[:, 0]):
        return mean, cov
    offsets = torch.arange(int(lengths[items].max()), device=last.device)
    rows, is_new = last[items] + offsets, (offsets > 0) & (offsets < lengths[items])
    rest = problem.window(items, rows.clamp_max(steps - 1))
    rest = rest.replace(
        y=torch.where(is_new.unsqueeze(-1), rest.y, torch.nan),
        lengths=lengths[items],
        prior_mean=first[items],
        prior_cov=spread[items],
        prior_root=semidefinite_root(spread[items]),
        constrained=True,
        flat=(),
    )
    if like := [f.output for f in given.terms.functions if f.computation.opaque]:
        rest = rest.to(like[0].dtype).map(lambda x: x.to(like[0].device)).replace(terms=given.terms)
    places = items[:, None].expand_as(rows)[is_new], rows[is_new]
    mean[places], cov[places] = (part[is_new] for part in _fast(rest))
    return mean, cov


def _predict(problem: Problem, mean: Tensor, cov: Tensor) -> Predictions:
    terms, previous, spread = problem.terms, mean.roll(1, 1), cov.roll(1, 1)
    space, moving = problem.space, problem.live & previous.isfinite().all(-1)
    moving[:, 0] = False
    dynamics = Slopes(terms.transition.dynamics, (space, space), previous, problem.inputs).fill(
        moving
    )
    slope, root = without_known(dynamics.jacobian, diagonal(spread) == 0), problem.process_root
    ahead, spread = dynamics.value, (slope @ spread @ slope.mT).add_(root @ root.mT)
    ahead[:, :1], spread[:, :1] = problem.prior_mean, problem.prior_root @ problem.prior_root.mT
    moving[:, 0] = True
    known = moving & ahead.isfinite().all(-1)
    observation = Slopes(
        terms.observation.function, (space, problem.penalty.space), ahead, problem.inputs
    )
    return Predictions(known, ahead, spread, observation.fill(known & ~problem.y.isnan().all(-1)))


def _last(rows: Tensor) -> Tensor:
    """(B,): the last of these rows (B, T), or -1."""
    return torch.where(rows, torch.arange(rows.shape[1], device=rows.device), -1).amax(1)


def _exact_rows(problem: Problem) -> Tensor:
    """(B, T): those with a measurement for which the penalty has only a stand-in noise."""
    if (noise := problem.singular_noise) is None:
        return torch.zeros_like(problem.live)
    exact = noise == 0 if noise.ndim == 3 else diagonal(noise) != diagonal(problem.noise_numbers)
    return (exact & ~problem.y.isnan()).any(-1)


def _precise_rows(problem: Problem, predictions: Predictions) -> Tensor:
    """(B, T): those in which a measurement is so precise that the fast filter loses its digits.

    That does no harm if it is of one component, whose variance is mostly noise of its own.
    """
    if problem.shape[2] == 1:
        return torch.zeros_like(problem.live)
    seen, variance = ~problem.y.isnan(), diagonal(predictions.cov)
    jacobian = predictions.observation.jacobian.nan_to_num(0.0, 0.0, 0.0)
    if isinstance(problem.penalty, CorrelatedGaussian):
        root = torch.linalg.cholesky_ex(problem.noise_numbers)[0]
        whitening = torch.linalg.solve_triangular(root, identity(root), upper=False)
        jacobian = torch.einsum("btij,btjk->btik", whitening, jacobian * seen.unsqueeze(-1))
        weight = torch.ones_like(problem.y)
    else:
        weight = seen * problem.noise_numbers[:, :, 0].square()
    is_mixture, squares = jacobian.count_nonzero(-1) > 1, jacobian.square_()
    precision, mixed = (
        torch.einsum("btm,btmd->btd", own, squares) for own in (weight, weight * is_mixture)
    )
    own = _own_variance(problem.process_root).expand_as(variance).clone()
    own[:, :1] = _own_variance(problem.prior_root)
    ratio = variance * torch.maximum(mixed, precision / (1 + precision * own))
    return (ratio > _MOST_RATIO).any(-1) & predictions.known


def _own_variance(root: Tensor) -> Tensor:
    """(..., d): each component's, or zero if measuring it could tell all about another."""
    variance = root.square().sum(-1)
    is_regular = (diagonal(root).square() >= _OWN**2 * variance).all(-1, keepdim=True)
    is_alone = (root @ root.mT).count_nonzero(-1) <= 1
    return variance * (is_regular | is_alone)
