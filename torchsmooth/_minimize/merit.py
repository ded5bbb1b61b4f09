"""What a step has to lower."""

import math

import torch
from torch import Tensor

from .._engines.point import Measurement, Step
from .._engines.stepper import Stepper
from .iterate import Iterate

LADDER = [4.0**-n for n in range(7)]


class Merit:
    """Judges trial points of the masked items. Without constraints it is the cost.

    With them it is the Lagrangian at the step's multipliers, which the quadratic model describes,
    plus a penalty on the violation, priced by those multipliers so that it has no units. The
    penalty is linear far out, and quadratic near zero so as not to block Newton's last steps.
    """

    def __init__(self, stepper: Stepper, cost: Tensor, mask: Tensor) -> None:
        """`cost` (B,) is that at the stepper's point."""
        self._stepper = stepper
        self._base = _with_constraints(stepper.measure(mask)) if stepper.constrained else cost

    def gain(
        self, mask: Tensor, step_size: Tensor, bent: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """How far the merit falls (B,), which is -inf outside the domain, and the cost there."""
        trial = self._stepper.measure(mask, step_size, bent)
        merit = _with_constraints(trial) if self._stepper.constrained else trial.cost
        return (self._base - merit).nan_to_num(-math.inf, -math.inf, -math.inf), trial.cost


def gains(iterate: Iterate, mask: Tensor, step: Step, sign: int = 1) -> Tensor:
    """(B, n): along another step, by the sizes of `LADDER`, forwards or backwards."""
    merit = Merit(Stepper(iterate.engine, iterate.point, step), iterate.cost, mask)
    sizes = (torch.full_like(iterate.cost, sign * size) for size in LADDER)
    return torch.stack([merit.gain(mask, size)[0] for size in sizes], 1)


def _with_constraints(at: Measurement) -> Tensor:
    return at.cost + at.priced + at.unsigned * (at.unsigned / (1 + at.unsigned))
