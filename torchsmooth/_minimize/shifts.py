"""The direction of `method="auto"` for networks: Newton's, with the least shift that is definite.

A network's Hessian stays indefinite for long, and Gauss-Newton zig-zags there. Its derivatives also
cost several times a sweep, so trying a few shifts on one linearisation is cheap.
"""

import torch
from torch import Tensor

from .._compiler.staged import assign
from .._engines.stepper import Stepper
from .directions import Direction, much_lower
from .iterate import Iterate, Proposal, Registers, descends

# Shifts are shares of the mean size of W's diagonal entries, so they have no units.
_LEAST, _RUNG, _MOST = 0.02, 4.0, 25.0


class ShiftedNewton(Direction):
    """Gauss-Newton while the cost falls fast, after a failed search, and if no shift helps."""

    leaves_saddles = True

    def __init__(self, registers: Registers) -> None:
        self._fast_below = registers.new("real")
        self._curved = registers.new("flag")  # whether the last step was not Gauss-Newton's
        self._stiffness: Tensor | None = None  # (B, d); NaN until an item needs it

    @staticmethod
    def can_be_staged(stepper: Stepper) -> bool:
        return False

    def propose(self, iterate: Iterate, mask: Tensor) -> Proposal:
        failed = (self._curved | iterate.is_newton) & (iterate.step_size == 0)
        curved = mask & (iterate.number > 0) & (iterate.cost >= self._fast_below) & ~failed
        shift = self._climb(iterate, curved)
        curved = curved & descends(iterate.step)
        iterate.stepper.propose(mask & ~curved, "gauss_newton")
        assign(self._fast_below, mask, much_lower(iterate.cost))
        assign(self._curved, mask, curved)
        return Proposal(curved & (shift == 0), shift * curved)

    def has_another_try(self, iterate: Iterate) -> Tensor:
        return self._curved | iterate.is_newton

    def _climb(self, iterate: Iterate, mask: Tensor) -> Tensor:
        """Fill in the step, from one rung below the last shift upwards; return the shifts (B,)."""
        if self._stiffness is None:
            self._stiffness = torch.full_like(iterate.point.x[:, 0], torch.nan)
        step, shift = iterate.step, iterate.damping / _RUNG
        shift = torch.where(shift < _LEAST / 2, 0, shift)
        for model in iterate.engine.newton_models(iterate.point, mask):
            pending = model.mask
            while True:
                if (new := pending & (shift > 0) & self._stiffness[:, 0].isnan()).any():
                    self._stiffness[new] = model.stiffness(new).nan_to_num(0.0, 0.0)
                model.propose(pending, step, shift[:, None] * self._stiffness.nan_to_num(0.0))
                pending = pending & step.decrease.isnan() & (shift * _RUNG < _MOST)
                if not pending.any():
                    break
                shift = torch.where(pending, (shift * _RUNG).clamp_min(_LEAST), shift)
        return shift
