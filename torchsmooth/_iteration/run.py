"""The state of a solve, with one entry for each item."""

import math

import torch
from torch import Tensor

from .._paths.engine import Engine, Point, Step
from .status import Status


class Run:
    """Per-item tensors are replaced and never changed in place, so records can keep them."""

    def __init__(self, engine: Engine, x: Tensor, tolerance: float) -> None:
        """Takes ownership of x (B, T, d)."""
        x = x.contiguous()
        if engine.problem.singular:  # the last step's square is what is left of the violation
            tolerance = min(tolerance, torch.finfo(x.dtype).eps)
        self.engine, self.tolerance = engine, tolerance
        self.point, self.step = Point(x, torch.zeros_like(x)), Step(x)
        self.zeros = x.new_zeros(len(x))
        self.ones = self.zeros + 1
        self.nobody = torch.zeros_like(self.zeros, dtype=torch.bool)
        self.active = ~self.nobody
        self.status = torch.full_like(self.zeros, Status.RUNNING, dtype=torch.int64)
        self.iterations = torch.zeros_like(self.status)
        self.cost = engine.measure(self.point, self.step, None, self.active)[:, 0]
        self.size = self.ones  # of the last step; 0 if it was rejected
        self.damping = self.zeros  # of the step in hand
        self.is_newton = self.nobody  # whether the step in hand is exact and undamped
        self.last_check = self.zeros + math.inf  # the decrease at the last convergence test
        self.looked_indefinite = self.nobody  # whether a stationary point has seemed no minimum
        self.hardened = self.nobody  # whether `engine` treats negligible variances as zero
        self.examined_floor = self.zeros  # the rounding floor when they were last looked for
        self._seen_noise = self.zeros
        self.stop(~self.cost.isfinite(), Status.NON_FINITE)

    @property
    def noise(self) -> Tensor:
        """The change of cost that rounding can hide."""
        return torch.maximum(self.step.noise, self._seen_noise)

    def descends(self) -> Tensor:
        """Where the step in hand comes from a positive definite model and leads downhill."""
        return self.step.decrease >= -self.step.noise

    def stop(self, mask: Tensor, status: Status) -> None:
        self.status = self.status.masked_fill(mask, status)
        self.active = self.active & ~mask

    def move(self, size: Tensor, cost: Tensor, mask: Tensor) -> None:
        self.engine.advance(self.point, self.step, size, mask)
        self.cost = torch.where(mask, cost, self.cost)

    def take_costate(self, mask: Tensor) -> None:
        """Keep the step's costate although x stays: the next sweep is more accurate for it."""
        if mask.any():
            self.point.costate[mask] = self.step.costate[mask]

    def blame_rounding(self, failed: Tensor) -> Tensor:
        """Of the items whose step `failed`, those for which rounding explains it.

        The estimate of the noise cannot see cancellation inside the user's functions, so it is
        raised once when a very small predicted decrease does not come true.
        """
        decrease = self.step.decrease.abs()
        small = decrease <= (1e3 * self.step.noise).clamp_max(1e-2)
        excused = failed & small & (self._seen_noise == 0)
        self._seen_noise = torch.where(excused, 4 * decrease, self._seen_noise)
        return excused


class Merit:
    """Judges trial points along the step in hand. Without constraints it is the cost.

    With them it is the Lagrangian at the step's multipliers, which the quadratic model describes,
    plus a penalty on the violation, priced by those multipliers so that it has no units. The
    penalty is linear far out, and quadratic near zero so as not to block Newton's last steps.
    """

    def __init__(self, run: Run, mask: Tensor) -> None:
        self.run, self.constrained = run, run.engine.problem.singular
        self.base = run.cost
        if self.constrained:
            self.base = _merit(run.engine.measure(run.point, run.step, None, mask))

    def gain(self, size: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """How far the merit falls at this step size (-inf outside the domain), and the cost."""
        totals = self.run.engine.measure(self.run.point, self.run.step, size, mask)
        cost = totals[:, 0]
        gain = self.base - (_merit(totals) if self.constrained else cost)
        return gain.nan_to_num(-math.inf, -math.inf, -math.inf), cost


def _merit(totals: Tensor) -> Tensor:
    cost, priced, violation = totals.unbind(1)
    return cost + priced + violation * (violation / (1 + violation))
