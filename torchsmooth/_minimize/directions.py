"""Which step to propose."""

import abc

import torch
from torch import Tensor

from .._compiler.staged import assign, repeat
from .._engines.stepper import Stepper
from .iterate import Iterate, Proposal, Registers, descends

LARGEST_DAMPING = 1e32  # the paper stops at 1e16, which is too little for a state in small units
_SHORT_STEP = 0.2


class Direction(abc.ABC):
    """Finds steps during one solve, and changes nothing else in the iterate."""

    finds_map = True  # if not, its fixed point is no minimum of the cost, and nothing certifies it
    leaves_saddles = False  # whether it takes Newton's step, or one out of a saddle, when given one

    def __init__(self, registers: Registers) -> None:  # noqa: B027 (most have no memory)
        """Any memory of its own comes from the `registers`."""

    @staticmethod
    def can_be_staged(stepper: Stepper) -> bool:
        """Whether it is written as `staged` describes, and needs no more than the stepper."""
        return True

    @abc.abstractmethod
    def propose(self, iterate: Iterate, mask: Tensor) -> Proposal:
        """Have the step in hand replaced, for the items in `mask` (B,)."""

    def has_another_try(self, iterate: Iterate) -> Tensor:
        """(B,): the items for which a failed search is not yet the end."""
        return torch.zeros_like(iterate.active)


class GaussNewton(Direction):
    """Without the curvature of the model's functions."""

    def propose(self, iterate: Iterate, mask: Tensor) -> Proposal:
        iterate.stepper.propose(mask, "gauss_newton")
        return Proposal(torch.zeros_like(mask))


class DampedGaussNewton(Direction):
    """The same, with the damping that the search sets."""

    def propose(self, iterate: Iterate, mask: Tensor) -> Proposal:
        iterate.stepper.propose(mask, "gauss_newton", iterate.damping)
        return Proposal(torch.zeros_like(mask))


class DampedNewton(Direction):
    """The paper's trust-region direction, with the curvature weighed as the paper does."""

    @staticmethod
    def can_be_staged(stepper: Stepper) -> bool:
        return not stepper.constrained  # where only some items have a plain costate

    def propose(self, iterate: Iterate, mask: Tensor) -> Proposal:
        iterate.stepper.propose(mask, "newton", iterate.damping, "plain")
        return Proposal(torch.zeros_like(mask))


class NewtonWithLeastDamping(DampedNewton):
    """The paper's line-search direction: damping 0, then 1e-6 and up by tens until it descends."""

    def propose(self, iterate: Iterate, mask: Tensor) -> Proposal:
        damping, pending = torch.zeros_like(iterate.damping), mask.clone()
        for _ in repeat(pending):
            iterate.stepper.propose(pending, "newton", damping, "plain")
            more = (10 * damping).clamp_min(1e-6)
            pending &= ~descends(iterate.step) & (more <= LARGEST_DAMPING)
            assign(damping, pending, more)
        return Proposal(torch.zeros_like(mask), damping)


class Hybrid(Direction):
    """Gauss-Newton while the cost falls fast or the Hessian is indefinite, and Newton otherwise.

    The dynamics' curvature is weighed by the costate, which stays moderate where Q^-1 e is huge.
    """

    leaves_saddles = True

    def __init__(self, registers: Registers) -> None:
        self._fast_below, self._indefinite = registers.new("real"), registers.new("flag")

    def propose(self, iterate: Iterate, mask: Tensor) -> Proposal:
        stepper, cost, moved = iterate.stepper, iterate.cost, iterate.number > 0
        # In a linear model both steps are the same.
        slow = mask if stepper.is_linear else mask & moved & (cost >= self._fast_below)
        rejected = moved & iterate.is_newton & (iterate.step_size == 0)
        # A short step seldom leaves a region of negative curvature.
        unchanged = self._indefinite & (iterate.step_size < _SHORT_STEP) & (iterate.number % 4 != 3)
        newton = slow & ~rejected & ~(moved & unchanged)
        stepper.propose(newton, "newton")
        is_newton = newton & descends(iterate.step)
        stepper.propose(mask & ~is_newton, "gauss_newton")
        assign(self._fast_below, mask, much_lower(cost))
        assign(self._indefinite, mask, slow & ~is_newton)
        return Proposal(is_newton)

    def has_another_try(self, iterate: Iterate) -> Tensor:
        return iterate.is_newton


def much_lower(cost: Tensor) -> Tensor:
    """A cost below this shows that Gauss-Newton is still doing well."""
    return cost - 0.2 * cost.abs()
