"""Derivatives of functions whose rows are independent, for all rows at once.

Since row i of the result depends on row i of the argument alone, one pass of `torch.func` with
the same unit vector in every row gives one row or column of all N Jacobians.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.func import vmap

from .._runtime.pull_backs import vjp
from .._solvers.linalg import identity
from .manifold import Manifold

Rowwise = Callable[[Tensor], Tensor]  # (N, d) to (N, n)


def pull_back(function: Rowwise, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The value (N, n), and the gradient (N, d) of weights . value."""
    value, pull = vjp(function, x)
    return value, pull(weights)[0]


def elementwise_derivative(function: Rowwise, x: Tensor) -> Tensor:
    """For a function whose entry i depends on entry i of x alone."""
    return pull_back(function, x, torch.ones_like(x))[1]


def jacobian(function: Rowwise, x: Tensor) -> tuple[Tensor, Tensor]:
    """The value (N, n) and the Jacobian (N, n, d)."""
    value, pull = vjp(function, x)
    if value.shape[1] <= 2 * x.shape[1]:
        return value, pull_basis(pull, value)[0]
    # With many outputs d passes are cheaper: pulling back the pull-back gives the columns.
    push = vjp(lambda weights: pull(weights)[0], torch.zeros_like(value))[1]
    return value, pull_basis(push, x)[0].mT


def jacobian_between(
    function: Rowwise, x: Tensor, source: Manifold, target: Manifold
) -> tuple[Tensor, Tensor]:
    """`jacobian` for a function of unpacked points: its packed value, and that between changes."""
    if not target.rotations:
        return jacobian(*source.around(function, x))
    value = function(source.unpack(x))
    change, at = source.around(lambda x: target.between(function(x), value), x)
    return target.pack(value), jacobian(change, at)[1]


def weighted_hessian(function: Rowwise, x: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    """The value, the Jacobian and the Hessian (N, d, d) of weights . value."""
    _, pull, value = vjp(
        lambda x, weights: pull_back(function, x, weights)[::-1], x, weights, has_aux=True
    )
    hessian, transposed = pull_basis(pull, x)
    return value, transposed.mT, hessian


def pull_basis(pull: Callable[..., tuple[Tensor, ...]], like: Tensor) -> tuple[Tensor, ...]:
    """Pull back each unit vector of (N, n), in all rows at once; the new axis comes second."""
    pulled = vmap(pull)(identity(like).unsqueeze(1).expand(-1, *like.shape))
    return tuple(part.movedim(0, 1) for part in pulled)
