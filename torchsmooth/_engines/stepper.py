"""The trajectories as the loop sees them: all that goes in or comes out is (B,)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from .._cost.term import Curvature, LimitsQuestion
from . import step_formulas
from .engine import Engine
from .point import Measurement, Point, Step

_ENTRIES = 2**18  # of the states, looked at in one go

# The costate that weighs the dynamics' curvature: the point's, the step's in hand, or Q^-1 e.
Weights = Literal["point", "step", "plain"]


class Stepper:
    """Holds a point and the step in hand, and has an engine work on the masked items at once.

    `StagedStepper` has the same methods, and records calls of kernels instead.
    """

    def __init__(self, engine: Engine, point: Point, step: Step | None = None) -> None:
        self.engine, self.point, self.step = engine, point, step or Step(point)
        self._bent: tuple[Tensor, Tensor, Tensor] | None = None  # items, their changes and bends

    @property
    def constrained(self) -> bool:
        return self.engine.problem.constrained

    @property
    def is_linear(self) -> bool:
        return self.engine.is_linear()

    @property
    def rows(self) -> Tensor:
        return self.engine.problem.lengths[:, 0]

    @property
    def size(self) -> int:
        return self.engine.problem.shape[2]

    @property
    def eps(self) -> float:
        return torch.finfo(self.point.x.dtype).eps

    def loosened(self, factor: float) -> Stepper:
        """For the same point and step, with `factor` times the process covariance."""
        engine = self.engine.on(self.engine.problem.with_noise_scaled(factor))
        return Stepper(engine, self.point, self.step)

    def propose(
        self,
        mask: Tensor,
        curvature: Curvature,
        damping: Tensor | None = None,
        weights: Weights = "point",
    ) -> None:
        """Replace the step in hand."""
        point = self.point._replace(costate=self.step.costate) if weights == "step" else self.point
        if weights == "plain":
            point = with_plain_costate(self.engine, point, mask)
        shift = None if damping is None else damping[:, None]
        self.engine.propose(point, mask, curvature, self.step, shift)

    def measure(
        self, mask: Tensor, step_size: Tensor | None = None, bent: Tensor | None = None
    ) -> Measurement:
        """The cost at the point, or after `step_size` of the step with `bent` of its bend."""
        return self.engine.measure(self.point, mask, self._curved(bent), step_size)

    def bend(self, mask: Tensor) -> Tensor:
        """Find the bend of the step, at most once for each move, and return its `reach`."""
        items, bend = mask.nonzero()[:, 0], self.engine.bend(self.point, mask, self.step)
        self._bent = _, change, _ = items, self.step.change[items], bend
        reach = step_formulas.reach(change.square().sum(1), bend.square().sum(1))
        return reach.new_zeros(len(mask)).index_copy_(0, items, reach)

    def advance(self, mask: Tensor, step_size: Tensor, bent: Tensor | None = None) -> None:
        """Move the point to where `measure` looks."""
        self.engine.advance(self.point, mask, self._curved(bent), step_size)
        self._bent = None

    def take_costate(self, mask: Tensor) -> None:
        """Give the point the step's costate, and leave its states."""
        costate = self.point.costate
        torch.where(mask[:, None, None], self.step.costate, costate, out=costate)

    def has_unmoved_state(self, mask: Tensor) -> Tensor:
        """Those of the masked items with a row that `is_unmoved`."""
        problem, x, found = self.engine.problem, self.point.x, mask.clone()
        for items in mask.nonzero()[:, 0].split(max(1, _ENTRIES // x.shape[1:].numel())):
            prior = (
                p if len(p) == 1 else p[items] for p in (problem.prior_mean, problem.prior_root)
            )
            unmoved = step_formulas.is_unmoved(problem.space, x[items], *prior)
            found[items] = (unmoved & problem.live[items]).any(1)
        return found

    def follow_limits(self, mask: Tensor) -> None:
        """Let the limits' multipliers take the step in hand, before the point does."""
        self._update_limits(mask, "follow", change=self.step.change)

    def gauge_limits(self, mask: Tensor) -> Sequence[Tensor]:
        """The largest of each of the `gauges` of `Limits`."""
        terms = self.engine.problem.terms.limit_terms
        return self.engine.inspect.ask("gauge", terms, x=self.point.x)["gauges"].amax(1).unbind(1)

    def restage_limits(self, mask: Tensor, weight: Tensor, growth: Tensor) -> None:
        """See `Limits.restage`."""
        self._update_limits(mask, "restage", stage=torch.stack([weight, growth], 1).unsqueeze(1))

    def _update_limits(self, mask: Tensor, question: LimitsQuestion, **given: Tensor) -> None:
        problem = self.engine.problem
        assert problem.limit_numbers is not None
        found = self.engine.inspect.ask(
            question, problem.terms.limit_terms, x=self.point.x, **given
        )
        wanted = (mask.unsqueeze(1) & problem.live)[..., None, None]
        numbers = torch.where(wanted, found["numbers"], problem.limit_numbers)
        self.engine = self.engine.on(problem.replace(limit_numbers=numbers))

    def _curved(self, bent: Tensor | None) -> Step:
        if bent is not None and self._bent is not None:
            items, change, bend = self._bent
            curved = step_formulas.curved(change, bend, bent[items, None])
            self.step.change.index_copy_(0, items, curved)
        return self.step


def with_plain_costate(engine: Engine, point: Point, mask: Tensor) -> Point:
    """With Q^-1 e as in the cost's own Hessian, for the masked items that have no constraint."""
    point = point._replace(costate=point.costate.clone())
    for items, part in engine.parts(mask & ~engine.problem.constrained_items):
        point.costate[items] = part.inspect.plain_costate(point.x[items])
    return point
