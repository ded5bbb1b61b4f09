"""Which step to propose. A direction writes it to `run.step` for the items in a mask."""

import math

import torch
from torch import Tensor

from .run import Run

LARGEST_DAMPING = 1e32  # the paper stops at 1e16, which is too little for a state in small units
_SHORT_STEP = 0.2


class Direction:
    finds_map = True
    leaves_saddles = False

    def __init__(self, run: Run) -> None:
        self.run = run

    def propose(self, mask: Tensor) -> None:
        raise NotImplementedError

    def has_another_try(self) -> Tensor:
        """The items for which a failed line search is not yet the end."""
        return self.run.nobody

    def _step(self, mask: Tensor, exact: bool, damping: Tensor | None = None) -> None:
        run = self.run
        point = run.point
        if exact and not run.engine.problem.singular:
            # The paper weighs the dynamics' curvature by Q^-1 e, as the cost's own Hessian does.
            point = point._replace(costate=torch.empty_like(point.x))
            for items, part in run.engine.parts(mask):
                point.costate[items] = part.plain_costate(point.x[items])
        run.engine.propose(point, run.step, mask, exact, damping)


class GaussNewton(Direction):
    def propose(self, mask: Tensor) -> None:
        self._step(mask, exact=False)
        self.run.is_newton = self.run.nobody


class DampedGaussNewton(Direction):
    """The step rule sets the damping."""

    exact = False

    def propose(self, mask: Tensor) -> None:
        self._step(mask, self.exact, self.run.damping)
        self.run.is_newton = self.run.nobody


class DampedNewton(DampedGaussNewton):
    exact = True


class NewtonWithLeastDamping(Direction):
    """The paper's line-search direction: damping 0, then 1e-6 and up by tens until it descends."""

    def propose(self, mask: Tensor) -> None:
        run, damping = self.run, 0.0
        while damping <= LARGEST_DAMPING and mask.any():
            run.damping = run.damping.masked_fill(mask, damping)
            self._step(mask, True, run.damping)
            mask = mask & ~run.descends()
            damping = 10 * damping or 1e-6
        run.is_newton = run.nobody


class Hybrid(Direction):
    """Gauss-Newton while the cost falls fast or the Hessian is indefinite, and Newton otherwise.

    The dynamics' curvature is weighed by the costate, which stays moderate where Q^-1 e is huge.
    """

    leaves_saddles = True

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._linear = run.engine.is_linear()  # then both steps are the same
        self._fast_below = run.zeros + math.inf
        self._indefinite, self._proposals = run.nobody, 0

    def propose(self, mask: Tensor) -> None:
        run = self.run
        slow = mask if self._linear else mask & (run.cost >= self._fast_below)
        newton = slow & ~(run.is_newton & (run.size == 0))
        self._proposals += 1
        if self._proposals % 4:  # a short step seldom leaves a region of negative curvature
            newton = newton & ~(self._indefinite & (run.size < _SHORT_STEP))
        self._fast_below = torch.where(mask, run.cost - 0.2 * run.cost.abs(), self._fast_below)
        run.engine.propose(run.point, run.step, newton, exact=True)
        run.is_newton = torch.where(mask, newton & run.descends(), run.is_newton)
        self._indefinite = slow & ~run.is_newton
        run.engine.propose(run.point, run.step, mask & ~run.is_newton, exact=False)

    def has_another_try(self) -> Tensor:
        return self.run.is_newton
