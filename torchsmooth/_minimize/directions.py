"""Which step to propose."""

import abc

import torch
from torch import Tensor

from .._cost.term import Curvature
from .._engines.engine import Engine
from .._engines.point import Point, Step
from .iterate import Iterate, Proposal, descends

LARGEST_DAMPING = 1e32  # the paper stops at 1e16, which is too little for a state in small units
_SHORT_STEP = 0.2


class Direction(abc.ABC):
    """Proposes steps during one solve. It may keep a memory of its own, and changes no iterate."""

    finds_map = True  # if not, its fixed point is no minimum of the cost, and nothing certifies it
    leaves_saddles = False  # whether it takes Newton's step, or one out of a saddle, when given one

    def __init__(self, first: Iterate) -> None:  # noqa: B027 (most have no memory)
        """`first` is the iterate that the solve starts from."""

    @abc.abstractmethod
    def propose(self, iterate: Iterate, mask: Tensor) -> Proposal:
        """A step from the iterate's point for the items in `mask` (B,)."""

    def has_another_try(self, iterate: Iterate) -> Tensor:
        """(B,): the items for which a failed search is not yet the end."""
        return torch.zeros_like(iterate.active)


class GaussNewton(Direction):
    """Without the curvature of the model's functions, and with any damping that the search sets."""

    curvature: Curvature = "gauss_newton"

    def propose(self, iterate: Iterate, mask: Tensor) -> Proposal:
        step = _damped(iterate, mask, self.curvature, iterate.step.blank(), iterate.damping)
        return Proposal(mask, step, is_newton=torch.zeros_like(mask))


class DampedNewton(GaussNewton):
    """The paper's trust-region direction."""

    curvature = "newton"


class NewtonWithLeastDamping(Direction):
    """The paper's line-search direction: damping 0, then 1e-6 and up by tens until it descends."""

    def propose(self, iterate: Iterate, mask: Tensor) -> Proposal:
        step, damping, pending, trial = iterate.step.blank(), iterate.damping, mask, 0.0
        while trial <= LARGEST_DAMPING and pending.any():
            damping = damping.masked_fill(pending, trial)
            pending = pending & ~descends(_damped(iterate, pending, "newton", step, damping))
            trial = 10 * trial or 1e-6
        return Proposal(mask, step, torch.zeros_like(mask), damping)


class Hybrid(Direction):
    """Gauss-Newton while the cost falls fast or the Hessian is indefinite, and Newton otherwise.

    The dynamics' curvature is weighed by the costate, which stays moderate where Q^-1 e is huge.
    """

    leaves_saddles = True

    def __init__(self, first: Iterate) -> None:
        self._linear = first.engine.is_linear()  # then both steps are the same
        self._fast_below = first.cost
        self._indefinite = torch.zeros_like(first.active)

    def propose(self, iterate: Iterate, mask: Tensor) -> Proposal:
        engine, point, cost = iterate.engine, iterate.point, iterate.cost
        if iterate.number == 0 and not self._linear:
            self._fast_below = much_lower(cost)
            step = engine.propose(point, mask, "gauss_newton", iterate.step.blank())
            return Proposal(mask, step, iterate.is_newton & ~mask)
        newton = slow = mask if self._linear else mask & (cost >= self._fast_below)
        if (short := slow & (iterate.step_size < _SHORT_STEP)).any():
            newton = slow & ~(iterate.is_newton & (iterate.step_size == 0))
            if iterate.number % 4 != 3:  # a short step seldom leaves a region of negative curvature
                newton = newton & ~(self._indefinite & short)
        step = engine.propose(point, newton, "newton", iterate.step.blank())
        is_newton = newton & descends(step)
        fallback = mask ^ is_newton
        engine.propose(point, fallback, "gauss_newton", step)
        memory = [much_lower(cost), slow & fallback, is_newton]
        if mask is not iterate.active:  # a second proposal for some must not affect the others
            before = self._fast_below, self._indefinite, iterate.is_newton
            memory = [new.where(mask, old) for new, old in zip(memory, before, strict=True)]
        self._fast_below, self._indefinite, is_newton = memory
        return Proposal(mask, step, is_newton)

    def has_another_try(self, iterate: Iterate) -> Tensor:
        return iterate.is_newton


def much_lower(cost: Tensor) -> Tensor:
    """A cost below this shows that Gauss-Newton is still doing well."""
    return torch.sub(cost, cost.abs(), alpha=0.2)


def with_plain_costate(engine: Engine, point: Point, mask: Tensor) -> Point:
    """With Q^-1 e as in the cost's own Hessian, for the masked items that have no constraint."""
    point = point._replace(costate=point.costate.clone())
    for items, part in engine.parts(mask & ~engine.problem.constrained_items):
        point.costate[items] = part.inspect.plain_costate(point.x[items])
    return point


def _damped(
    iterate: Iterate, mask: Tensor, curvature: Curvature, into: Step, damping: Tensor
) -> Step:
    engine, point = iterate.engine, iterate.point
    if curvature == "newton":  # the paper's choice
        point = with_plain_costate(engine, point, mask)
    return engine.propose(point, mask, curvature, into, damping[:, None])
