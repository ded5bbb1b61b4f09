"""The solver of logarithmic depth: associative scans in plain torch, for any device.

Letters are those of `Quadratic`. S and s are the Hessian and gradient of the cost from row k on,
and M = I + L' S L. The scan is that of Särkkä and García-Fernández, "Temporal parallelization of
dynamic programming and linear quadratic control".
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import scans
from .linalg import diagonal, identity, rounding, symmetric, times
from .quadratic import FAINT, Chain, Minimiser, Quadratic


def solve(problem: Quadratic) -> Minimiser:
    F, L, e, *_ = problem.arrays()
    eliminated = _eliminate(problem)
    Q = L @ L.mT
    offset = -e - times(Q, eliminated.slope - times(eliminated.precision, e))
    change = propagate(F - Q @ eliminated.precision @ F, offset)
    predicted = times(F, change.roll(1, 1)) - e
    costate = -times(eliminated.precision, predicted) - eliminated.slope
    return Minimiser(change, costate, eliminated.definite.all(1))


def chain(problem: Quadratic) -> Chain:
    F, L, *_ = problem.arrays()
    eliminated = _eliminate(problem)
    gain = F - L @ L.mT @ eliminated.precision @ F
    root = torch.linalg.solve_triangular(eliminated.factor, L.mT, upper=False).mT
    cov = symmetric(scans.recursion(gain, root @ root.mT, on_both_sides=True))
    log_determinant = 2 * diagonal(eliminated.factor).log().sum((1, 2))
    log_determinant = torch.where(eliminated.definite.all(1), log_determinant, torch.nan)
    return Chain(gain, root, eliminated.precision, cov, log_determinant)


def filter(problem: Quadratic) -> tuple[Tensor, Tensor]:
    F, L, e, W, g = problem.arrays()
    factor, _ = _factor(L, W)
    root = torch.linalg.solve_triangular(factor, L.mT, upper=False).mT
    precision, slope = _marginalise(L, factor, W, g)
    Q, pull = L @ L.mT, slope - times(precision, e)
    weighted = precision @ F
    spans = (
        scans.affine(F - Q @ weighted, -e - times(Q, pull)),
        pad(root @ root.mT, (0, 1, 0, 1)),
        scans.quadratic(F.mT @ (precision.tril() + precision.tril(-1).mT) @ F, times(F.mT, pull)),
    )
    mean, cov = scans.earlier_moments(scans.Spans(*map(scans.append_row, spans)))
    return mean[:, 1:, :-1, 0], cov[:, 1:, :-1, :-1]


def propagate(gain: Tensor, offset: Tensor) -> Tensor:
    """x (B, T, d) with x[k] = gain[k] x[k-1] + offset[k], from x[-1] = 0."""
    return propagate_columns(gain, offset.unsqueeze(-1)).squeeze(-1)


def propagate_columns(gain: Tensor, offset: Tensor) -> Tensor:
    """`propagate` for n chains that share their gains: offset is (B, T, d, n)."""
    return scans.recursion(gain, offset)


def negative_curvature(problem: Quadratic) -> Tensor:
    """A direction (B, T, d) that keeps the constraints and has curvature -1; NaN if none is found.

    It starts at the last row whose M is not positive definite, and follows the gains from there.
    """
    F, L, *_ = problem.arrays()
    eliminated = _eliminate(problem)
    rows = torch.arange(F.shape[1], device=F.device)
    items = torch.arange(F.shape[0], device=F.device)
    last = torch.where(eliminated.definite, 0, rows).amax(1)
    root = L.expand_as(F)[items, last]
    M = identity(F) + root.mT @ eliminated.hessian[items, last] @ root
    values, vectors = torch.linalg.eigh(M.nan_to_num(0.0, 0.0, 0.0))
    noise = vectors[..., 0]
    # Fix the sign, so that the way out does not depend on the eigensolver.
    noise = noise * noise.gather(1, noise.abs().argmax(1, keepdim=True)).sign()
    kick = times(root, noise) / (-values[:, :1]).sqrt()
    later = (rows > last[:, None])[..., None, None]
    gain = torch.where(later, F - L @ L.mT @ eliminated.precision @ F, 0)
    return propagate(gain, torch.where((rows == last[:, None])[..., None], kick[:, None], 0))


class _Elimination(NamedTuple):
    hessian: Tensor  # S
    factor: Tensor  # Cholesky factor of M
    definite: Tensor  # (B, T)
    precision: Tensor  # (I + S Q)^-1 S
    slope: Tensor  # (I + S Q)^-1 s


def _eliminate(problem: Quadratic) -> _Elimination:
    F, L, e, W, g = problem.arrays()
    # Span k leads from row k - 1 to row k, and holds the cost of the first of them. Nothing reads
    # span 0, but a flat prior would make its joins singular, and their gradients NaN.
    spans = scans.Spans(
        scans.append_row(scans.affine(F, -e)),
        pad((L @ L.mT).expand_as(F)[:, 1:], (0, 1, 0, 1, 1, 1)),
        pad(scans.quadratic(W, g), (0, 0, 0, 0, 1, 0)),
    )
    later = scans.later_costs(spans)[:, :-1, :-1]
    S, s = later[..., :-1], later[..., -1]
    factor, definite = _factor(L, S)
    return _Elimination(S, factor, definite, *_marginalise(L, factor, S, s))


def _factor(L: Tensor, S: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of M (the identity where it has none), and where it has one."""
    eye = identity(S)
    # A pivot that is lost in rounding must not pass for a negative one.
    M = eye + (L.mT @ S @ L) * (1 + rounding(S.shape[-1], S.dtype) * eye)
    factor, failure = torch.linalg.cholesky_ex(M)
    definite = (failure == 0) & diagonal(factor).isfinite().all(-1)
    return torch.where(definite[..., None, None], factor, eye), definite


def _marginalise(L: Tensor, factor: Tensor, S: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """(I + S Q)^-1 [S s] as L^-T M^-1 L' [S s], which does not cancel however large S Q is.

    Making it symmetric would leak rounding error into the directions that S pins down.
    """
    both = torch.cat([S, s.unsqueeze(-1)], -1)
    projected = L.mT @ both
    half = torch.linalg.solve_triangular(factor, projected, upper=False)
    gains = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    LS = projected[..., :-1]
    seen = (LS * L.mT).sum(-1).abs().clamp_max(1)
    faint = ((diagonal(L).square() * diagonal(S)).abs() <= FAINT * seen).unsqueeze(-1)
    gains = torch.where(faint, both - LS.mT @ gains, gains)
    both = torch.linalg.solve_triangular(torch.where(faint, identity(L), L.mT), gains, upper=True)
    return both[..., :-1], both[..., -1]
