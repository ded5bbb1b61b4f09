"""The extended Kalman filter, without a fused kernel.

A model call for each step would cost far more than the whole solve. So the
filter runs in windows: linearise all rows of a window at once around a guess, run the linear
filter, and repeat until the means stay put. The fixed point is the extended filter itself, and each
pass makes at least one more row exact. Every item has its own window.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._cost.problem import Problem
from .._solvers.linalg import diagonal, semidefinite_root

_FIRST_WIDTH = 64
_FIRST_ROUGH_WIDTH = 128
# The share of the tolerance at which a rough row settles before its round is over. Errors add up
# from window to window, and with all of it a long track starts in the wrong basin more often.
_EARLY = 0.3

# From a problem and a guess (B, T, d), to the filtered change of that guess and its covariances.
LinearFilter = Callable[[Problem, Tensor], tuple[Tensor, Tensor]]


def windowed_filter(
    problem: Problem, linear_filter: LinearFilter, rough: bool
) -> tuple[Tensor, Tensor]:
    """See `Engine.filter`."""
    return _Windows(problem, linear_filter, rough).run()


class _Front(NamedTuple):
    """How far the n unfinished items have come. All but the root are integers (n, 1)."""

    items: Tensor
    lengths: Tensor
    settled: Tensor  # rows before this are final
    guessed: Tensor  # the last row that holds a guess
    width: Tensor  # of the window, in unsettled rows
    goal: Tensor  # a round of passes is to settle the rows before this
    passes: Tensor  # in the present round
    root: Tensor  # (n, 1, d, d): of the covariance in the window's first row


class _Windows:
    """A window starts at the last settled row, which serves as its prior, or else at row 0.

    A round of passes is over when the rows of its first window are calm. The width doubles after a
    quick round, and halves after one that is given up. A rough window also moves on within a round,
    so the pass that confirms some rows is the first over the next ones. An exact one does not,
    since each new prior costs digits.
    """

    def __init__(self, problem: Problem, linear_filter: LinearFilter, rough: bool) -> None:
        count, steps, size = problem.shape
        self.problem, self.linear_filter, self.rough = problem, linear_filter, rough
        self.eps = torch.finfo(problem.y.dtype).eps
        self.tolerance = 1.0 if rough else self.eps**0.6  # in standard deviations
        self.patience = 3 if rough else 8  # the passes of a quick round
        # One spare row takes the writes of the windows' padding.
        self.mean = problem.prior_mean.expand(count, steps + 1, size).clone()
        self.cov = problem.y.new_zeros(count, 0 if rough else steps + 1, size, size)

    def run(self) -> tuple[Tensor, Tensor]:
        (count, _, size), lengths = self.problem.shape, self.problem.lengths
        items, zero = torch.arange(count, device=lengths.device)[:, None], torch.zeros_like(lengths)
        width = zero + (_FIRST_ROUGH_WIDTH if self.rough else _FIRST_WIDTH)
        root = self.problem.prior_root.expand(count, 1, size, size)
        front = _Front(items, lengths, zero, zero, width, width, zero, root)
        while len(going := (front.settled < front.lengths).nonzero()[:, 0]):
            if len(going) < len(front.items):
                front = _Front(*(part[going] for part in front))
            front = self._pass(front)
        live = self.problem.live.unsqueeze(-1)
        return torch.where(live, self.mean[:, :-1], 0), self.cov[:, :-1]

    def _pass(self, front: _Front) -> _Front:
        items, settled, spare = front.items, front.settled, self.mean.shape[1] - 1
        begin = (settled - 1).clamp_min(0)
        end = torch.minimum(settled + front.width, front.lengths)
        spans = end - begin
        rows = begin + torch.arange(int(spans.max()), device=items.device)
        pending = (rows >= settled) & (rows < end)
        # Rows without a guess take the last one there is.
        guess = _at(self.mean, items, torch.minimum(rows, front.guessed))
        change, cov = self.linear_filter(self._cut(front, rows, pending, spans, guess), guess)

        mean = self.problem.space.plus(guess, change)
        if self.problem.space.bounds:  # a row that presses on one stays put too
            change = self.problem.space.minus(mean, guess)
        allowed = (self.tolerance * diagonal(cov).sqrt()).add_(mean.abs(), alpha=16 * self.eps)
        exact = rows <= (settled if self.rough else settled + front.passes)
        finite, size = mean.isfinite().all(-1), change.abs()

        def calm_before(limit: Tensor) -> Tensor:
            calm = ((size <= limit).all(-1) | exact) & finite
            return torch.where(pending & ~calm, rows, end).amin(1, keepdim=True)

        good = calm_before(allowed)
        early = calm_before(_EARLY * allowed) if self.rough else settled
        written = items, torch.where(pending, rows, spare)
        self.mean[written] = torch.where(finite.unsqueeze(-1), mean, guess)
        if not self.rough:
            self.cov[written] = cov
        moved = self._moved(front, early, good, end)
        last = (moved.settled - 1 - begin).clamp_min(0)[..., None, None].expand_as(front.root)
        moving = (moved.settled > settled)[..., None, None]
        root = torch.where(moving, _root(cov.gather(1, last)), front.root)
        return self._without_broken(moved._replace(root=root), good == settled)

    def _cut(
        self, front: _Front, rows: Tensor, pending: Tensor, lengths: Tensor, guess: Tensor
    ) -> Problem:
        window = self.problem.window(front.items[:, 0], rows.clamp_max(self.problem.shape[1] - 1))
        return window.replace(
            y=torch.where(pending.unsqueeze(-1), window.y, torch.nan),
            lengths=lengths,
            prior_mean=torch.where(pending[:, :1, None], window.prior_mean, guess[:, :1]),
            prior_root=front.root,
            constrained=True,
        )

    def _moved(self, front: _Front, early: Tensor, good: Tensor, end: Tensor) -> _Front:
        """After a pass to `end`: rows before `good` are calm, and those before `early` final."""
        passes = front.passes + 1
        reached = good >= torch.minimum(front.goal, end)
        tired = ~reached & (passes >= self.patience + 2)
        over = reached | tired
        settled = torch.where(over, torch.minimum(good, front.goal).maximum(early), early)
        settled = torch.where(good == front.lengths, good, settled)
        width = torch.where(reached & (passes <= self.patience), 2 * front.width, front.width)
        width = torch.where(tired, (width // 2).clamp_min(2), width)
        return front._replace(
            settled=settled,
            guessed=torch.where(tired, good, end) - 1,  # guesses that have run wild are dropped
            width=width,
            goal=torch.where(over, settled + width, front.goal),
            passes=passes.masked_fill(over, 0),
        )

    def _without_broken(self, front: _Front, broken: Tensor) -> _Front:
        """The first unsettled row is exact, so if that is not finite the filter has broken down."""
        if not broken.any():
            return front
        items, rows = front.items[:, 0], torch.arange(self.mean.shape[1], device=broken.device)
        lost = broken & (rows >= front.settled)
        self.mean[items] = self.mean[items].masked_fill(lost.unsqueeze(-1), torch.nan)
        return front._replace(settled=torch.where(broken, front.lengths, front.settled))


def _at(values: Tensor, items: Tensor, rows: Tensor) -> Tensor:
    """`values[items, rows]`, which would copy each row entry by entry."""
    places = rows.add(items, alpha=values.shape[1])
    return values.flatten(0, 1).index_select(0, places.flatten()).unflatten(0, places.shape)


def _root(cov: Tensor) -> Tensor:
    """Lower triangular. Only a singular covariance needs the many operations of the second way."""
    root, failure = torch.linalg.cholesky_ex(cov)
    if not failure.any():
        return root
    return torch.where((failure == 0)[..., None, None], root, semidefinite_root(cov, 0.0))
