"""What both engines compute at each row, written once: one calls these, the other traces them.

Letters are those of `Quadratic`. Vectors are (..., d) and matrices (..., d, d), where `...` is
(B, T) for tensors and nothing in a kernel. `whitened` is L^-1 e. `constrained` marks the zero
columns of L, at which `whitened` holds the constraint's violation; it is None if there are none.
"""

import torch
from torch import Tensor

from .._cost.manifold import Manifold
from .._solvers.blocks import Matrices, times


def moved(space: Manifold, x: Tensor, change: Tensor, step_size: Tensor) -> Tensor:
    """The states after `step_size` (...) of a change."""
    return space.plus(x, step_size.unsqueeze(-1) * change)


def blended(multiplier: Tensor, target: Tensor, step_size: Tensor) -> Tensor:
    """The multipliers after `step_size` (...) of the way; exactly the target after all of it."""
    share = step_size.unsqueeze(-1)
    return (1 - share) * multiplier + share * target


def sizes(space: Manifold, x: Tensor, frame: Tensor) -> Tensor:
    """What stands for x in the formulas of rounding, where the links give a frame."""
    return space.magnitude(x) / frame.abs().amax(-1)


def unexplained(residual: Tensor, root: Matrices, costate: Tensor) -> Tensor:
    """e - Q costate, which vanishes at the minimum."""
    return residual - times(root, times(root.mT, costate))


def cost(
    whitened: Tensor, constrained: Tensor | None, loss: Tensor, costate: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The row's share (...) of each field of `Measurement`."""
    total = _free(whitened, constrained).square().sum(-1) / 2 + loss
    if constrained is None:
        return total, torch.zeros_like(total), torch.zeros_like(total)
    priced = torch.where(constrained.bool(), whitened * costate, 0)
    return total, priced.sum(-1), priced.abs().sum(-1)


def decrease(
    whitened: Tensor,
    constrained: Tensor | None,
    gradient: Tensor,
    change: Tensor,
    costate: Tensor,
    drawn: Tensor,
) -> Tensor:
    """The row's share (...) of `Step.decrease`; `drawn` is L' costate, the whitened e to come."""
    shift = drawn - whitened
    if constrained is not None:
        shift = torch.where(constrained.bool(), -costate, shift)
    return -0.5 * (gradient * change + whitened * shift).sum(-1)


def floor(
    x: Tensor, constrained: Tensor | None, reciprocals: Tensor, stiffness: Tensor, rounding: Tensor
) -> Tensor:
    """The row's share (...) of `Step.floor`.

    `reciprocals` are those of L's diagonal, `stiffness` is W's diagonal, and `rounding` (..., 2)
    is the terms' share of that name.
    """
    eps = torch.finfo(x.dtype).eps
    error = (eps * x).square() / 2
    bent = error * stiffness.abs()
    # Curvature that rounding cannot resolve is a pole of the model, and excuses no bad step.
    states = _free(error * reciprocals.square(), constrained) + torch.where(bent < 1, bent, 0)
    return states.sum(-1) + eps**2 * rounding[..., 0]


def first_order_rounding(
    x: Tensor, constrained: Tensor | None, whitened: Tensor, costate: Tensor, of_loss: Tensor
) -> Tensor:
    """What the row adds (...) to `Step.rounding` beside the floor; `of_loss` is rounding[1]."""
    states = (x * costate).abs() + _free(whitened, constrained).square()
    return 2 * torch.finfo(x.dtype).eps * (states.sum(-1) + of_loss)


def violation_and_scale(
    x: Tensor,
    previous: Tensor,
    constrained: Tensor,
    whitened: Tensor,
    jacobian: Matrices,
    residual: Tensor,
) -> tuple[Tensor, Tensor]:
    """How far each constraint is missed (..., d), and the size of the numbers in it."""
    scale = x.abs() + times(jacobian.abs(), previous.abs()) + residual.abs()
    return torch.where(constrained.bool(), whitened.abs(), 0), scale


def relative_violation(violation: Tensor, scale: Tensor) -> Tensor:
    """`Step.violation`, from the largest of those two over an item's rows."""
    return torch.where(scale > 0, violation / scale, 0).amax(-1)


def _free(values: Tensor, constrained: Tensor | None) -> Tensor:
    return values if constrained is None else values * (constrained == 0)
