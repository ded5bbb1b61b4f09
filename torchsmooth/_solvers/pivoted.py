"""A solver that takes each row's most precisely measured components first.

Letters are those of `Quadratic`. L is lower triangular, so a huge W[i, i] enters every entry of
I + L' S L up to (i, i), and drowns what the others held. With component i first it enters one.
"""

import torch
from torch import Tensor

from .linalg import diagonal, semidefinite_root
from .quadratic import Chain, Minimiser, Quadratic, Solver

_PRECISE = 1e4  # W[i, i] Q[i, i] below which a component keeps its place


class Pivoted:
    """Runs another `Solver` on reordered components, and answers in the problem's order."""

    def __init__(self, solver: Solver) -> None:
        self.inner = solver

    def solve(self, problem: Quadratic) -> Minimiser:
        reordered, back = _reorder(problem)
        change, costate, definite, _ = self.inner.solve(reordered)
        return Minimiser(change.gather(-1, back), costate.gather(-1, back), definite)

    def chain(self, problem: Quadratic) -> Chain:
        reordered, back = _reorder(problem)
        gain, *blocks, log_determinant = self.inner.chain(reordered)
        root, precision, cov = (_permute(block, back, back) for block in blocks)
        return Chain(_permute(gain, back, back.roll(1, 1)), root, precision, cov, log_determinant)

    def filter(self, problem: Quadratic) -> tuple[Tensor, Tensor]:
        reordered, back = _reorder(problem)
        mean, cov = self.inner.filter(reordered)
        return mean.gather(-1, back), _permute(cov, back, back)


def _reorder(problem: Quadratic) -> tuple[Quadratic, Tensor]:
    """The reordered problem, and the indices (B, T, d) that undo the order."""
    F, L, e, W, g = problem.arrays()
    Q = (L @ L.mT).expand_as(F)
    weight = (diagonal(W).abs() * diagonal(Q).amax(1, keepdim=True)).detach().clamp_min(_PRECISE)
    order = weight.argsort(dim=-1, descending=True, stable=True)
    moved = (order.diff(dim=-1) < 0).any(-1)[..., None, None]
    root = semidefinite_root(_permute(Q, order, order), None if problem.constrained else 0.0)
    reordered = Quadratic(
        _permute(F, order, order.roll(1, 1)),
        torch.where(moved, root, L),
        e.gather(-1, order),
        _permute(W, order, order),
        g.gather(-1, order),
        problem.constrained,
    )
    return reordered, order.argsort(-1)


def _permute(blocks: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    blocks = blocks.gather(-2, rows.unsqueeze(-1).expand_as(blocks))
    return blocks.gather(-1, columns.unsqueeze(-2).expand_as(blocks))
