"""The Gaussian chain of a quadratic model, differentiably."""

from typing import Any

import torch
from torch import Tensor

from .._runtime.modes import first_backward
from .._solvers import parallel
from .._solvers.conditions import Folded
from .._solvers.linalg import semidefinite_root
from .._solvers.pivoted import Pivoted
from .._solvers.quadratic import Chain, Quadratic, Solver
from .._solvers.widened import Widened


def differentiable_chain(solver: Solver, quadratic: Quadratic, cov: Tensor) -> Chain:
    """`solver.chain`, with gradients to the Jacobian, the curvature and `cov`, the root squared."""
    if quadratic.conditions is not None:
        folded = Folded(quadratic, cov if torch.is_grad_enabled() else None)
        own = cov if folded.noise_cov is None else folded.noise_cov
        return folded.restored(differentiable_chain(solver, folded.matrices, own))
    frozen = quadratic.map(Tensor.detach)
    return Chain(*_Chain.apply(solver, frozen, quadratic.jacobian, quadratic.curvature, cov))


class _Chain(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solver: Solver, quadratic: Quadratic, *tracked: Tensor) -> Any:
        chain = solver.chain(quadratic)
        ctx.quadratic, ctx.solver = quadratic, solver
        ctx.save_for_backward(*tracked, chain.precision, chain.cov)
        ctx.set_materialize_grads(False)
        return tuple(chain)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        jacobian, _, noise_cov, precision, cov = ctx.saved_tensors
        *of_moments, of_log_determinant = cotangents
        totals = [torch.zeros_like(jacobian) for _ in range(3)]
        with first_backward(jacobian.device, cotangents):
            if of_log_determinant is not None:
                weight = of_log_determinant[:, None, None, None]
                totals = [weight * x for x in _log_determinant_gradients(jacobian, precision, cov)]
            if any(part is not None for part in of_moments):
                more = _moment_gradients(ctx.solver, ctx.quadratic, noise_cov, of_moments)
                totals = [total + part for total, part in zip(totals, more, strict=True)]
        return None, None, totals[0], totals[1], totals[2].sum_to_size(noise_cov.shape)


def _log_determinant_gradients(jacobian: Tensor, precision: Tensor, cov: Tensor) -> list[Tensor]:
    """In closed form, with respect to the Jacobian, the curvature and the noise covariance."""
    weighted = precision @ jacobian  # zero in row 0, so the roll brings nothing in
    carried = weighted @ cov.roll(1, 1)
    return [2 * carried, cov, precision - carried @ weighted.mT]


def _with_parallel(solver: Solver) -> Solver:
    """The parallel solver, which autograd can follow, inside the same wrappers as `solver`."""
    if isinstance(solver, Pivoted | Widened):
        return type(solver)(_with_parallel(solver.inner))
    return parallel


def _moment_gradients(
    solver: Solver, quadratic: Quadratic, noise_cov: Tensor, cotangents: list[Tensor | None]
) -> list[Tensor]:
    """The same three, by autograd through the parallel solver."""
    with torch.enable_grad():
        parts = quadratic.jacobian, quadratic.curvature, noise_cov.expand_as(quadratic.jacobian)
        jacobian, curvature, noise_cov = leaves = [x.detach().requires_grad_() for x in parts]
        root = semidefinite_root((noise_cov + noise_cov.mT) / 2)
        chain = _with_parallel(solver).chain(
            quadratic._replace(jacobian=jacobian, curvature=curvature, root=root)
        )
        pairs = [(x, bar) for x, bar in zip(chain[:4], cotangents, strict=True) if bar is not None]
        outputs, weights = zip(*pairs, strict=True)
        return list(torch.autograd.grad(outputs, leaves, weights, materialize_grads=True))
