"""How much of the step in hand to take."""

import abc
import math

import torch
from torch import Tensor

from .._engines.point import Step
from .directions import LARGEST_DAMPING
from .iterate import Decision, Iterate, descends
from .merit import Merit

_MOST_TRIALS = 60
_SHARE = 1e-4  # of the predicted decrease, that has to come true
_FAR = 20  # times the predicted decrease: a rise that only a narrow valley explains
TINY_STEP = 1e-3
_MOST_TINY_STEPS = 5  # in a row: the iterate is creeping towards a kink or a pole


class Search(abc.ABC):
    """Decides on moves during one solve. It may keep its own memory, and changes no iterate."""

    first_damping = 0.0

    def __init__(self, first: Iterate) -> None:  # noqa: B027 (some have no memory)
        """`first` is the iterate that the solve starts from."""

    @abc.abstractmethod
    def decide(self, iterate: Iterate) -> Decision:
        """What to do with the step in hand of each active item."""


class LineSearch(Search):
    """Backtrack until the merit falls by a share of what was predicted."""

    def __init__(self, first: Iterate) -> None:
        self._ones, self._zeros = torch.ones_like(first.cost), torch.zeros_like(first.cost)
        self._tiny_steps = self._zeros

    def decide(self, iterate: Iterate) -> Decision:
        active, step, step_size = iterate.active, iterate.step, self._ones
        merit, decrease = Merit(iterate, active), step.decrease
        gain, cost = merit.gain(active, step, step_size)
        # The usual case is kept short: with a good share of the prediction nothing else matters.
        pending, rounding = active & ~(gain > _SHARE * decrease), iterate.rounding
        if any_pending := bool(pending.any()):
            pending = pending & (gain <= self._least_gain(step_size, decrease, rounding))
            any_pending = bool(pending.any())
        if not any_pending:
            self._tiny_steps = self._zeros
            return Decision(step_size, active, cost)

        curved, failed = self._bends(pending, gain, decrease), torch.zeros_like(active)
        path = None if curved is None else _BentPath(iterate, curved, pending)
        for trial in range(1, _MOST_TRIALS):
            shrinks = pending if trial > 1 or curved is None else pending & ~curved
            step_size = torch.where(shrinks, _shrunk(step_size, decrease, gain), step_size)
            step = step if path is None else path.at(step_size)
            if (tiny := pending & (step_size < TINY_STEP)).any():
                failed |= tiny & (step_size * decrease < rounding)
                pending = pending & ~failed
            gain, there = merit.gain(pending, step, step_size)
            cost = torch.where(pending, there, cost)
            pending = pending & (gain <= self._least_gain(step_size, decrease, rounding))
            if not pending.any():
                break
        failed = failed | pending
        self._tiny_steps = (self._tiny_steps + 1) * (step_size < TINY_STEP)
        stuck, kept, seen_rounding = self._tiny_steps >= _MOST_TINY_STEPS, None, None
        if failed.any():
            excused, seen_rounding = iterate.excuse(failed)
            stuck, kept = stuck | (failed & ~excused), failed & decrease.isfinite()
        bent = None if path is None else (path.items, path.change)
        return Decision(step_size, active & ~failed, cost, kept, stuck, seen_rounding, bent=bent)

    def _least_gain(self, step_size: Tensor, decrease: Tensor, rounding: Tensor) -> Tensor:
        # Where the cost cannot resolve the decrease, trust the derivatives.
        return torch.where(decrease <= rounding, -rounding, _SHARE * step_size * decrease)

    def _bends(self, failed: Tensor, gain: Tensor, decrease: Tensor) -> Tensor | None:
        """Of the items whose whole step has failed, those that leave the straight line, if any."""
        return None


def _shrunk(step_size: Tensor, decrease: Tensor, gain: Tensor) -> Tensor:
    """The minimum of the parabola through the slope and the trial, within safe bounds."""
    slope = 2 * step_size * decrease
    return step_size * (slope / (slope - gain) / 2).nan_to_num(0.0).clamp(0.1, 0.5)


class _BentPath:
    """The changes step_size * change + step_size^2 * bend, for the `curved` items of `pending`."""

    def __init__(self, iterate: Iterate, curved: Tensor, pending: Tensor) -> None:
        self._step, self.items = iterate.step.redirected(), curved.nonzero()[:, 0]
        if curved is not pending:
            self._step.change[pending] = iterate.step.change[pending]
        bend = iterate.engine.bend(iterate.point, curved, iterate.step)
        usable = bend.sum((1, 2), keepdim=True).isfinite()
        self._straight, self._bend = iterate.step.change[self.items], torch.where(usable, bend, 0)
        lengths = self._straight.square().sum(1) / self._bend.square().sum(1)
        self._reach = lengths.nan_to_num(0.0).amax(1).sqrt()[:, None, None] / 2

    def at(self, step_size: Tensor) -> Step:
        """The straight step of which `step_size` (B,) ends on the path."""
        share = step_size[self.items, None, None]
        # A bend that outweighs the step in every component is no correction any more.
        share = share * (share <= self._reach)
        self.change = self._straight + share * self._bend
        self._step.change.index_copy_(0, self.items, self.change)
        return self._step


class CurvedSearch(LineSearch):
    """If the whole step fails, search along a path that is bent back onto the model.

    Small noise on a nonlinear function makes the cost a narrow curved valley, which a straight step
    soon leaves. The bend undoes the error at the end of the step, at the price of a sweep.
    """

    def _bends(self, failed: Tensor, gain: Tensor, decrease: Tensor) -> Tensor | None:
        return failed


class SeldomCurvedSearch(LineSearch):
    """Bends only a step that has failed by far, since a network's bend costs two iterations."""

    def _bends(self, failed: Tensor, gain: Tensor, decrease: Tensor) -> Tensor | None:
        curved = failed & (gain < -_FAR * decrease)
        return curved if curved.any() else None


class FullStep(LineSearch):
    """Take the whole step, and back off only if it leaves the model's domain."""

    def _least_gain(self, step_size: Tensor, decrease: Tensor, rounding: Tensor) -> Tensor:
        return torch.full_like(step_size, -math.inf)


class TrustRegion(Search):
    """The paper's rule: take all or nothing, and adapt the damping to how well the model did."""

    first_damping = 100.0

    def __init__(self, first: Iterate) -> None:
        self._growth = torch.full_like(first.cost, 2)

    def decide(self, iterate: Iterate) -> Decision:
        active, step, rounding = iterate.active, iterate.step, iterate.rounding
        tried, whole = active & descends(step), torch.ones_like(iterate.cost)
        gain, cost = Merit(iterate, tried).gain(tried, step, whole)
        unresolved = (step.decrease <= rounding) & (gain > -rounding)
        ratio = torch.where(unresolved, 1, gain / step.decrease.abs())
        accepted = tried & (ratio > 0)
        factor = torch.where(accepted, (1 - (2 * ratio - 1) ** 3).clamp_min(1 / 3), self._growth)
        damping = torch.where(active, iterate.damping * factor, iterate.damping)
        self._growth = torch.where(active & ~accepted, 2 * self._growth, 2)
        _, seen_rounding = iterate.excuse(tried & ~accepted)
        stuck = active & (damping > LARGEST_DAMPING)
        return Decision(whole, accepted, cost, None, stuck, seen_rounding, damping)
