"""The state of a solve, and the values by which directions and searches ask for a change of it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._engines.engine import Engine
from .._engines.point import Point, Step
from .status import Status


class Iterate(NamedTuple):
    """Where each item stands. Only `Loop` makes a new one, or writes to the point and the step.

    All other tensors are (B,), and are never changed in place, so records can keep them.
    """

    engine: Engine
    tolerance: Tensor
    number: int  # of iterations that the loop has done
    point: Point
    cost: Tensor
    status: Tensor
    active: Tensor  # whether the status is RUNNING
    iterations: Tensor  # that count for the item
    step_size: Tensor  # of its last move; 0 if that was rejected

    step: Step  # the one in hand; only its summary outlasts the move
    is_newton: Tensor  # whether that step has the exact Hessian and no damping
    damping: Tensor  # of that step

    seen_rounding: Tensor | None  # a change of cost that turned out to be hidden, if any did
    last_tested: Tensor  # the predicted decrease at the last test of convergence
    looked_indefinite: Tensor  # whether a stationary point has seemed to be no minimum
    provisional: Tensor | None  # whether its kinks are still rounded too widely to certify it
    hardened: Tensor  # whether `engine` treats negligible variances as zero
    examined_floor: Tensor | None  # `Step.floor` when those were last looked for

    @property
    def rounding(self) -> Tensor:
        """The change of cost that rounding can hide."""
        seen = self.seen_rounding
        return self.step.rounding if seen is None else torch.maximum(self.step.rounding, seen)

    def excuse(self, failed: Tensor) -> tuple[Tensor, Tensor]:
        """Of the items whose step `failed`, those that rounding explains, and `seen_rounding` then.

        The estimate of rounding cannot see cancellation inside the user's functions, so it is
        raised once when a very small predicted decrease does not come true.
        """
        decrease = self.step.decrease.abs()
        small = decrease <= (1e3 * self.step.rounding).clamp_max(1e-2)
        seen = torch.zeros_like(decrease) if self.seen_rounding is None else self.seen_rounding
        excused = failed & small & (seen == 0)
        return excused, torch.where(excused, 4 * decrease, seen)


def first_iterate(engine: Engine, x: Tensor, tolerance: float, damping: float) -> Iterate:
    """Takes ownership of x (B, T, d). All items are active, and no step is in hand."""
    x = x.contiguous()
    point, zeros = Point(x, torch.zeros_like(x)), x.new_zeros(len(x))
    tolerances = torch.full_like(zeros, tolerance)
    if engine.problem.constrained:  # the last step's square is what is left of the violation
        least = min(tolerance, torch.finfo(x.dtype).eps)
        tolerances.masked_fill_(engine.problem.constrained_items, least)
    everyone = torch.ones_like(zeros, dtype=torch.bool)
    no_one, status = ~everyone, torch.full_like(zeros, Status.RUNNING, dtype=torch.int64)
    return Iterate(
        engine,
        tolerances,
        number=0,
        point=point,
        cost=engine.measure(point, everyone).cost,
        status=status,
        active=everyone,
        iterations=torch.zeros_like(status),
        step_size=torch.ones_like(zeros),
        step=Step(point),
        is_newton=no_one,
        damping=torch.full_like(zeros, damping) if damping else zeros,
        seen_rounding=None,
        last_tested=torch.full_like(zeros, math.inf),
        looked_indefinite=no_one,
        provisional=None,
        hardened=no_one,
        examined_floor=None,
    )


def descends(step: Step) -> Tensor:
    """(B,): where the step comes from a positive definite model and leads downhill."""
    return step.decrease >= -step.rounding


class Proposal(NamedTuple):
    """A new step for some items. A field that is None stays as it is."""

    items: Tensor  # (B,) mask
    step: Step  # made by `Step.blank` from the one in hand
    is_newton: Tensor | None = None  # (B,), for all items
    damping: Tensor | None = None  # (B,), for all items


class Decision(NamedTuple):
    """How to move the active items along the step in hand.

    Tensors are (B,). One that is None names no item, or no change.
    """

    step_size: Tensor
    moved: Tensor
    cost: Tensor  # after the move
    failed: Tensor | None = None  # not moved, though their step's costate is worth keeping
    stuck: Tensor | None = None  # nothing is left to try along this kind of step
    seen_rounding: Tensor | None = None
    damping: Tensor | None = None  # for the next step
    bent: tuple[Tensor, Tensor] | None = None  # positions (n,), and changes (n, T, d) to use there
