"""The paper's batch baseline: one Cholesky factorisation of the whole Hessian, in O(T^3 d^3).

Letters are those of `Quadratic`; A maps dx to dx[k] - F[k] dx[k-1].
"""

import torch
from torch import Tensor

from . import parallel
from .linalg import diagonal, identity, inverse_root, is_flat, times
from .parallel import chain, filter
from .quadratic import Minimiser, Quadratic

__all__ = ["MAX_UNKNOWNS", "chain", "filter", "solve"]

MAX_UNKNOWNS = 12_000  # of one trajectory: 1.2 GB a matrix, and up to five are alive at once
_LOST = 0.4  # share of its digits that a Cholesky pivot may lose


def solve(problem: Quadratic) -> Minimiser:
    dtype = problem.jacobian.dtype
    # Forming the Hessian squares the condition number, so use float64 where it is free.
    working = torch.float64 if problem.jacobian.device.type == "cpu" else dtype
    parts = [part.to(working) for part in problem.arrays()]
    parts[1] = parts[1].expand_as(parts[0])
    one = _solve_for_noise if problem.constrained else _solve_for_states
    solutions = []
    for item in zip(*parts, strict=True):
        solution = one(*item)
        if not solution.definite:
            # Variances of very different sizes cancel in the Hessian, which the sweep never forms.
            alone = Quadratic._make((*item, problem.constrained, None, None)).map(
                lambda part: part[None]
            )
            solution = Minimiser(*(part[0] for part in parallel.solve(alone)[:3]))
        solutions.append(solution)
    change, costate, definite, _ = zip(*solutions, strict=True)
    return Minimiser(
        torch.stack(change).to(dtype), torch.stack(costate).to(dtype), torch.stack(definite)
    )


def _solve_for_states(F: Tensor, L: Tensor, e: Tensor, W: Tensor, g: Tensor) -> Minimiser:
    whiten = inverse_root(L)
    weight = whiten.mT @ whiten
    # F[0] is zero, so the roll brings nothing to the last row.
    hessian = _blocks(weight + W + (F.mT @ weight @ F).roll(-1, 0), -weight @ F)
    force = times(weight, e)
    change, definite = _descend(hessian, g + force - times(F.mT, force).roll(-1, 0))
    before = change.roll(1, 0)
    costate = times(weight, change - times(F, before) + e)
    # Beside a tiny variance the costate is a huge weight times a difference that has cancelled.
    blur = times(weight.abs(), change.abs() + times(F.abs(), before.abs()) + e.abs()).amax(0)
    safe = blur * torch.finfo(e.dtype).eps ** _LOST <= (costate.abs() + g.abs()).amax(0)
    return Minimiser(change, costate, definite & safe.all())


def _solve_for_noise(F: Tensor, L: Tensor, e: Tensor, W: Tensor, g: Tensor) -> Minimiser:
    """With constraints the unknowns are the whitened noises w, where A dx = L w - e."""
    A = _blocks(identity(F).expand_as(F), -F)
    response = torch.linalg.solve_triangular(A, _blocks(L), upper=False)
    drift = torch.linalg.solve_triangular(A, -e.reshape(-1, 1), upper=False).view_as(e)
    hessian = response.mT @ (W @ response.unflatten(0, e.shape)).flatten(0, 1)
    diagonal(hessian).add_(1)
    noise, definite = _descend(hessian, response.mT @ (g + times(W, drift)).flatten())
    change = drift + (response @ noise).view_as(e)
    force = -(g + times(W, change)).reshape(-1, 1)
    costate = torch.linalg.solve_triangular(A.mT, force, upper=True).view_as(e)
    # A flat prior's variance would blow up the rounding error of that sum.
    deviation = diagonal(L[0])
    costate[0] = torch.where(is_flat(deviation), noise[: e.shape[1]] / deviation, costate[0])
    return Minimiser(change, costate, definite)


def _blocks(on: Tensor, below: Tensor | None = None) -> Tensor:
    """The (T d, T d) matrix with `on[k]` at block (k, k) and `below[k]` at (k, k - 1)."""
    steps, size, _ = on.shape
    rows = torch.arange(steps, device=on.device)
    matrix = on.new_zeros(steps, size, steps, size)
    matrix[rows, :, rows] = on
    if below is not None:
        matrix[rows[1:], :, rows[:-1]] = below[1:]
    return matrix.view(steps * size, steps * size)


def _descend(hessian: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """-hessian^-1 gradient from the lower triangle, and whether it is safely definite."""
    factor, failure = torch.linalg.cholesky_ex(hessian)
    half = torch.linalg.solve_triangular(factor, -gradient.reshape(-1, 1), upper=False)
    step = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    kept = diagonal(factor).square() / diagonal(hessian)
    safe = (kept > torch.finfo(kept.dtype).eps ** _LOST).all()
    return step.view_as(gradient), (failure == 0) & safe
