"""The Gaussian chain of a quadratic model, differentiably."""

from typing import Any

import torch
from torch import Tensor

from .._runtime.modes import first_backward
from .._solvers import parallel, scans
from .._solvers.conditions import UNSEEN, Folded, floor_for
from .._solvers.linalg import diagonal, identity, semidefinite_root, symmetric
from .._solvers.pivoted import Pivoted
from .._solvers.quadratic import Chain, Quadratic, Solver
from .._solvers.widened import Widened


def differentiable_chain(solver: Solver, quadratic: Quadratic, cov: Tensor) -> Chain:
    """`solver.chain`, with gradients to the Jacobian, the curvature and `cov`, the root squared."""
    if quadratic.conditions is not None:
        return _conditioned_chain(solver, quadratic, cov)
    frozen = quadratic.map(Tensor.detach)
    found = _Chain.apply(solver, frozen, quadratic.jacobian, quadratic.curvature, cov)
    return quadratic.own_chain(Chain(*found))


def _conditioned_chain(solver: Solver, quadratic: Quadratic, cov: Tensor) -> Chain:
    """The gradient to the `silent` rows of `cov` is that of a problem with a little more noise."""

    def chain_of(folded: Folded) -> Chain:
        own = cov if folded.noise_cov is None else folded.noise_cov
        return folded.restored(differentiable_chain(solver, folded.matrices, own))

    folded = Folded(quadratic, cov if torch.is_grad_enabled() else None)
    if not (torch.is_grad_enabled() and cov.requires_grad and folded.silent.any()):
        return chain_of(folded)
    frozen = quadratic.map(Tensor.detach)
    assert frozen.conditions is not None
    C, _, D, spread = frozen.conditions
    noisy = frozen._replace(
        conditions=frozen.conditions._replace(variance=D + floor_for(C, spread))
    )
    with torch.no_grad():
        gap = chain_of(Folded(noisy)).log_determinant - chain_of(folded).log_determinant
    silent = folded.silent & (gap.abs() <= UNSEEN * (D == 0).any(2).sum(1)).unsqueeze(1)
    rows = (silent.unsqueeze(-1) | silent.unsqueeze(-2)).unsqueeze(1)
    exact = chain_of(Folded(quadratic, torch.where(rows, cov.detach(), cov)))
    near = chain_of(Folded(noisy, torch.where(rows, cov, cov.detach())))
    return Chain(*(a + (b - b.detach()).nan_to_num(0.0) for a, b in zip(exact, near, strict=True)))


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
        noise_cov = symmetric(noise_cov)
        root, solver = semidefinite_root(noise_cov), _with_parallel(solver)
        tracked = quadratic._replace(jacobian=jacobian, curvature=curvature, root=root)
        chain = solver.chain(tracked)
        if quadratic.constrained and (singular := (diagonal(root) == 0).any(-1)).any():
            moments = _past_the_root(solver, tracked, noise_cov, singular, chain)
            chain = moments._replace(root=chain.root)
        pairs = [(x, bar) for x, bar in zip(chain[:4], cotangents, strict=True) if bar is not None]
        outputs, weights = zip(*pairs, strict=True)
        return list(torch.autograd.grad(outputs, leaves, weights, materialize_grads=True))


def _past_the_root(
    solver: Solver, quadratic: Quadratic, noise_cov: Tensor, singular: Tensor, values: Chain
) -> Chain:
    """The chain again, where the `singular` rows (B, T) reach `noise_cov` in closed form.

    A root has no derivative at a zero pivot, but the moments do. With P the precision and
    A = I - Q P, more noise dQ adds -P dQ P to it, -A dQ P F to the gain and A dQ A' to the step's
    covariance.
    """
    singular = singular[..., None, None]
    G, _, P, cov, _ = map(Tensor.detach, values)
    F, Q = quadratic.jacobian.detach(), noise_cov.detach()
    dQ, A = torch.where(singular, noise_cov - Q, 0), identity(Q) - Q @ P
    dP, dG = -P.mT @ dQ @ P, -A @ dQ @ P @ F
    chain = solver.chain(
        quadratic._replace(
            root=torch.where(singular, quadratic.root.detach(), quadratic.root),
            curvature=quadratic.curvature + (F.mT @ dP @ F).roll(-1, 1),  # F is zero in row 0
        )
    )
    added = A @ dQ @ A.mT + 2 * symmetric(dG @ cov.roll(1, 1) @ G.mT)
    return chain._replace(
        gain=chain.gain + dG,
        precision=chain.precision + dP,
        cov=chain.cov + scans.recursion(G, added, on_both_sides=True),
    )
