"""Gradients of the solution by the implicit function theorem.

With the costate mu, the solution is a stationary point in (x, mu) of

    Lagrangian = sum loss(y, h(x)) + sum mu' (e - Q mu / 2),    e[k] = x[k] - f(x[k-1])

whose value there is the cost. This form needs no inverse of Q. Its gradient is recorded once, at
the solution; the backward pass applies minus the inverse of its Hessian, which is one more sweep.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._kernels.linalg import times
from .._kernels.quadratic import Minimiser
from .._paths.engine import Engine, Point
from .context import first_backward


def track(engine: Engine, point: Point, cost: Tensor, exact: bool) -> tuple[Point, Tensor]:
    """The point and the cost (B,), tied to everything in the problem that requires a gradient."""
    problem, (x, costate) = engine.problem, point
    terms = problem.terms
    # Terms without a gradient are left out: only derivatives of these three are ever used.
    by_state, by_costate, value = x.new_zeros(()), x.new_zeros(()), x.new_zeros(())
    if terms.dynamics.requires_grad() or problem.inputs.requires_grad:
        predicted, pulled = engine.at_transitions("predict_pull", x, costate)
        by_state, by_costate = -pad(pulled, (0, 0, 0, 1)), -pad(predicted, (0, 0, 1, 0))
    if problem.prior_mean.requires_grad:
        by_costate = by_costate - pad(problem.prior_mean, (0, 0, 0, x.shape[1] - 1))
    if by_costate.requires_grad:
        value = (costate * by_costate).sum((1, 2))
    if problem.prior_cov.requires_grad or problem.process_cov.requires_grad:
        spread = _spread(engine, costate)
        by_costate, value = by_costate - spread, value - (costate * spread).sum((1, 2)) / 2
    data = problem.y, problem.inputs, problem.noise
    if any(t.requires_grad for t in data) or any(f.requires_grad() for f in terms.functions[1:]):
        loss, gradient = engine.at_observations("loss_gradient", x)
        by_state, value = by_state + gradient, value + loss.sum(1)
    with torch.no_grad():
        adjoint = engine.adjoint(point, exact)
    parts = by_state.expand_as(x), by_costate.expand_as(x), value.expand_as(cost)
    x, costate, cost = _Implicit.apply(adjoint, problem.live, (x, costate, cost), *parts)
    return Point(x, costate), cost


def _spread(engine: Engine, costate: Tensor) -> Tensor:
    """Q mu (B, T, d)."""
    problem = engine.problem
    if problem.process_cov.shape[:2] == (1, 1):  # one matrix product, with no matrix for each row
        later = costate @ problem.process_cov[0, 0]
    else:
        later = times(problem.process_cov, costate)
    return torch.cat([times(problem.prior_cov, costate[:, :1]), later[:, 1:]], 1)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        adjoint: Callable[[Tensor, Tensor], Minimiser],
        live: Tensor,
        solution: tuple[Tensor, ...],
        *recorded: Tensor,
    ) -> tuple[Tensor, ...]:
        ctx.adjoint, ctx.live = adjoint, live.unsqueeze(-1)
        ctx.set_materialize_grads(False)
        return tuple(part.clone() for part in solution)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        *of_point, of_cost = cotangents
        with first_backward(ctx.live.device, cotangents):
            given = [part for part in of_point if part is not None]
            if not given:
                return None, None, None, None, None, of_cost
            right = [
                torch.zeros_like(given[0]) if part is None else torch.where(ctx.live, part, 0)
                for part in of_point
            ]
            change, costate, _ = ctx.adjoint(*right)
        return None, None, None, change, costate, of_cost


def refuse_gradient(value: Tensor, what: str) -> Tensor:
    """`value`, which is no MAP estimate, such that a backward pass through it is an error."""
    return without_gradient(
        value,
        f"{what} is not a MAP estimate and has no gradient. Use smooth with a MAP method, "
        "such as 'auto', or detach the result.",
    )


def without_gradient(value: Tensor, message: str) -> Tensor:
    """`value`, such that a backward pass through it raises `message` and gives no silent zero."""
    return _Refusal.apply(value.detach().requires_grad_(), message)


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, message: str) -> Tensor:
        ctx.message = message
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> None:
        raise RuntimeError(ctx.message)
