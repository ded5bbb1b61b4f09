"""How much of the proposed step to take. A rule moves the active items and sets `run.size`."""

import math

import torch
from torch import Tensor

from .directions import LARGEST_DAMPING
from .run import Merit, Run

_MOST_TRIALS = 60


class StepRule:
    def __init__(self, run: Run) -> None:
        self.run = run

    def take(self) -> Tensor:
        """Returns the items for which no step is left to try."""
        raise NotImplementedError


class LineSearch(StepRule):
    """Backtrack until the cost falls by a share of what was predicted."""

    def take(self) -> Tensor:
        run = self.run
        merit, decrease, noise = Merit(run, run.active), run.step.decrease, run.noise
        size, cost, pending, failed = run.ones, run.cost, run.active, run.nobody
        for _ in range(_MOST_TRIALS):
            gain, trial = merit.gain(size, pending)
            cost = torch.where(pending, trial, cost)
            pending = pending & (gain <= self._least_gain(size, decrease, noise))
            if not pending.any():
                break
            # The minimum of the parabola through the slope and the trial, within safe bounds.
            shrink = (size * decrease / (2 * size * decrease - gain)).nan_to_num(0.0)
            size = torch.where(pending, size * shrink.clamp(0.1, 0.5), size)
            failed = failed | (pending & (size < 1e-3) & (size * decrease < noise))
            pending = pending & ~failed
        failed = failed | pending
        moved = run.active & ~failed
        run.move(size, cost, moved)
        run.size = size * moved
        return failed & ~run.blame_rounding(failed) if failed.any() else failed

    def _least_gain(self, size: Tensor, decrease: Tensor, noise: Tensor) -> Tensor:
        # Where the cost cannot resolve the decrease, trust the derivatives.
        return torch.where(decrease <= noise, -noise, 1e-4 * size * decrease)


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
