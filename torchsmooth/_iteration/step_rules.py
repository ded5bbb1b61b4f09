"""How much of the proposed step to take. A rule moves the active items and sets `run.size`."""

import math

import torch
from torch import Tensor

from .directions import LARGEST_DAMPING
from .run import Merit, Run

_MOST_TRIALS = 60
_TINY_STEP = 1e-3
_MOST_TINY_STEPS = 5  # in a row: the iterate is creeping towards a kink or a pole


class StepRule:
    def __init__(self, run: Run) -> None:
        self.run = run

    def take(self) -> Tensor:
        """Returns the items for which no step is left to try."""
        raise NotImplementedError


class LineSearch(StepRule):
    """Backtrack until the cost falls by a share of what was predicted."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._crawled = run.zeros

    def take(self) -> Tensor:
        run = self.run
        merit, decrease, noise = Merit(run, run.active), run.step.decrease, run.noise
        size, cost, pending, failed = run.ones, run.cost, run.active, run.nobody
        for attempt in range(_MOST_TRIALS):
            gain, trial = merit.gain(size, pending)
            cost = torch.where(pending, trial, cost)
            pending = pending & (gain <= self._least_gain(size, decrease, noise))
            if not pending.any():
                break
            size = self._next_size(attempt, size, gain, pending)
            failed = failed | (pending & (size < _TINY_STEP) & (size * decrease < noise))
            pending = pending & ~failed
        if attempt == 0:  # the usual case, kept short
            run.move(size, cost, run.active)
            run.size, self._crawled = size * run.active, run.zeros
            return run.nobody
        failed = failed | pending
        moved = run.active & ~failed
        run.move(size, cost, moved)
        run.take_costate(failed & decrease.isfinite())
        run.size = size * moved
        self._crawled = (self._crawled + 1) * (size < _TINY_STEP)
        return (failed & ~run.blame_rounding(failed)) | (self._crawled >= _MOST_TINY_STEPS)

    def _least_gain(self, size: Tensor, decrease: Tensor, noise: Tensor) -> Tensor:
        # Where the cost cannot resolve the decrease, trust the derivatives.
        return torch.where(decrease <= noise, -noise, 1e-4 * size * decrease)

    def _next_size(self, attempt: int, size: Tensor, gain: Tensor, pending: Tensor) -> Tensor:
        """The minimum of the parabola through the slope and the trial, within safe bounds."""
        slope = 2 * size * self.run.step.decrease
        shrink = (slope / (slope - gain) / 2).nan_to_num(0.0)
        return torch.where(pending, size * shrink.clamp(0.1, 0.5), size)


class CurvedSearch(LineSearch):
    """If the whole step fails, search along x + size * change + size^2 * bend.

    Small noise on a nonlinear function makes the cost a narrow curved valley, which a straight step
    soon leaves. The bend undoes the error at the end of the step, at the price of a sweep.
    """

    def _next_size(self, attempt: int, size: Tensor, gain: Tensor, pending: Tensor) -> Tensor:
        run = self.run
        if attempt == 0:
            self._items = items = pending.nonzero()[:, 0]
            bend = run.engine.bend(run.point, run.step, pending)
            usable = bend.sum((1, 2), keepdim=True).isfinite()
            self._straight, self._bend = run.step.change[items], torch.where(usable, bend, 0)
            lengths = self._straight.square().sum(1) / self._bend.square().sum(1)
            self._reach = lengths.nan_to_num(0.0).amax(1).sqrt()[:, None, None] / 2
        else:
            size = super()._next_size(attempt, size, gain, pending)
        share = size[self._items, None, None]
        # A bend that outweighs the step in every component is no correction any more.
        share = share * (share <= self._reach)
        run.step.change[self._items] = self._straight + share * self._bend
        return size


class FullStep(LineSearch):
    """Take the whole step, and back off only if it leaves the model's domain."""

    def _least_gain(self, size: Tensor, decrease: Tensor, noise: Tensor) -> Tensor:
        return torch.full_like(size, -math.inf)


class TrustRegion(StepRule):
    """The paper's rule: take all or nothing, and adapt the damping to how well the model did."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        run.damping = run.zeros + 100
        self.growth = run.zeros + 2

    def take(self) -> Tensor:
        run = self.run
        tried, decrease, noise = run.active & run.descends(), run.step.decrease, run.noise
        gain, cost = Merit(run, tried).gain(run.ones, tried)
        unresolved = (decrease <= noise) & (gain > -noise)
        ratio = torch.where(unresolved, 1, gain / decrease.abs())
        accepted = tried & (ratio > 0)
        run.move(run.ones, cost, accepted)
        run.size = run.ones * accepted
        run.blame_rounding(tried & ~accepted)
        factor = torch.where(accepted, (1 - (2 * ratio - 1) ** 3).clamp_min(1 / 3), self.growth)
        run.damping = torch.where(run.active, run.damping * factor, run.damping)
        self.growth = torch.where(run.active & ~accepted, 2 * self.growth, 2)
        return run.active & (run.damping > LARGEST_DAMPING)
