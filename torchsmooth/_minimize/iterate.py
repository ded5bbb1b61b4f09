"""The state of a solve, and the values by which directions and searches ask for a change of it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._compiler.procedure import Kind
from .._engines.engine import Engine
from .._engines.point import Point, Step
from .._engines.stepper import Stepper

_DECLARED: dict[Kind, int] = {"real": 0, "flag": 0, "count": 0}  # by `Iterate`


class Registers:
    """Hands out the variables (B,) of a solve, which start at zero and are changed in place.

    A compiled procedure and Python can take turns on a solve because all its state lies in these.
    `column(kind, i)` gives the i-th of a kind; the first ones are those of `Iterate`.
    """

    def __init__(self, column: Callable[[Kind, int], Tensor]) -> None:
        self.column, self._taken = column, dict(_DECLARED)

    def new(self, kind: Kind) -> Tensor:
        self._taken[kind] += 1
        return self.column(kind, self._taken[kind] - 1)


class _Register:
    """An attribute of `Iterate`. It is fetched on first use, since Python sees few of them."""

    def __init__(self, kind: Kind) -> None:
        self.place = kind, _DECLARED[kind]
        _DECLARED[kind] += 1

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, iterate: "Iterate", owner: type) -> Tensor:
        found = vars(iterate)[self._name] = iterate.registers.column(*self.place)
        return found


class Iterate:
    """Where each item stands, in tensors (B,). Only `Loop` writes to them, or moves the point."""

    tolerance = _Register("real")
    limit = _Register("count")  # of `number`
    until = _Register("count")  # the `number` at which `Loop.go_on` returns
    expected_cost = _Register("real")  # filled in only for a start that is to be judged
    constrained = _Register("flag")  # whether the item has a constraint of its own

    cost = _Register("real")
    status = _Register("count")
    active = _Register("flag")  # whether it is running, and being worked on now
    parked = _Register("count")  # 1 + the position of the rare step that it waits for, or 0
    has_begun = _Register("flag")
    number = _Register("count")  # of its moves, rejected ones too
    iterations = _Register("count")  # that count for it

    is_newton = _Register("flag")  # whether the step in hand has the exact Hessian, undamped
    damping = _Register("real")  # of that step

    step_size = _Register("real")  # of the last move; 0 if that was rejected
    predicted = _Register("real")  # by that move's step
    used_damping = _Register("real")  # in that step
    stuck = _Register("flag")  # whether nothing is left to try after it

    seen_rounding = _Register("real")  # a change of cost that turned out to be hidden
    last_tested = _Register("real")  # the predicted decrease at the last test of convergence
    looked_indefinite = _Register("flag")  # whether a stationary point seemed to be no minimum
    at_saddle = _Register("flag")  # whether it has done so again just now
    at_corner = _Register("flag")  # whether it has converged just now, but perhaps on a kink
    provisional = _Register("flag")  # whether its kinks are rounded too widely to certify it
    hardened = _Register("flag")  # whether `engine` treats negligible variances as zero
    examined_floor = _Register("real")  # `Step.floor` when those were last looked for
    is_plain = _Register("flag")  # whether it is done, with nothing to mend, put back or report

    @classmethod
    def position(cls, name: str) -> tuple[Kind, int]:
        """Where one of those attributes lies among the `Registers`."""
        return vars(cls)[name].place

    def __init__(self, stepper: Stepper, registers: Registers) -> None:
        self.stepper, self.registers = stepper, registers

    @property
    def rows(self) -> Tensor:
        """The number of those that are no padding."""
        return self.stepper.rows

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
