"""The extended Kalman filter for exact or very precise measurements, and for flat priors.

It goes one row after the other, on roots. That is slow, so each item stops as early as it may.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._capture.function import CapturedFunction
from .._cost.exact_observation import decorrelate
from .._cost.manifold import Manifold
from .._cost.problem import Problem
from .._solvers.linalg import identity, times
from .._solvers.square_root import Update, condition, log_density, narrowed, product
from .affine import is_affine
from .slopes import Slopes, linearise, without_known

_LEAST_MISFIT = 1e-9  # of an exact measurement, beside the size of its numbers, to contradict
_STEADY = 4 * torch.finfo(torch.float64).eps  # the change of a root's entries that is none


class Stepped(NamedTuple):
    """The first K rows of n items. Rows after an item's `last` may hold anything.

    A covariance is the square of its root, plus infinity times that of its flat root.
    """

    last: Tensor  # (n,)
    mean: Tensor  # (n, K, d)
    root: Tensor  # (n, K, d, d)
    flat: Tensor  # (n, K, d, the number of flat components)
    predicted_root: Tensor  # (n, K, d, 2 d): before the row's measurements
    predicted_flat: Tensor
    log_likelihood: Tensor  # (n,), of these rows
    undetermined: Tensor  # (n,): whether some flat direction was never measured
    contradicted: Tensor  # (n,): whether an exact measurement missed what was known

    @property
    def rows(self) -> Tensor:
        """(n, K): those that count."""
        return torch.arange(self.mean.shape[1], device=self.last.device) <= self.last[:, None]

    def places(self, items: Tensor) -> tuple[Tensor, Tensor]:
        """The item and the row of each of `rows`, in a batch where these are the `items` (n,)."""
        own, rows = self.rows.nonzero().unbind(1)
        return items[own], rows


def exact_filter(problem: Problem, until: Tensor, dtype: torch.dtype) -> Stepped:
    """Filter each item to its row `until` (B,), and on for as long as a direction is flat.

    The problem is in float64, and `dtype` is the one that its data were rounded to.
    """
    steps, last = _Steps(problem), until.clamp_min(0)
    goal, rows = int(last.max()), list[tuple[Tensor, ...]]()
    while len(rows) <= goal:
        rows.append(steps.take(len(rows)))
        if steps.flat is not None:
            is_open = steps.flat.flatten(1).any(1) & steps.mean.isfinite().all(1)
            is_open &= len(rows) < problem.lengths[:, 0]
            last = torch.where(is_open, last.clamp_min(len(rows)), last)
            goal, steps.flat = int(last.max()), steps.flat if is_open.any() else None
    mean, left, *roots, deviation, diffuse, reach = (
        torch.stack(column, 1) for column in zip(*rows, strict=True)
    )
    y = problem.y[:, : len(rows)]
    counts = ~y.isnan() & (torch.arange(len(rows), device=y.device) <= last[:, None])[..., None]
    # Rounding errors of earlier rows stay in what is known, though the values may pass zero.
    size = y.nan_to_num(0.0).abs() + times(reach, mean.abs().cummax(1)[0])
    limit = max(_LEAST_MISFIT, torch.finfo(dtype).eps ** 0.6) * size.cummax(1)[0]
    root, flat, predicted_root, predicted_flat = roots
    return Stepped(
        last,
        mean,
        root,
        flat,
        predicted_root,
        predicted_flat,
        torch.where(counts, log_density(left, deviation, diffuse), 0).sum((1, 2)),
        (counts & diffuse).sum((1, 2)) < len(problem.flat),
        (counts & (deviation == 0) & (left.abs() > limit)).flatten(1).any(1),
    )


def independent(noise: Tensor, seen: Tensor) -> tuple[Tensor, Tensor | None]:
    """Deviations (N, m) of independent measurements, and the matrices that mix them if any do.

    `noise` holds variances (N or 1, m) or matrices (N or 1, m, m), of which only the entries that
    are `seen` (N, m) matter.
    """
    mixing = None
    if noise.ndim == 3:
        if not torch.equal(seen.any(1), seen.all(1)):
            noise = torch.where(seen.unsqueeze(1) & seen.unsqueeze(2), noise, identity(noise))
        noise, mixing = decorrelate(noise)
    return torch.where(seen, noise.sqrt(), 1), mixing


class _Function:
    """One of the model's functions, row by row; zero outside the `mask` (B, T).

    Attributes:
        slopes: if it is linear in the state, its values at zero and its Jacobians in all rows.
    """

    def __init__(
        self, function: CapturedFunction, values: Manifold, problem: Problem, mask: Tensor
    ) -> None:
        self._function, self._inputs, self._mask = function, problem.inputs, mask
        self.slopes, self._spaces = None, (problem.space, values)
        if not (problem.space.rotations or values.rotations) and is_affine(function, by_row=True):
            zero = problem.y.new_zeros(()).expand(problem.shape)
            self.slopes = Slopes(function, self._spaces, zero, problem.inputs).fill(mask)

    def __call__(self, k: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value (B, n) and the Jacobian (B or 1, n, d) in row k, at the states (B, d)."""
        if self.slopes is not None:
            jacobian = _row(self.slopes.jacobian, k)
            return (jacobian * x.unsqueeze(1)).sum(2).add_(self.slopes.value[:, k]), jacobian
        wanted, inputs = self._mask[:, k] & x.isfinite().all(1), _row(self._inputs, k)
        if wanted.all():
            return linearise(self._function, self._spaces, x, inputs)
        jacobian = x.new_zeros(len(x), self._spaces[1].size, x.shape[1])
        value = jacobian.sum(2) + 0 * x[:, :1]  # what has broken down stays so
        if wanted.any():
            rows = x[wanted], inputs.expand(len(x), -1)[wanted]
            value[wanted], jacobian[wanted] = linearise(self._function, self._spaces, *rows)
        return value, jacobian


class _Steps:
    """The filter's present state: the `mean` (B, d), a root, and the `flat` root while any is open.

    The roots of a linear model do not depend on the data. Once they stand still, rows that are like
    the one before them only move the mean.
    """

    def __init__(self, problem: Problem) -> None:
        (count, _, size), terms, flat = problem.shape, problem.terms, list(problem.flat)
        self._problem, self._seen = problem, ~problem.y.isnan()
        self._noise, moving = problem.observation_cov(), problem.live.clone()
        moving[:, 0] = False
        self._move = _Function(terms.transition.dynamics, problem.space, problem, moving)
        self._observe = _Function(
            terms.observation.function, problem.penalty.space, problem, self._seen.any(-1)
        )
        self._repeats, self._is_steady = self._repeating_rows(), False
        self.mean = problem.prior_mean[:, 0].expand(count, size)
        self._root = problem.prior_root[:, 0].expand(count, size, size).clone()
        self._root[..., flat] = 0
        self._none_flat = self.mean.new_zeros(count, size, len(flat))
        self.flat = identity(self._root)[:, flat] + self._none_flat if flat else None

    def take(self, k: int) -> tuple[Tensor, ...]:
        """Go on to row k. Returns the mean, what `Update.correct` leaves, and `_next_roots`."""
        problem, mean, slope = self._problem, self.mean, None
        if k:
            mean, slope = self._move(k, mean)
        expected, jacobian = self._observe(k, mean)
        if not (self._is_steady and self._repeats[k]):
            self._update, self._mixing, self._record = self._next_roots(k, slope, jacobian)
        residual = problem.penalty.difference(expected, problem.y[:, k])
        if self._mixing is not None:
            residual = times(self._mixing, residual)
        change, left = self._update.correct(residual)
        self.mean = problem.space.plus(mean, change)
        return self.mean, left, *self._record

    def _next_roots(
        self, k: int, slope: Tensor | None, jacobian: Tensor
    ) -> tuple[Update, Tensor | None, tuple[Tensor, ...]]:
        """Row k's update and mixing, and what is kept of them.

        That is the roots of `Stepped`, the update's `deviation` and `diffuse`, and the size of each
        entry of the Jacobian before any has cancelled.
        """
        before, root, flat, seen = self._root, self._root, self.flat, self._seen[:, k]
        if slope is not None:
            slope = self._usable(slope, self._move, root, flat)
            noise = _row(self._problem.process_root, k).expand(len(root), -1, -1)
            root = torch.cat([product(slope, root), noise], -1)
            flat = None if flat is None else product(slope, flat)
        jacobian = torch.where(seen[..., None], jacobian, 0)
        jacobian = self._usable(jacobian, self._observe, root, flat)
        reach = jacobian.abs()
        deviations, mixing = independent(_row(self._noise, k), seen)
        if mixing is not None:
            jacobian, reach = product(mixing, jacobian), mixing.abs() @ reach
        update = condition(root, flat, jacobian, deviations, seen.any(0).nonzero()[:, 0].tolist())
        self._root, self.flat = narrowed(update.root), update.flat
        self._is_steady = (
            self._repeats[k]
            and flat is None
            and before.shape == self._root.shape
            and not ((self._root - before).abs() > _STEADY * before.abs()).any()
        )
        size = root.shape[1]
        record = (
            pad(self._root, (0, size - self._root.shape[2])),
            self._none_flat if update.flat is None else update.flat,
            pad(root, (0, 2 * size - root.shape[2])),
            self._none_flat if flat is None else flat,
        )
        return update, mixing, (*record, update.deviation, update.diffuse, reach)

    @staticmethod
    def _usable(jacobian: Tensor, source: _Function, root: Tensor, flat: Tensor | None) -> Tensor:
        if source.slopes is not None:
            return jacobian
        uncertain = root.any(2) if flat is None else root.any(2) | flat.any(2)
        return without_known(jacobian, ~uncertain)

    def _repeating_rows(self) -> list[bool]:
        """For each row, whether it does to the roots what the row before does."""
        repeats = torch.zeros_like(self._seen[0, :, 0])
        if self._move.slopes is not None and self._observe.slopes is not None:
            repeats[2:] = True
            jacobians = self._move.slopes.jacobian, self._observe.slopes.jacobian
            for part in (*jacobians, self._problem.process_root, self._noise, self._seen):
                if part.shape[1] > 1:
                    repeats[1:] &= (part[:, 1:] == part[:, :-1]).flatten(2).all(2).all(0)
        return repeats.tolist()


def _row(values: Tensor, k: int) -> Tensor:
    """Row k of (B or 1, T or 1, ...)."""
    return values[:, k if values.shape[1] > 1 else 0]
