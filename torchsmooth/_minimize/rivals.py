"""Race a restless start against others, and keep the one that leads to the lowest minimum.

A wrong minimum of a long series is wrong over some stretch only, so its cost looks plausible, and
nothing but a better minimum shows it up. Each rival holds one state in all rows. That needs no
filter and shares none of its mistakes, and the state decides from which side the data are met.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._compiler.staged import repeat
from .._cost.problem import Problem
from .._engines.engine import Engine
from .loop import Loop
from .methods import METHODS
from .runner import Runner
from .status import Status

SUSPICIOUS = 3.0  # standard deviations above the expected cost
_LOOSENING, _LOOSE_STEPS = 100.0, 4  # times the process covariance, for a rival's first steps
_LOOSE_TOLERANCE = 1.0  # a predicted decrease that ends those early
_TOLERANCE, _MOST_STEPS = 0.1, 12  # enough to tell minima apart
_SAME = 0.3  # costs that are closer belong to one minimum
_PLACES = 0.0, 1 / 3, 2 / 3  # along the series, of the states that the second round holds


class _Field(NamedTuple):
    """Where n runs of each item have ended."""

    x: Tensor  # (n, B, T, d)
    cost: Tensor  # (n, B); inf if it is of no use
    sound: Tensor  # (n, B): whether that is a minimum, and of a plausible cost

    def scores(self) -> Tensor:
        """(n, B). Sound runs come first, since one into a pole can undercut any minimum."""
        return self.cost.masked_fill(~self.sound & self.sound.any(0), math.inf)

    def best(self) -> Tensor:
        """(B, T, d)."""
        winners = self.scores().argmin(0)
        return self.x[winners, torch.arange(len(winners), device=winners.device)]


def is_plausible(problem: Problem, cost: Tensor, unknown: bool) -> Tensor:
    """(B,): whether the noise explains a `cost` (B,); `unknown` if its law does not tell."""
    excess = problem.excess(cost)
    if excess is None:
        return torch.full_like(cost, unknown, dtype=torch.bool)
    return excess < SUSPICIOUS


def race(engine: Engine, x: Tensor) -> Tensor:
    """The best trajectories (B, T, d) that the start x or a rival leads to, nearly converged.

    A second round of rivals follows for the items whose best minimum only one run has reached.
    """
    problem = engine.problem
    mean = x.sum(1, keepdim=True) / problem.lengths.unsqueeze(-1)
    first = _run(engine, [x], [problem.prior_mean, mean])
    x, scores = first.best(), first.scores()
    confirmed = (first.sound & (scores < scores.amin(0) + _SAME)).sum(0) > 1
    for items, part in engine.parts(~confirmed):
        leader, last = x[items], part.problem.lengths.unsqueeze(-1) - 1
        rows = ((place * last).long().expand(-1, 1, x.shape[2]) for place in _PLACES)
        second = _run(part, [], [leader.gather(1, row) for row in rows])
        both = (torch.cat([old[:, items], new]) for old, new in zip(first, second, strict=True))
        x[items] = _Field(*both).best()
    return x


def _run(engine: Engine, starts: list[Tensor], states: list[Tensor]) -> _Field:
    """From some `starts` (B, T, d), and rivals that hold `states` (B or 1, 1, d), as one batch."""
    live = engine.problem.live.unsqueeze(-1)
    x = torch.cat([*starts, *(torch.where(live, state, 0) for state in states)])
    runs, count = torch.arange(len(x), device=x.device), len(live)
    is_rival = runs >= len(starts) * count
    cost, sound = x.new_empty(len(x)), torch.empty_like(is_rival)
    for items, part in engine.on(engine.problem.select(runs % count)).parts():
        runner = Runner(part, x[items], METHODS["gauss-newton-ls"])
        it = runner.iterate
        it.active.copy_(is_rival[items])
        runner.execute(_settle)
        settled = it.status == Status.CONVERGED
        # Off its constraints a trajectory can have any cost.
        useless = (it.status == Status.NON_FINITE) | (it.constrained & ~settled)
        x[items], cost[items] = it.point.x, it.cost.masked_fill(useless, math.inf)
        sound[items] = settled & is_plausible(part.problem, it.cost, unknown=True)
    return _Field(*(part.unflatten(0, (-1, count)) for part in (x, cost, sound)))


def _settle(loop: Loop) -> None:
    """A `Routine`: the active items take loose steps, and then all head for a minimum.

    It marks as converged those that come close, without the sweeps that a certificate would take.
    """
    it, stiff, is_rival = loop.iterate, loop.iterate.stepper, loop.iterate.active.clone()
    it.stepper = stiff.loosened(_LOOSENING)
    loop.begin()
    it.active &= is_rival
    for _ in repeat(it.active):
        loop.descend()
        it.number += it.active
        it.active &= (it.number < _LOOSE_STEPS) & (it.step.decrease > _LOOSE_TOLERANCE)
    it.stepper = stiff
    it.number.fill_(0)
    loop.begin()
    for _ in repeat(it.active):
        loop.stop(loop.descend(), Status.NON_FINITE)
        near = it.active & (it.step.decrease.abs() < _TOLERANCE)
        if stiff.constrained:  # the step just taken has squared this
            near &= it.step.violation < stiff.eps**0.25
        loop.stop(near, Status.CONVERGED)
        it.number += it.active
        it.active &= it.number < _MOST_STEPS
