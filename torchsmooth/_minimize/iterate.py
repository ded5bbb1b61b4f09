"""The state of a solve, and the values by which directions and searches ask for a change of it."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._engines.engine import Engine
from .._engines.point import Point, Step
from .._engines.stepper import Stepper


class Registers(NamedTuple):
    """Hands out the variables (B,) of a solve, which start at zero and are changed in place.

    A compiled procedure and Python can take turns on a solve because all its state lies in these.
    """

    reals: Iterator[Tensor]
    flags: Iterator[Tensor]
    counts: Iterator[Tensor]


class Iterate:
    """Where each item stands, in tensors (B,). Only `Loop` writes to them, or moves the point."""

    def __init__(self, stepper: Stepper, registers: Registers) -> None:
        reals, flags, counts = registers
        self.stepper = stepper

        self.tolerance = next(reals)
        self.limit = next(counts)  # of `number`
        self.rows = next(counts)  # that are no padding
        self.constrained = next(flags)  # whether the item has a constraint of its own

        self.cost = next(reals)
        self.status = next(counts)
        self.active = next(flags)  # whether it is running, and being worked on now
        self.number = next(counts)  # of its moves, rejected ones too
        self.iterations = next(counts)  # that count for it

        self.is_newton = next(flags)  # whether the step in hand has the exact Hessian, undamped
        self.damping = next(reals)  # of that step

        self.step_size = next(reals)  # of the last move; 0 if that was rejected
        self.predicted, self.used_damping = next(reals), next(reals)  # of that move's step
        self.stuck = next(flags)  # whether nothing is left to try after it

        self.seen_rounding = next(reals)  # a change of cost that turned out to be hidden
        self.last_tested = next(reals)  # the predicted decrease at the last test of convergence
        self.looked_indefinite = next(flags)  # whether a stationary point seemed to be no minimum
        self.at_saddle = next(flags)  # whether it has done so again just now
        self.at_corner = next(flags)  # whether it has converged just now, but perhaps on a kink
        self.provisional = next(flags)  # whether its kinks are rounded too widely to certify it
        self.hardened = next(flags)  # whether `engine` treats negligible variances as zero
        self.examined_floor = next(reals)  # `Step.floor` when those were last looked for

    @property
    def step(self) -> Step:
        """The one in hand. In a procedure only its summary can be read."""
        return self.stepper.step

    @property
    def engine(self) -> Engine:
        """Not for a procedure."""
        return self.stepper.engine

    @property
    def point(self) -> Point:
        """Not for a procedure."""
        return self.stepper.point

    @property
    def rounding(self) -> Tensor:
        """The change of cost that rounding can hide."""
        return torch.maximum(self.step.rounding, self.seen_rounding)

    def excuse(self, failed: Tensor) -> tuple[Tensor, Tensor]:
        """Of the items whose step `failed`, those that rounding explains, and `seen_rounding` then.

        The estimate of rounding cannot see cancellation inside the user's functions, so it is
        raised once when a very small predicted decrease does not come true.
        """
        decrease = self.step.decrease.abs()
        small = decrease <= (1e3 * self.step.rounding).clamp_max(1e-2)
        excused = failed & small & (self.seen_rounding == 0)
        return excused, torch.where(excused, 4 * decrease, self.seen_rounding)


def descends(step: Step) -> Tensor:
    """(B,): where the step comes from a positive definite model and leads downhill."""
    return step.decrease >= -step.rounding


class Proposal(NamedTuple):
    """What kind of step a direction has found, (B,). None for the damping leaves it as it is."""

    is_newton: Tensor
    damping: Tensor | None = None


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
    bent: Tensor | None = None  # the share of its bend that is added to the step
