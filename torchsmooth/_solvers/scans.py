"""Scans over time in O(T) work and O(log T) depth, with few tensor operations on each level.

Vectors travel inside matrices: the state gets a last component that is always 1, so that n = d + 1.
Arguments and results are (B, T, n, ...). Inside they are flat, with neighbouring rows in pairs.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .linalg import diagonal, identity

Parts = Sequence[Tensor]
# An older torch factors a row-major system's transpose, whose pivots can cost half of the digits.
_FACTORS_TRANSPOSE = torch.__version__ < "2.13"


class Spans(NamedTuple):
    """Each is x_end ~ N(A x_start, C), with the cost x_start' J x_start / 2."""

    A: Tensor
    C: Tensor
    J: Tensor


def affine(matrix: Tensor, offset: Tensor) -> Tensor:
    """(..., n, n): the map of x to `matrix` x + `offset`."""
    joined = pad(torch.cat([matrix, offset.unsqueeze(-1)], -1), (0, 0, 0, 1))
    joined[..., -1, -1].fill_(1)
    return joined


def quadratic(hessian: Tensor, gradient: Tensor) -> Tensor:
    """(..., n, n): the J of a cost."""
    upper = torch.cat([hessian, gradient.unsqueeze(-1)], -1)
    return torch.cat([upper, pad(gradient, (0, 1)).unsqueeze(-2)], -2)


def later_costs(spans: Spans) -> Tensor:
    """For each span, the J of all later ones."""
    joins, nothing = _Joins(spans.A), torch.zeros_like(spans.J[:, 0])

    def level(flat: Parts) -> tuple[Parts, Callable[[Parts], tuple[Parts, Parts]]]:
        A, C, J = flat
        even, odd = _halves([A, J, *joins.prepared(A, C), C])

        def down(later: Parts) -> tuple[Parts, Parts]:
            A, J, scale, scaled, _ = odd
            moved = joins.solved(scale, scaled[..., : joins.size], scaled, later[0])
            return [joins.cost(moved, A, J, later[0])], later

        return joins.whole(even, Spans(odd[0], odd[4], odd[1])), down

    return _exclusive(spans, [nothing], level)[0]


def earlier_moments(spans: Spans) -> tuple[Tensor, Tensor]:
    """For each span, the mean (n, 1) and the covariance at the end of all earlier ones."""
    joins = _Joins(spans.A)
    first = [joins.eye[:, -1:].expand(len(spans.A), -1, -1), torch.zeros_like(spans.C[:, 0])]

    def level(flat: Parts) -> tuple[Parts, Callable[[Parts], tuple[Parts, Parts]]]:
        (A, C, J), odd = _halves(flat)

        def down(earlier: Parts) -> tuple[Parts, Parts]:
            scale, scaled = joins.prepared(*earlier)
            return earlier, joins.moments(joins.solved(scale, scaled, scaled, J), A, C)

        return joins.whole([A, J, *joins.prepared(A, C)], Spans(*odd)), down

    mean, cov = _exclusive(spans, first, level)
    return mean, cov


def recursion(gain: Tensor, added: Tensor, on_both_sides: bool = False) -> Tensor:
    """x[k] = gain[k] x[k-1] + added[k] from x[-1] = 0, or with gain[k] x[k-1] gain[k]'.

    Here the state has no further component.
    """

    def step(gain: Tensor, added: Tensor, x: Tensor) -> Tensor:
        pair = (torch.bmm(gain, x), gain.mT) if on_both_sides else (gain, x)
        return torch.baddbmm(added, *pair)

    def level(flat: Parts) -> tuple[Parts, Callable[[Parts], tuple[Parts, Parts]]]:
        even, odd = _halves(flat)
        joined = torch.bmm(odd[0], even[0]), step(odd[0], odd[1], even[1])
        return joined, lambda earlier: (earlier, [step(even[0], even[1], earlier[0])])

    longer = [append_row(part) for part in (gain, added)]
    return _exclusive(longer, [torch.zeros_like(added[:, 0])], level)[0][:, 1:]


def append_row(rows: Tensor) -> Tensor:
    """(B, T + 1, ...), with zeros."""
    return pad(rows, (0, 0, 0, 0, 0, 1))


def _exclusive(
    elements: Parts,
    nothing: Parts,
    level: Callable[[Parts], tuple[Parts, Callable[[Parts], tuple[Parts, Parts]]]],
) -> Parts:
    """Blelloch's scan: for each element, the sum of those on one side of it.

    `nothing` (B, ...) is the empty sum. `level` joins flat elements in pairs, and gives the way
    back: from the pairs' sums to those of their first and their second members.
    """
    count, steps = elements[0].shape[:2]
    if steps == 1:
        return [part.unsqueeze(1) for part in nothing]
    half = (steps + 1) // 2
    joined, down = level([(append_row(x) if steps % 2 else x).flatten(0, 1) for x in elements])
    sums = _exclusive([x.unflatten(0, (count, half)) for x in joined], nothing, level)
    members = zip(*down([x.flatten(0, 1) for x in sums]), strict=True)
    merged = (torch.stack(pair, 1) for pair in members)
    return [x.view(count, 2 * half, *x.shape[2:])[:, :steps] for x in merged]


def _halves(flat: Parts) -> tuple[Parts, Parts]:
    return [x[0::2] for x in flat], [x[1::2] for x in flat]


class _Joins:
    """The steps of joining a first span to a second, on flat matrices (N, n, n)."""

    def __init__(self, like: Tensor) -> None:
        self.size, self.eye = like.shape[-1], identity(like)
        self._upper = torch.ones_like(self.eye, dtype=torch.bool).triu()

    def prepared(self, A: Tensor, C: Tensor) -> tuple[Tensor, Tensor]:
        """Of the first: a scale (N, n, 1), and [A C] times it.

        Pivoting compares entries across components, so their units are taken out.
        """
        scale = diagonal(C).detach().abs().rsqrt().nan_to_num(1.0, 1.0).unsqueeze(-1)
        return scale, torch.cat([A, C], -1) * scale

    def solved(self, scale: Tensor, right: Tensor, scaled: Tensor, J: Tensor) -> Tensor:
        """(I + C J)^-1 times some columns of [A C], for the first's C and the second's J."""
        system = torch.baddbmm(self.eye, scaled[..., -self.size :], J / scale.mT)
        return _solve(system, right) / scale

    def cost(self, moved: Tensor, A: Tensor, own: Tensor, later: Tensor) -> Tensor:
        """The joint J, from (I + C J)^-1 A, the first's A and J, and the second's J."""
        both = torch.baddbmm(own, moved.mT, torch.bmm(later, A))
        # The last column keeps its digits beside a precise measurement, and the last row does not.
        return torch.where(self._upper, both, both.mT)

    def moments(self, solved: Tensor, A: Tensor, C: Tensor) -> tuple[Tensor, Tensor]:
        """The joint A and C, from (I + C J)^-1 [A C] and the second's own."""
        moved = torch.bmm(A, solved)
        half = torch.baddbmm(C, moved[..., -self.size :], A.mT, beta=0.5, alpha=0.5)
        return moved[..., : -self.size], half + half.mT

    def whole(self, first: Parts, second: Spans) -> Spans:
        """`first` starts with its A and J, and what `prepared` gives."""
        A, J, scale, scaled, *_ = first
        solved = self.solved(scale, scaled, scaled, second.J)
        cost = self.cost(solved[..., : self.size], A, J, second.J)
        return Spans(*self.moments(solved, second.A, second.C), cost)


def _solve(system: Tensor, right: Tensor) -> Tensor:
    if _FACTORS_TRANSPOSE:
        system = system.mT.contiguous().mT
    if system.requires_grad or right.requires_grad:
        return _Solve.apply(system, right)
    return torch.linalg.solve_ex(system, right)[0]


class _Solve(torch.autograd.Function):
    """Torch's own backward pass needs an operation that Apple's MPS lacks."""

    @staticmethod
    def forward(ctx: Any, system: Tensor, right: Tensor) -> Tensor:
        solution = torch.linalg.solve_ex(system, right)[0]
        ctx.save_for_backward(system, solution)
        return solution

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, Tensor]:
        system, solution = ctx.saved_tensors
        pulled = _solve(system.mT, cotangent)
        return -pulled @ solution.mT, pulled
