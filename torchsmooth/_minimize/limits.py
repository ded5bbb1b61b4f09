"""Tighten the terms of bounds and constraints by stages, until they hold exactly.

Each stage is an ordinary solve with a loose tolerance. When an item has converged on one, its terms
get new numbers and it goes on, so only a minimum of the last stage counts as converged.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._cost.limits import SLACK
from .._cost.problem import Problem
from .._engines.engine import Engine
from .._engines.point import Items, Point, Step
from .._solvers.linalg import times
from .augmented import Augmented
from .barrier import Barrier
from .certificate import Verdict, feasibility
from .ending import Ending, Gauge
from .iterate import Iterate
from .stages import Schedule, Stage
from .status import Status

_MOST_TOLERANCE = 1e-10  # multipliers need more digits than the states do


class Tightening(NamedTuple):
    """What follows for the items that have converged on a stage. Tensors are (B,)."""

    engine: Engine
    goes_on: Tensor
    infeasible: Tensor
    tolerance: Tensor  # for those that go on


class Limits:
    """Chooses the numbers during one solve from `point`, and changes no iterate."""

    def __init__(self, engine: Engine, point: Point, tolerance: Tensor) -> None:
        """`tolerance` (B,) is that for the last stage."""
        terms, self._tolerance = engine.problem.terms, tolerance.clamp_max(_MOST_TOLERANCE)
        kinds = (Barrier, terms.bounds), (Augmented, terms.constraints)
        self._schedules: list[Schedule] = [kind(engine, point) for kind, term in kinds if term]

    def first(self, engine: Engine, point: Point, mask: Tensor) -> Tightening:
        return self._joined(engine, [one.first(engine, point.x, mask) for one in self._schedules])

    def next(self, engine: Engine, point: Point, mask: Tensor) -> Tightening:
        """For the masked items, which are at the minimum of their stage."""
        stages = [one.next(engine, point.x, mask) for one in self._schedules]
        return self._joined(engine, stages)

    def following(self, engine: Engine, x: Tensor, change: Tensor, mask: Tensor) -> Engine:
        """The engine after the masked items' steps from x along `change`. It has the same cost."""
        changed = [one.follow(engine, x, change, mask) for one in self._schedules]
        return self._with_numbers(engine) if any(changed) else engine

    def violation(self) -> Tensor:
        """(B,): the most by which a constraint was missed at the end of a stage."""
        return torch.stack([one.violation for one in self._schedules]).amax(0)

    def blocked(self, engine: Engine, x: Tensor) -> Tensor:
        """(B,): the items of which some state has been driven against its bound step after step."""
        return torch.stack([one.blocked(engine, x) for one in self._schedules]).any(0)

    def _joined(self, engine: Engine, stages: list[Stage]) -> Tightening:
        goes_on, infeasible, tolerance = (torch.stack(x).amax(0) for x in zip(*stages, strict=True))
        tolerance = torch.maximum(tolerance, self._tolerance)
        return Tightening(self._with_numbers(engine), goes_on & ~infeasible, infeasible, tolerance)

    def _with_numbers(self, engine: Engine) -> Engine:
        return engine.on(engine.problem.replace(**{x.array: x.numbers() for x in self._schedules}))


def with_infeasible(ending: Ending, iterate: Iterate, limits: Limits, items: Items) -> Ending:
    """The ending of these `items`, with the evidence of those whose limits cannot be met."""
    violation, status = limits.violation()[items], ending.status
    verdict = Verdict(status != Status.INFEASIBLE, violation, torch.zeros_like(violation))
    ending = ending.failing(Status.INFEASIBLE, Gauge.MARGIN, verdict)
    # Bounds always hold, so what gives way instead is a state that has no noise.
    held = feasibility(iterate)
    passed = held.passed | ~limits.blocked(iterate.engine, iterate.point.x)
    passed = passed[items] | (status == Status.CONVERGED) | (status == Status.NON_FINITE)
    held = Verdict(passed, held.value[items], held.threshold[items])
    return ending.failing(Status.INFEASIBLE, Gauge.VIOLATION, held)


def numbers_of(problem: Problem) -> dict[str, Tensor]:
    """The arrays that a solve sets, by name."""
    found = {kind.array: getattr(problem, kind.array) for kind in (Barrier, Augmented)}
    return {name: numbers for name, numbers in found.items() if numbers is not None}


def softened(engine: Engine, point: Point) -> Problem:
    """The problem whose Hessian at its minimum `point` is the posterior's; see `_cost/limits.py`.

    A stiff term's pull holds the rounding of the state, times that stiffness. One more Newton step,
    of which only the change of the pull is taken, settles it.
    """
    problem, inspect = engine.problem, cast("Engine", engine.inspect)
    everyone = torch.ones_like(problem.live[:, 0])
    change = inspect.propose(point, everyone, "newton", Step(point)).change.nan_to_num(0.0, 0.0, 0.0)
    arrays = {name: x.detach().clone() for name, x in numbers_of(problem).items()}
    for term, numbers in zip(problem.terms.limits, arrays.values(), strict=True):
        total = engine.inspect.ask("newton", (term,), x=point.x)
        numbers[:, :, 2] = (total["pull"] + times(total["pull_slope"], change)).clamp_min(SLACK)
    return problem.replace(**arrays)
