"""How much of the step in hand to take."""

import abc
import math

import torch
from torch import Tensor

from .._compiler.staged import assign, repeat, when
from .directions import LARGEST_DAMPING
from .iterate import Decision, Iterate, Registers, descends
from .merit import Merit

_MOST_TRIALS = 60
_SHARE = 1e-4  # of the predicted decrease, that has to come true
_FAR = 20  # times the predicted decrease: a rise that only a narrow valley explains
TINY_STEP = 1e-3
_MOST_TINY_STEPS = 5  # in a row: the iterate is creeping towards a kink or a pole


class Search(abc.ABC):
    """Decides on moves during one solve, as `staged` describes, and changes no iterate."""

    first_damping = 0.0

    def __init__(self, registers: Registers) -> None:  # noqa: B027 (some have no memory)
        """Any memory of its own comes from the `registers`."""

    @abc.abstractmethod
    def decide(self, iterate: Iterate) -> Decision:
        """What to do with the step in hand of each active item."""


class LineSearch(Search):
    """Backtrack until the merit falls by a share of what was predicted."""

    def __init__(self, registers: Registers) -> None:
        self._tiny_steps = registers.new("count")

    def decide(self, iterate: Iterate) -> Decision:
        active, decrease, rounding = iterate.active, iterate.step.decrease, iterate.rounding
        merit, step_size = Merit(iterate.stepper, iterate.cost, active), torch.ones_like(decrease)
        gain, cost = merit.gain(active, step_size)
        pending = active & (gain <= self._least_gain(step_size, decrease, rounding))
        failed, stuck, bent = (
            torch.zeros_like(active),
            torch.zeros_like(active),
            torch.zeros_like(gain),
        )
        seen_rounding = iterate.seen_rounding.clone()
        for _ in when(pending):
            reach = self._reach(iterate, pending, gain)
            shrinks, trials = pending & (reach < 1), torch.ones_like(step_size)
            for _ in repeat(pending):
                assign(step_size, shrinks, _shrunk(step_size, decrease, gain))
                failed |= pending & (step_size < TINY_STEP) & (step_size * decrease < rounding)
                pending &= ~failed
                assign(bent, pending, step_size * (step_size <= reach))
                trial, there = merit.gain(pending, step_size, bent)
                gain.copy_(trial)
                assign(cost, pending, there)
                pending &= gain <= self._least_gain(step_size, decrease, rounding)
                trials += 1
                failed |= pending & (trials >= _MOST_TRIALS)
                pending &= ~failed
                shrinks.copy_(pending)
            excused, seen = iterate.excuse(failed)
            seen_rounding.copy_(seen)
            stuck |= failed & ~excused
        assign(self._tiny_steps, active, (self._tiny_steps + 1) * (step_size < TINY_STEP))
        stuck |= self._tiny_steps >= _MOST_TINY_STEPS
        kept = failed & decrease.isfinite()
        return Decision(step_size, active & ~failed, cost, kept, stuck, seen_rounding, bent=bent)

    def _least_gain(self, step_size: Tensor, decrease: Tensor, rounding: Tensor) -> Tensor:
        # Where the cost cannot resolve the decrease, trust the derivatives.
        return torch.where(decrease <= rounding, -rounding, _SHARE * step_size * decrease)

    def _reach(self, iterate: Iterate, failed: Tensor, gain: Tensor) -> Tensor:
        """For the items whose whole step has `failed`: up to which size to bend it; 0 for never."""
        return torch.zeros_like(gain)


def _shrunk(step_size: Tensor, decrease: Tensor, gain: Tensor) -> Tensor:
    """The minimum of the parabola through the slope and the trial, within safe bounds."""
    slope = 2 * step_size * decrease
    return step_size * (slope / (slope - gain) / 2).nan_to_num(0.0, 1.0, 0.0).clamp(0.1, 0.5)


class CurvedSearch(LineSearch):
    """If the whole step fails, search along a path that is bent back onto the model.

    Small noise on a nonlinear function makes the cost a narrow curved valley, which a straight step
    soon leaves. The bend undoes the error at the end of the step, at the price of a sweep.
    """

    def _reach(self, iterate: Iterate, failed: Tensor, gain: Tensor) -> Tensor:
        return iterate.stepper.bend(failed)


class SeldomCurvedSearch(LineSearch):
    """Bends only a step that has failed by far, since a network's bend costs two iterations."""

    def _reach(self, iterate: Iterate, failed: Tensor, gain: Tensor) -> Tensor:
        reach = torch.zeros_like(gain)
        for _ in when(curved := failed & (gain < -_FAR * iterate.step.decrease)):
            reach.copy_(iterate.stepper.bend(curved))
        return reach


class FullStep(LineSearch):
    """Take the whole step, and back off only if it leaves the model's domain."""

    def _least_gain(self, step_size: Tensor, decrease: Tensor, rounding: Tensor) -> Tensor:
        return torch.full_like(step_size, -math.inf)


class TrustRegion(Search):
    """The paper's rule: take all or nothing, and adapt the damping to how well the model did."""

    first_damping = 100.0

    def __init__(self, registers: Registers) -> None:
        self._growth = registers.new("real")  # of the damping at the next rejection, if above 2

    def decide(self, iterate: Iterate) -> Decision:
        active, step, rounding = iterate.active, iterate.step, iterate.rounding
        tried, whole = active & descends(step), torch.ones_like(iterate.cost)
        gain, cost = Merit(iterate.stepper, iterate.cost, tried).gain(tried, whole)
        unresolved = (step.decrease <= rounding) & (gain > -rounding)
        ratio = torch.where(unresolved, 1, gain / step.decrease.abs())
        accepted = tried & (ratio > 0)
        growth, fit = self._growth.clamp_min(2), 2 * ratio - 1
        factor = torch.where(accepted, (1 - fit * fit * fit).clamp_min(1 / 3), growth)
        damping = torch.where(active, iterate.damping * factor, iterate.damping)
        assign(self._growth, active, torch.where(accepted, 2, 2 * growth))
        _, seen_rounding = iterate.excuse(tried & ~accepted)
        stuck = active & (damping > LARGEST_DAMPING)
        return Decision(whole, accepted, cost, None, stuck, seen_rounding, damping)
