"""The terms of the cost at single rows, and their derivatives from `torch.func`.

Both paths use these very functions: the tensor path calls them, and the compiled path traces them.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap

from .._kernels.linalg import identity, times
from .angles import wrap
from .functions import Function
from .noise.base import Penalty

Outputs = tuple[Tensor, ...]
vjp: Any = torch.func.vjp  # its annotation does not tell the forms with and without `has_aux` apart


@dataclasses.dataclass(frozen=True)
class Terms:
    """x is (N, d), y is (N, m), and the inputs u and the noise's numbers p have N or 1 rows."""

    dynamics: Function
    observation: Function
    penalty: Penalty
    state_angles: tuple[int, ...]

    @property
    def functions(self) -> tuple[Function, ...]:
        return self.dynamics, self.observation, *self.penalty.functions

    @property
    def identity(self) -> Hashable:
        return self.dynamics.identity, self.observation.identity, self.penalty, self.state_angles

    def replacing(self, tensors: Iterator[Tensor]) -> Terms:
        """See `Function.replacing`; the order is that of `functions`."""
        parts = self.dynamics.replacing(tensors), self.observation.replacing(tensors)
        return Terms(*parts, self.penalty.replacing(tensors), self.state_angles)

    def mismatch(self, x: Tensor, predicted: Tensor) -> Outputs:
        return (wrap(x - predicted, self.state_angles),)

    def predict(self, x: Tensor, u: Tensor) -> Outputs:
        """f (N, d)."""
        return (self.dynamics(x, u).reshape(x.shape),)

    def predict_pull(self, x: Tensor, u: Tensor, weights: Tensor) -> Outputs:
        """f and the gradient (N, d) of weights . f."""
        value, pull = vjp(lambda x: self.predict(x, u)[0], x)
        return value, pull(weights)[0]

    def predict_jacobian(self, x: Tensor, u: Tensor) -> Outputs:
        """f and its Jacobian (N, d, d)."""
        return _jacobian(lambda x: self.predict(x, u)[0], x)

    def predict_hessian(self, x: Tensor, u: Tensor, weights: Tensor) -> Outputs:
        """f, its Jacobian and the Hessian (N, d, d) of weights . f, from one reverse pass."""
        _, pull, value = vjp(
            lambda x, weights: self.predict_pull(x, u, weights)[::-1], x, weights, has_aux=True
        )
        hessian, transposed = _pull_basis(pull, x)
        return value, transposed.mT, hessian

    def observe(self, x: Tensor, u: Tensor) -> Outputs:
        """h (N, m)."""
        return (self.observation(x, u).reshape(len(x), self.observation.output.numel()),)

    def loss(self, x: Tensor, u: Tensor, y: Tensor, p: Tensor) -> Outputs:
        """The observation's cost (N,)."""
        return (self.penalty.loss(self._residual(x, u, y, p), y, p).sum(-1),)

    def loss_gradient(self, x: Tensor, u: Tensor, y: Tensor, p: Tensor) -> Outputs:
        """The observation's cost and its gradient (N, d)."""
        gradient, residual = self._gradient(x, u, y, p)
        return self.penalty.loss(residual, y, p).sum(-1), gradient

    def loss_safe(self, x: Tensor, u: Tensor, y: Tensor, p: Tensor) -> Outputs:
        """The gradient, the Gauss-Newton curvature (N, d, d) and `_rounding`."""
        residual, jacobian = self._linearised(x, u, y, p)
        slope, weight = self.penalty.slope(residual, y, p), self.penalty.weight(residual, y, p)
        curvature = jacobian.mT @ (weight.unsqueeze(-1) * jacobian)
        return (slope.unsqueeze(-1) * jacobian).sum(1), curvature, self._rounding(residual, y, p)

    def loss_exact(self, x: Tensor, u: Tensor, y: Tensor, p: Tensor) -> Outputs:
        """The gradient, the Hessian (N, d, d) and `_rounding`."""
        gradient, pull, residual = vjp(lambda x: self._gradient(x, u, y, p), x, has_aux=True)
        return gradient, _pull_basis(pull, x)[0], self._rounding(residual, y, p)

    def loss_error(self, x: Tensor, u: Tensor, y: Tensor, p: Tensor, change: Tensor) -> Outputs:
        """The Gauss-Newton gradient (N, d) of what the residual's linearisation misses."""
        residual, jacobian = self._linearised(x, u, y, p)
        missed = self._residual(x + change, u, y, p) - residual - times(jacobian, change)
        return (times(jacobian.mT, self.penalty.weight(residual, y, p) * missed),)

    def _residual(self, x: Tensor, u: Tensor, y: Tensor, p: Tensor) -> Tensor:
        return self.penalty.residual(self.observe(x, u)[0], y, p)

    def _linearised(self, x: Tensor, u: Tensor, y: Tensor, p: Tensor) -> Outputs:
        """The residual and its Jacobian (N, m, d), whose rows are zero where y is missing."""
        residual, jacobian = _jacobian(lambda x: self._residual(x, u, y, p), x)
        return residual, torch.where(y.isnan().unsqueeze(-1), 0, jacobian)

    def _gradient(self, x: Tensor, u: Tensor, y: Tensor, p: Tensor) -> Outputs:
        residual, pull = vjp(lambda x: self._residual(x, u, y, p), x)
        return pull(self.penalty.slope(residual, y, p))[0], residual

    def _rounding(self, residual: Tensor, y: Tensor, p: Tensor) -> Tensor:
        """(N, 2): what a relative error eps in the numbers adds to the cost, over eps^2 and eps."""
        residual, y, p = residual.detach(), y.detach(), p.detach()
        in_residual, in_loss = self.penalty.magnitudes(residual, y, p)
        second = 0.5 * self.penalty.weight(residual, y, p) * in_residual.square()
        first = self.penalty.slope(residual, y, p).abs() * in_residual + in_loss
        return torch.stack([second.sum(-1), first.sum(-1)], -1).detach()


def _pull_basis(pull: Callable[..., Outputs], like: Tensor) -> Outputs:
    """Pull back each unit vector of (N, n), in all rows at once; the new axis comes second."""
    pulled = vmap(pull)(identity(like).unsqueeze(1).expand(-1, *like.shape))
    return tuple(part.movedim(0, 1) for part in pulled)


def _jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> Outputs:
    """A row-wise function's value (N, n) and Jacobian (N, n, d)."""
    value, pull = vjp(function, x)
    if value.shape[1] <= 2 * x.shape[1]:
        return value, _pull_basis(pull, value)[0]
    # With many outputs d passes are cheaper: pulling back the pull-back gives the columns.
    push = vjp(lambda weights: pull(weights)[0], torch.zeros_like(value))[1]
    return value, _pull_basis(push, x)[0].mT
