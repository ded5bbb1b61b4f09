"""The extended Kalman filter, without a fused kernel.

A model call for each step would cost far more than the whole solve. So the
filter runs in windows: linearise all rows of a window at once around a guess, run the linear
filter, and repeat until the means stay put. The fixed point is the extended filter itself, and each
pass makes at least one more row exact. Every item has its own window.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._cost.problem import Problem
from .._solvers.linalg import diagonal, semidefinite_root

_FIRST_WIDTH = 64

# From a problem and a guess (B, T, d), to the filtered change of that guess and its covariances.
LinearFilter = Callable[[Problem, Tensor], tuple[Tensor, Tensor]]


def windowed_filter(
    problem: Problem, linear_filter: LinearFilter, rough: bool
) -> tuple[Tensor, Tensor]:
    """See `Engine.filter`."""
    return _Windows(problem, linear_filter, rough).run()


class _Windows:
    """A window starts at the last settled row, which serves as its prior, or else at row 0."""

    def __init__(self, problem: Problem, linear_filter: LinearFilter, rough: bool) -> None:
        count, steps, size = problem.shape
        self.problem, self.linear_filter, self.rough = problem, linear_filter, rough
        self.lengths, self.eps = problem.lengths[:, 0], torch.finfo(problem.y.dtype).eps
        self.tolerance = 1.0 if rough else self.eps**0.6  # in standard deviations
        self.patience = 3 if rough else 8  # a window that settles in so many passes is doubled
        # One spare row takes the writes of the windows' padding.
        self.mean = problem.prior_mean.expand(count, steps + 1, size).clone()
        self.cov = problem.y.new_zeros(count, 0 if rough else steps + 1, size, size)
        self.root = problem.prior_root.expand(count, 1, size, size).clone()  # at the window's start
        self.settled = torch.zeros_like(self.lengths)  # rows before this are final
        self.guessed = torch.zeros_like(self.lengths)  # rows before this hold a guess
        self.passes = torch.zeros_like(self.lengths)  # over the present window
        self.width = torch.full_like(self.lengths, _FIRST_WIDTH)

    def run(self) -> tuple[Tensor, Tensor]:
        while len(items := (self.settled < self.lengths).nonzero()[:, 0]):
            self._pass(items)
        live = self.problem.live.unsqueeze(-1)
        return torch.where(live, self.mean[:, :-1], 0), self.cov[:, :-1]

    def _pass(self, items: Tensor) -> None:
        settled, spare = self.settled[items], self.mean.shape[1] - 1
        begin = (settled - 1).clamp_min(0)
        end = torch.minimum(settled + self.width[items], self.lengths[items])
        offsets = torch.arange(int((end - begin).max()), device=items.device)
        rows = begin[:, None] + offsets
        pending = (rows >= settled[:, None]) & (rows < end[:, None])
        # Rows without a guess take the last one there is.
        known = torch.minimum(rows, (self.guessed[items, None] - 1).clamp_min(0))
        guess = self.mean[items[:, None], known]
        window = self._cut(items, rows.clamp_max(spare - 1), pending, end - begin)
        change, cov = self.linear_filter(window, guess)

        mean = self.problem.space.plus(guess, change)
        allowed = self.tolerance * diagonal(cov).sqrt() + 16 * self.eps * mean.abs()
        passes = self.passes[items] + 1
        calm = (change.abs() <= allowed).all(-1) | (rows < (settled + passes)[:, None])
        finite = mean.isfinite().all(-1)
        good = torch.where(pending & ~(calm & finite), rows, end[:, None]).amin(1)
        written = torch.where(pending, rows, spare)
        self.mean[items[:, None], written] = torch.where(finite.unsqueeze(-1), mean, guess)
        if not self.rough:
            self.cov[items[:, None], written] = cov

        whole, tired = good == end, passes >= self.patience + 2
        moving = (whole | tired) & (good > settled)
        last = cov[torch.arange(len(items), device=items.device), (good - 1 - begin).clamp_min(0)]
        root = torch.where(moving[:, None, None], semidefinite_root(last, 0.0), self.root[items, 0])
        self.root[items, 0] = root
        width = self.width[items]
        width = torch.where(whole & (passes <= self.patience), 2 * width, width)
        self.width[items] = torch.where(tired & ~whole, (width // 2).clamp_min(2), width)
        self.guessed[items] = torch.where(moving, good, end)
        self.passes[items] = torch.where(moving, 0, passes)
        self.settled[items] = torch.where(moving, good, settled)
        self._abandon(items[good == settled])

    def _cut(self, items: Tensor, rows: Tensor, pending: Tensor, lengths: Tensor) -> Problem:
        window = self.problem.window(items, rows)
        anchor = self.mean[items, rows[:, 0]].unsqueeze(1)
        fresh = (self.settled[items] == 0)[:, None, None]
        return window.replace(
            y=torch.where(pending.unsqueeze(-1), window.y, torch.nan),
            lengths=lengths.unsqueeze(1),
            prior_mean=torch.where(fresh, window.prior_mean, anchor),
            prior_root=self.root[items],
            constrained=True,
        )

    def _abandon(self, items: Tensor) -> None:
        """The first unsettled row is exact, so if that is not finite the filter has broken down."""
        if len(items):
            rows = torch.arange(self.mean.shape[1], device=items.device)
            lost = rows >= self.settled[items, None]
            self.mean[items] = self.mean[items].masked_fill(lost.unsqueeze(-1), torch.nan)
            self.settled[items] = self.lengths[items]
