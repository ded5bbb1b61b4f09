"""Tighten the barriers of bounds and constraints by stages, after Fiacco and McCormick.

Each stage is an ordinary solve with a loose tolerance. When an item has converged on one it goes on
to the next, so only a minimum of the last counts as converged. A weight is a cost, so nothing here
has units. It is written as `staged` describes, and changes no iterate.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._compiler.staged import assign
from .._cost.barrier_weights import LAST_WEIGHT
from .iterate import Iterate, Registers

_SLOWEST, _FASTEST = 0.1, 0.004  # factors from one weight to the next
_SOFT_WEIGHT = 0.02  # it falls no further than past this while a constraint is broken
_STRAINED = 0.6  # a pull above this share of its price means a broken constraint
_GROWTH, _MOST_GROWTHS = 10.0, 13  # of the prices
_ROWS_A_WEIGHT = 20  # a stage is solved once a step predicts one weight for so many rows
_CENTRED, _MOST_CENTRINGS = 1e-3, 24  # the last multipliers' relative error, and steps to get there


class Stage(NamedTuple):
    """What follows for the items that have converged on a stage, (B,)."""

    goes_on: Tensor
    infeasible: Tensor
    weight: Tensor  # and
    growth: Tensor  # for `Limits.restage`


class Stages:
    """Attributes:
    last_tolerance: (B,), that of the last stage.
    is_over: (B,), whether an item has passed it, or has been given up.
    """

    def __init__(self, registers: Registers) -> None:
        self._weight, self.last_tolerance = registers.new("real"), registers.new("real")
        self._growths, self._centrings = registers.new("count"), registers.new("count")
        self.is_over = registers.new("flag")

    def begin(self, iterate: Iterate) -> None:
        """Multipliers need more digits than the states do, whatever the answer's dtype."""
        self._weight.copy_(iterate.stepper.gauge_limits(iterate.active)[2])
        self.last_tolerance.copy_(iterate.tolerance.clamp_max(LAST_WEIGHT))

    def is_last(self) -> Tensor:
        return self._weight <= LAST_WEIGHT

    def tolerance(self, iterate: Iterate) -> Tensor:
        loose = self._weight * (iterate.rows * (1 / _ROWS_A_WEIGHT)).clamp_min(1)
        return torch.where(self.is_last(), self.last_tolerance, loose)

    def next(self, iterate: Iterate, done: Tensor) -> Stage:
        error, strain, _ = iterate.stepper.gauge_limits(done)
        is_broken, was_last = done & (strain > _STRAINED), self.is_last()
        self._growths += is_broken
        self._centrings += done & was_last & ~is_broken
        infeasible = is_broken & (self._growths > _MOST_GROWTHS)
        is_rough = (error > _CENTRED) & (self._centrings < _MOST_CENTRINGS)
        goes_on = done & ~infeasible & (is_broken | is_rough | ~was_last)
        self.is_over |= done & ~goes_on
        factor = self._weight.sqrt().clamp(_FASTEST, _SLOWEST)
        falls = done & ~(is_broken & (self._weight < _SOFT_WEIGHT))
        assign(self._weight, falls, (self._weight * factor).clamp_min(LAST_WEIGHT))
        growth = torch.where(is_broken & goes_on, _GROWTH, torch.ones_like(factor))
        return Stage(goes_on, infeasible, self._weight * goes_on, growth)
