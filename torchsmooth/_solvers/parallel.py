"""The solver of logarithmic depth: associative scans in plain torch, for any device.

Letters are those of `Quadratic`. S and s are the Hessian and gradient of the cost from row k on,
and M = I + L' S L. The scan is that of Särkkä and García-Fernández, "Temporal parallelization of
dynamic programming and linear quadratic control".
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import diagonal, identity, rounding, symmetric, times
from .quadratic import FAINT, Chain, Minimiser, Quadratic

Element = tuple[Tensor, ...]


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
    cov = symmetric(_scan(_join_covariances, (gain, root @ root.mT))[1])
    log_determinant = 2 * diagonal(eliminated.factor).log().sum((1, 2))
    log_determinant = torch.where(eliminated.definite.all(1), log_determinant, torch.nan)
    return Chain(gain, root, eliminated.precision, cov, log_determinant)


def filter(problem: Quadratic) -> tuple[Tensor, Tensor]:
    F, L, e, W, g = problem.arrays()
    factor, _ = _factor(L, W)
    root = torch.linalg.solve_triangular(factor, L.mT, upper=False).mT
    precision, slope = _marginalise(L, factor, W, g)
    Q, pull = L @ L.mT, slope - times(precision, e)
    elements = (
        F - Q @ precision @ F,
        (-e - times(Q, pull)).unsqueeze(-1),
        root @ root.mT,
        -times(F.mT, pull).unsqueeze(-1),
        F.mT @ (precision.tril() + precision.tril(-1).mT) @ F,
    )
    _, mean, cov, _, _ = _scan(_join_spans, elements)
    return mean.squeeze(-1), cov


def propagate(gain: Tensor, offset: Tensor) -> Tensor:
    """x (B, T, d) with x[k] = gain[k] x[k-1] + offset[k], from x[-1] = 0."""
    return propagate_columns(gain, offset.unsqueeze(-1)).squeeze(-1)


def propagate_columns(gain: Tensor, offset: Tensor) -> Tensor:
    """`propagate` for n chains that share their gains: offset is (B, T, d, n)."""
    return _scan(_join_affine, (gain, offset))[1]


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

    def following(rows: Tensor) -> Tensor:
        return torch.cat([rows[:, 1:], torch.zeros_like(rows[:, :1])], 1)

    Q = (L @ L.mT).expand_as(F)
    elements = (following(F), following(-e[..., None]), following(Q), -g[..., None], W)
    flipped = _scan(lambda a, b: _join_spans(b, a), tuple(part.flip(1) for part in elements))
    S, s = flipped[4].flip(1), -flipped[3].flip(1).squeeze(-1)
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


def _scan(join: Callable[[Element, Element], Element], elements: Element) -> Element:
    """All prefixes along axis 1, in O(T) work and O(log T) depth."""
    steps = elements[0].shape[1]
    if steps < 2:
        return elements
    pairs = join(tuple(x[:, 0:-1:2] for x in elements), tuple(x[:, 1::2] for x in elements))
    odd = _scan(join, pairs)
    even = join(tuple(x[:, : (steps - 1) // 2] for x in odd), tuple(x[:, 2::2] for x in elements))
    prefixes = tuple(torch.empty_like(x) for x in elements)
    for prefix, x, at_odd, at_even in zip(prefixes, elements, odd, even, strict=True):
        prefix[:, :1], prefix[:, 1::2], prefix[:, 2::2] = x[:, :1], at_odd, at_even
    return prefixes


def _join_affine(first: Element, second: Element) -> Element:
    return second[0] @ first[0], second[0] @ first[1] + second[1]


def _join_covariances(first: Element, second: Element) -> Element:
    return second[0] @ first[0], second[0] @ first[1] @ second[0].mT + second[1]


def _join_spans(first: Element, second: Element) -> Element:
    """Join two spans of rows.

    A span is x_end ~ N(A x_start + b, C) with the cost 1/2 x_start' J x_start - eta' x_start.
    """
    A1, b1, C1, eta1, J1 = first
    A2, b2, C2, eta2, J2 = second
    size = A1.shape[-1]
    # Pivoting compares entries across components, so take their units out first.
    scale = diagonal(C1).detach().abs().sqrt().unsqueeze(-1)
    scale = torch.where(scale > 0, scale, 1)
    system = identity(A1) + (C1 / scale) @ (J2 * scale.mT)
    right = torch.cat([A1, C1, b1 + C1 @ eta2], -1) / scale
    NA, NC, Nb = (torch.linalg.solve_ex(system, right)[0] * scale).split(size, -1)
    return (
        A2 @ NA,
        A2 @ Nb + b2,
        symmetric(A2 @ NC @ A2.mT) + C2,
        NA.mT @ (eta2 - J2 @ b1) + eta1,
        symmetric(NA.mT @ J2 @ A1) + J1,
    )
