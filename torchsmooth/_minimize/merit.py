"""What a step has to lower."""

import math

import torch
from torch import Tensor

from .._engines.point import Measurement, Step
from .iterate import Iterate

LADDER = [4.0**-n for n in range(7)]


class Merit:
    """Judges trial points of the masked items. Without constraints it is the cost.

    With them it is the Lagrangian at the step's multipliers, which the quadratic model describes,
    plus a penalty on the violation, priced by those multipliers so that it has no units. The
    penalty is linear far out, and quadratic near zero so as not to block Newton's last steps.
    """

    def __init__(self, iterate: Iterate, mask: Tensor) -> None:
        self._engine, self._point, self._base = iterate.engine, iterate.point, iterate.cost
        if self._engine.problem.constrained:
            self._base = _with_constraints(self._engine.measure(self._point, mask, iterate.step))

    def gain(self, mask: Tensor, step: Step, step_size: Tensor) -> tuple[Tensor, Tensor]:
        """How far the merit falls (B,), which is -inf outside the domain, and the cost there."""
        trial = self._engine.measure(self._point, mask, step, step_size)
        merit = _with_constraints(trial) if self._engine.problem.constrained else trial.cost
        return (self._base - merit).nan_to_num(-math.inf, -math.inf, -math.inf), trial.cost

    def gains(self, mask: Tensor, step: Step, sign: int = 1) -> Tensor:
        """(B, n): those of the step sizes of `LADDER`, forwards or backwards."""
        sizes = (torch.full_like(self._base, sign * size) for size in LADDER)
        return torch.stack([self.gain(mask, step, size)[0] for size in sizes], 1)


def _with_constraints(at: Measurement) -> Tensor:
    return at.cost + at.priced + at.unsigned * (at.unsigned / (1 + at.unsigned))
