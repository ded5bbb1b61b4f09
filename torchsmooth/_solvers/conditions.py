"""Take a problem's `Conditions` into its dynamics, after which any sweep can solve it.

Letters are those of `Quadratic` and `Conditions`; c is one row of C, in all rows of the batch at
once. Before the condition, dx[k] is Gaussian around z = F dx[k-1] - e with covariance Q.
Conditioning on it is one Kalman update with a gain K, which changes F, e and L of row k. What is
left is the innovation c z + r, with the variance V = c Q c' + D: a condition on row k - 1. So a
condition moves back, and gathers noise, until its variance is large enough to join W and g without
drowning anything. D is never inverted.

A flat component of the prior has no covariance to update. It becomes a state of one more row in
front, and a condition that reaches it is solved for that state, as in an exact diffuse filter.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .linalg import FLAT, diagonal, identity, is_flat, semidefinite_root, times
from .quadratic import Chain, Minimiser, Quadratic, Solver

REACH = 32  # rows that a condition with a variance of its own moves back at most, or d
_MILD = 1e-4  # the least V, as a share of what the states' `spread` gives c, that may join W
_FLOOR = 1e-9  # of the variance that the process noise gives a condition
UNSEEN = 1e-5  # a change of the log-determinant by a floor, for each row, that is harmless
CANCELLED = 2.0**-40  # a sum below this share of its terms is zero but for rounding


class _Pass(NamedTuple):
    """What became of one condition of each row."""

    jacobian: Tensor  # c (B, T, d)
    weight: Tensor  # (B, T, 1): 1 / V where it has joined W, and zero elsewhere
    taken: Tensor | None  # (B, T, 1): where it has gone into the dynamics; None if nowhere
    moved: Tensor | None  # (B, T, 1): where it goes on to the row before
    gain: Tensor | None  # K (B, T, d)


class Folded:
    """A problem's matrices with its conditions taken in, for any right-hand sides.

    Args:
        problem: in float64.
        noise_cov: Q (B or 1, T, d, d), if gradients are wanted. They reach it, F, W, C and D.

    Attributes:
        matrices: a problem without conditions, whose e and g are placeholders.
        noise_cov: that problem's Q, if one was given.
        silent: (B, d), the components of exact conditions that met no noise at all. They have no
            gain, so the gradient to those rows of Q lacks a term unless D gets `floor_for`.
    """

    def __init__(self, problem: Quadratic, noise_cov: Tensor | None = None) -> None:
        assert problem.conditions is not None
        C, _, D, self._spread = problem.conditions
        self._F, self._L = problem.jacobian, problem.root.expand_as(problem.jacobian)
        self._W, self.noise_cov = problem.curvature, noise_cov
        self._log_determinant = D.new_zeros(len(D))
        self.silent = torch.zeros_like(self._F[:, 0, 0], dtype=torch.bool)
        self._flat = self._set_flat_aside()
        mild = self._is_mild(C, D)
        self._first = C, self._settle(C, D, mild)
        self._passes = {
            j: self._move_back(C[:, :, j], D[:, :, j], ~mild[:, :, j])
            for j, is_mild in enumerate(mild.flatten(0, 1).all(0).tolist())
            if not is_mild
        }
        self.matrices = self._assemble()

    def solve(
        self, solver: Solver, gradient: Tensor, residual: Tensor, missed: Tensor
    ) -> Minimiser:
        """The minimiser for this g, e and r."""
        C, weight = self._first
        gradient, seen = gradient + times(C.mT, weight * missed), {}
        residual = self._without_flat(residual)
        for j, passes in self._passes.items():
            seen[j] = [missed[..., j, None]]
            for c, own_weight, _, moved, gain in passes:
                gradient = gradient + c * (own_weight * seen[j][-1])
                if gain is not None and moved is not None:
                    innovation = seen[j][-1] - _dot(c, residual)
                    residual = residual + gain * innovation
                    seen[j].append(torch.where(moved, innovation, 0).roll(-1, 1))
        front = int(self._flat is not None)
        gradient, residual = (pad(x, (0, 0, front, 0)) for x in (gradient, residual))
        found = solver.solve(self.matrices._replace(gradient=gradient, residual=residual))
        change, costate = found.change[:, front:], found.costate[:, front:]
        multiplier = weight * (times(C, change) + missed)
        for j, passes in reversed(self._passes.items()):
            own = torch.zeros_like(seen[j][0])
            for (c, own_weight, taken, moved, gain), r in zip(
                passes[::-1], seen[j][len(passes) - 1 :: -1], strict=True
            ):
                earlier, own = own.roll(1, 1), own_weight * (_dot(c, change) + r)
                if gain is not None and moved is not None and taken is not None:
                    own = own + torch.where(moved, earlier, 0) + _dot(gain, costate)
                    costate = costate - c * torch.where(taken, own, 0)
            multiplier[..., j, None] += own
        return Minimiser(change, self._without_flat(costate), found.definite, multiplier)

    def restored(self, chain: Chain) -> Chain:
        """From the chain of `matrices` to the problem's. Its determinant includes that of D."""
        chain = chain._replace(log_determinant=chain.log_determinant + self._log_determinant)
        if self._flat is None:
            return chain
        gain, root, precision, cov = (part[:, 1:] for part in chain[:4])
        gain = pad(gain[:, 1:], (0, 0, 0, 0, 1, 0))
        root = torch.cat([semidefinite_root(cov[:, :1]), root[:, 1:]], 1)
        return Chain(gain, root, precision, cov, chain.log_determinant)

    def growth(self) -> Tensor:
        """(B,): the most that a condition's square has grown by on its way back."""
        most = self._log_determinant.new_ones(len(self._F))
        for passes in self._passes.values():
            sizes = [(x.jacobian.detach().square() * self._spread).sum(-1).amax(1) for x in passes]
            most = torch.maximum(most, (torch.stack(sizes).amax(0) / sizes[0]).nan_to_num(1.0))
        return most

    def _set_flat_aside(self) -> Tensor | None:
        """Let row 0 take its flat components (B, 1, d) from a row in front, by F[0]."""
        flat = is_flat(diagonal(self._L[:, :1]))
        if not flat.any():
            return None
        steps = self._F.shape[1]
        on_diagonal = pad(torch.diag_embed(flat), (0, 0, 0, 0, 0, steps - 1))
        self._F, self._L = self._F + on_diagonal, self._L.masked_fill(on_diagonal, 0)
        if self.noise_cov is not None:
            self.noise_cov = torch.where(on_diagonal, 0, self.noise_cov)
        return flat

    def _without_flat(self, vectors: Tensor) -> Tensor:
        if self._flat is None:
            return vectors
        return vectors.masked_fill(pad(self._flat, (0, 0, 0, vectors.shape[1] - 1)), 0)

    def _is_mild(self, C: Tensor, V: Tensor) -> Tensor:
        """(B, T, n), for n conditions in each row. One that is not finite spoils only its item."""
        return (V != 0) & ~(_MILD * _variance_of(C.detach(), self._spread) > V)

    def _settle(self, C: Tensor, V: Tensor, mask: Tensor) -> Tensor:
        """Let the masked conditions join W, and return their weights (B, T, n)."""
        V = torch.where(mask, V, 1)
        weight = mask / V
        self._W = self._W + C.mT @ (weight.unsqueeze(-1) * C)
        self._log_determinant = self._log_determinant + V.log().sum((1, 2))
        return weight

    def _move_back(self, c: Tensor, V: Tensor, pending: Tensor) -> list[_Pass]:
        """Until none of these conditions, c (B, T, d) with V (B, T), is `pending` any more."""
        passes: list[_Pass] = []
        V, pending, patience = V.unsqueeze(-1), pending.unsqueeze(-1), max(c.shape[2], REACH)
        while True:
            # Noise that has not reached a condition by now is unlikely ever to.
            settles = V != 0 if len(passes) > patience else self._is_mild(c.unsqueeze(2), V)
            is_empty = (c == 0).all(-1, keepdim=True)
            weight = self._settle(c.unsqueeze(2), V, pending & settles)
            taken = pending & ~settles & ~is_empty
            # An exact observation of what is known already says nothing, and has no density.
            repeated = (pending & ~settles & is_empty).sum((1, 2), dtype=V.dtype)
            self._log_determinant = self._log_determinant - math.log(2 * math.pi) * repeated
            if not taken.any():
                return [*passes, _Pass(c, weight, None, None, None)]
            gain, moved, earlier, V = self._update(torch.where(taken, c, 0), V * taken, taken)
            passes.append(_Pass(c, weight, taken, moved, gain))
            # Row 0 hands on a c of zero, which the last row takes for a constant.
            c, V, pending = (x.roll(-1, 1) for x in (torch.where(moved, earlier, 0), V, moved))

    def _update(self, c: Tensor, D: Tensor, taken: Tensor) -> tuple[Tensor, ...]:
        """Condition the dynamics. Returns K, where an innovation is left, and its c and V."""
        F, L, Q = self._F, self._L, self.noise_cov
        earlier, drawn = _product(c, F), _product(c.detach(), L)
        reach, V = times(L, drawn), _dot(drawn, drawn) + D
        if Q is not None:  # values from the root, which keeps small variances; gradients from Q
            reach = _with_gradient(reach, times(Q, c))
            V = _with_gradient(V, _dot(c, times(Q, c)) + D)
        self.silent |= ((V == 0) & (c != 0))[:, 1:].any(1)
        gain, moved = torch.where(V > 0, reach, 0) / torch.where(V > 0, V, 1), taken
        if self._flat is not None:
            gain, moved = self._solved_for_flat(earlier[:, :1], gain, taken)
        self._F = _minus_outer(F, gain, earlier)
        self._L = _minus_outer(L, gain.detach(), drawn)
        if D.any():  # Joseph's form
            self._L = torch.cat([self._L, (gain * D.sqrt()).detach().unsqueeze(-1)], -1)
        if self._L.shape[-1] > 2 * c.shape[-1] + 4:
            self._L = _triangular(self._L)
        if Q is not None:
            kept = identity(F) - gain.unsqueeze(-1) * c.unsqueeze(-2)
            Q = kept @ Q @ kept.mT + (gain * D).unsqueeze(-1) * gain.unsqueeze(-2)
            self.noise_cov = _with_gradient(self._L @ self._L.mT, Q)
        return gain, moved, earlier, V

    def _solved_for_flat(self, seen: Tensor, gain: Tensor, taken: Tensor) -> tuple[Tensor, Tensor]:
        """K and `moved`, if the condition of row 0 sees flat states by `seen` (B, 1, d)."""
        position = seen.abs().argmax(-1, keepdim=True)
        pivot = seen.gather(-1, position)
        solved = pivot != 0
        pivot = torch.where(solved, pivot, 1)
        column = self._F[:, :1].take_along_dim(position.unsqueeze(-1), -1).squeeze(-1)
        share = torch.where(solved, pivot.square().log() + math.log(FLAT), 0)
        self._log_determinant = self._log_determinant + share.flatten()
        gain = torch.cat([torch.where(solved, column / pivot, gain[:, :1]), gain[:, 1:]], 1)
        return gain, torch.cat([taken[:, :1] & ~solved, taken[:, 1:]], 1)

    def _assemble(self) -> Quadratic:
        F, W = self._F, self._W
        L = _triangular(self._L) if self._passes else self._L
        if self._flat is not None:
            wide = torch.diag_embed(self._flat.to(L.dtype) * FLAT)
            F, W = (pad(x, (0, 0, 0, 0, 1, 0)) for x in (F, W))
            L = torch.cat([wide.sqrt(), L], 1)
            if self.noise_cov is not None:
                self.noise_cov = torch.cat([wide, self.noise_cov], 1)
        nothing = F.new_zeros(F.shape[:3])
        return Quadratic(F, L.contiguous(), nothing, W, nothing, constrained=True)


def floor_for(C: Tensor, spread: Tensor) -> Tensor:
    """(B, T, n): the least variances that steady the conditions C (B, T, n, d)."""
    return _FLOOR * _variance_of(C, spread)


def _variance_of(C: Tensor, spread: Tensor) -> Tensor:
    return (C.square() * spread.unsqueeze(2)).sum(-1)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _with_gradient(value: Tensor, formula: Tensor) -> Tensor:
    return value.detach() + (formula - formula.detach())


def _cleaned(total: Tensor, terms: Tensor) -> Tensor:
    """Exact zeros decide where a condition goes, so rounding error must not pass for a number."""
    values = total.detach()
    return total - torch.where(values.abs() <= CANCELLED * terms.detach(), values, 0)


def _product(c: Tensor, matrix: Tensor) -> Tensor:
    """c (..., d) times a matrix (..., d, n)."""
    terms = c.unsqueeze(-1) * matrix
    return _cleaned(terms.sum(-2), terms.abs().sum(-2))


def _minus_outer(matrix: Tensor, column: Tensor, row: Tensor) -> Tensor:
    return _cleaned(matrix - column.unsqueeze(-1) * row.unsqueeze(-2), matrix.abs())


def _triangular(root: Tensor) -> Tensor:
    """The lower-triangular root (..., d, d) of the same covariance as `root` (..., d, n)."""
    size = root.shape[-2]
    least = CANCELLED * torch.linalg.vector_norm(root, dim=-1, keepdim=True)
    lower, rest = root.new_zeros(*root.shape[:-1], size), root.clone()
    for j in range(size):
        length = torch.linalg.vector_norm(rest[..., j, :], dim=-1, keepdim=True)
        if (kept := length > least[..., j, :]).any():
            unit = torch.where(kept, rest[..., j, :] / length, 0).unsqueeze(-2)
            lower[..., j:, j, None] = column = _dot(rest[..., j:, :], unit)
            rest[..., j:, :] -= column * unit
    return lower
