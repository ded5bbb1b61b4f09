"""The Gaussian of a `Quadratic`'s last row, by a Kalman filter on roots.

No covariance is formed, so a very wide direction keeps its digits beside a narrow one, and one that
is known exactly or still flat stays so.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .conditions import CANCELLED
from .linalg import diagonal, identity, inverse_root, is_flat, semidefinite_root, times
from .quadratic import Quadratic
from .square_root import condition, narrowed, product
from .widened import to_float64

MOST_RATIO = 1e6  # of a variance to a measurement's, for an update by Cholesky's factors


class Marginal(NamedTuple):
    """Of dx in one row, in float64. Its covariance is root root' plus infinity times flat flat'."""

    mean: Tensor  # (B, d)
    root: Tensor  # (B, d, any)
    flat: Tensor | None  # (B, d, d); None if no item has a flat direction


def last_marginal(quadratic: Quadratic, live: Tensor) -> Marginal:
    """That of each item's last `live` (B, T) row, with all rows before it integrated out.

    W must be semi-definite. An item that is not finite shows in its own mean or root.
    """
    coarsest = quadratic.curvature.dtype
    quadratic = quadratic.map(to_float64)
    jacobian, noise, residual, curvature, gradient = quadratic[:5]
    live = live.to(jacobian.device)[..., None, None]
    jacobian, noise = torch.where(live, jacobian, identity(jacobian)), torch.where(live, noise, 0)
    is_open = is_flat(diagonal(noise[:, 0])).unsqueeze(1)
    flat = identity(jacobian) * is_open if is_open.any() else None
    state = Marginal(-residual[:, 0], noise[:, 0] * ~is_open, flat)
    is_exact = quadratic.conditions is not None
    for k, is_seen in enumerate((curvature.any(3) | (gradient != 0)).any(2).any(0).tolist()):
        if k:
            state = _predicted(state, jacobian[:, k], noise[:, k], residual[:, k], is_exact)
        if is_seen:
            state = _updated(state, curvature[:, k], gradient[:, k], coarsest)
        if (exact := quadratic.conditions) is not None:
            deviation = exact.variance[:, k].sqrt()
            state = _conditioned(state, exact.jacobian[:, k], exact.residual[:, k], deviation)
    return state


def triangular(root: Tensor) -> Tensor:
    """The lower root (B, d, d) of root root', with a zero column for each dependent component.

    This is Gram-Schmidt on the rows of `root` (B, d, any). A row counts as dependent if only
    rounding error is left of it, which has no units.
    """
    least = CANCELLED * torch.linalg.vector_norm(root, dim=2, keepdim=True)
    least = least.clamp_min(torch.finfo(root.dtype).tiny ** 0.5)
    columns = []
    for j in range(root.shape[1]):
        norm = torch.linalg.vector_norm(root[:, j, None], dim=2, keepdim=True)
        unit = torch.where(norm <= least[:, j, None], 0, root[:, j, None] / norm)
        columns.append(product(root, unit.mT))
        root = root - columns[-1] * unit
    return torch.cat(columns, 2).tril()


def _predicted(
    state: Marginal, jacobian: Tensor, noise: Tensor, residual: Tensor, is_exact: bool
) -> Marginal:
    root, flat = state.root, state.flat
    if root.shape[2] > root.shape[1]:  # only `narrowed` keeps the zeros that say what is known
        careful = is_exact or flat is not None
        root = narrowed(root) if careful else torch.linalg.qr(root.mT, mode="r")[1].mT
    if flat is not None:
        flat = product(jacobian, flat)
        flat = flat / flat.abs().amax(1, keepdim=True).clamp_min(torch.finfo(flat.dtype).tiny)
    root = torch.cat([product(jacobian, root), noise], 2)
    return Marginal(times(jacobian, state.mean) - residual, root, flat)


def _updated(state: Marginal, curvature: Tensor, gradient: Tensor, dtype: torch.dtype) -> Marginal:
    """With 1/2 dx' W dx + g' dx taken in. W was rounded to `dtype`."""
    mean, root, flat = state
    seen = root.mT @ curvature @ root
    if flat is None and not (diagonal(seen) > MOST_RATIO).any():
        factor = torch.linalg.cholesky_ex(identity(seen) + seen)[0]
        root = torch.linalg.solve_triangular(factor, root.mT, upper=False).mT
        slope = gradient + times(curvature, mean)
        return Marginal(mean - times(root, times(root.mT, slope)), root, None)
    # As measurements |C dx + r|^2 / 2 with C' C = W, and whatever slope they do not account for.
    factor = semidefinite_root(curvature.to(dtype)).to(curvature)
    parts, is_measured = times(inverse_root(factor), gradient), diagonal(factor) != 0
    state = _conditioned(state, factor.mT, parts * is_measured, torch.ones_like(parts))
    slope = parts * (~is_measured & (parts.abs() > torch.finfo(dtype).eps ** 0.75 * gradient.abs()))
    mean = state.mean - times(state.root, times(state.root.mT, slope))
    return state._replace(mean=mean + 0 * curvature.sum(2))  # the factor has hidden any NaN


def _conditioned(state: Marginal, jacobian: Tensor, misfit: Tensor, deviation: Tensor) -> Marginal:
    """Given that C dx + r (B, c) is independent noise with these deviations, which may be zero."""
    used = jacobian.any(2).any(0).nonzero()[:, 0].tolist()
    update = condition(state.root, state.flat, jacobian, deviation, used)
    change, _ = update.correct(-misfit - times(jacobian, state.mean))
    flat = update.flat if update.flat is not None and update.flat.any() else None
    return Marginal(state.mean + change, update.root, flat)
