"""Gradients of the solution by the implicit function theorem.

With the costate mu, the solution is a stationary point in (x, mu) of

    Lagrangian = sum loss(y, h(x)) + sum mu' (e - Q mu / 2),    e[k] = x[k] - f(x[k-1])

whose value there is the cost. This form needs no inverse of Q. Exact measurements stand in it in
the same way, with multipliers of their own. Its gradient is recorded once, at
the solution; the backward pass applies minus the inverse of its Hessian, which is one more sweep.
"""

from typing import Any

import torch
from torch import Tensor

from .._cost.problem import Problem
from .._cost.term import Curvature, Term
from .._engines.engine import Engine
from .._engines.point import Point
from .._runtime.modes import any_backward
from .higher_order import UNKNOWNS, System, sources_of, spread


def track(
    engine: Engine, point: Point, cost: Tensor, converged: Tensor, curvature: Curvature
) -> tuple[Point, Tensor]:
    """The point and the cost (B,), tied to everything in the problem that requires a gradient."""
    problem, x, costate = engine.problem, point.x, point.costate
    unknowns = (x, costate, *point.duals[:1])
    at = dict(zip(UNKNOWNS, unknowns, strict=False))
    # Terms without a gradient are left out: only derivatives of their shares are ever used.
    learned = tuple(term for term in problem.terms.all if _is_learned(term, problem))
    total = engine.inspect.ask("lagrangian", learned, **at)
    by_state, by_costate, loss = (total.get(name) for name in ("gradient", "residual", "loss"))
    value = torch.zeros_like(cost) if loss is None else loss.sum(1)
    nothing = x.new_zeros(()).expand_as(costate)
    if by_costate is None:
        by_costate = nothing
    else:
        value = value + (costate * by_costate).sum((1, 2))
    if problem.prior_cov.requires_grad or problem.process_cov.requires_grad:
        noise = spread(problem, costate)
        by_costate, value = by_costate - noise, value - (costate * noise).sum((1, 2)) / 2
    with torch.no_grad():
        adjoint, defect = engine.adjoint(point, curvature), None
        if loss is not None:
            others = tuple(
                term for term in problem.terms.all if not any(term is x for x in learned)
            )
            rest = engine.inspect.ask("lagrangian", others, **at).get("gradient")
            defect = total["gradient"] + costate + (0 if rest is None else rest)
            defect = torch.where(converged[:, None, None] & defect.isfinite(), defect, 0)
    recorded = [nothing if by_state is None else by_state, by_costate]
    for dual in unknowns[2:]:
        recorded.append(torch.zeros_like(dual) if loss is None else total["misfit"])
    given = (
        System(problem, adjoint, engine.evaluate.in_torch),
        defect,
        (*unknowns, cost),
        *recorded,
        value,
        *sources_of(problem),
    )
    x, costate, *duals, cost = _Implicit.apply(*given)
    return Point(x, costate, (*duals, *point.duals[1:])), cost


def _is_learned(term: Term, problem: Problem) -> bool:
    arrays = problem.tensors()
    read = (arrays[name] for name in term.reads("lagrangian") if name in arrays)
    return any(x.requires_grad for x in read) or any(f.requires_grad() for f in term.functions)


class _Implicit(torch.autograd.Function):
    """Passes the solution through, and sends its cotangents to the recorded gradient and value.

    `defect` is what rounding leaves of the Lagrangian's gradient in x. The slope of a very precise
    measurement is all rounding error, and so would be the cost's gradient to it. Counting the
    defect as the cost's dependence on x cancels that error, in the same sweep.

    The problem's sources follow the recorded tensors, of which there is one for each part of the
    solution. They get gradients directly only under
    `create_graph=True`, since the recorded ones do not know that the point moves with them.
    """

    @staticmethod
    def forward(
        ctx: Any,
        system: System,
        defect: Tensor | None,
        solution: tuple[Tensor, ...],
        *tracked: Tensor,
    ) -> tuple[Tensor, ...]:
        outputs = tuple(part.clone() for part in solution)
        sources = tracked[len(solution) :]
        ctx.system, ctx.defect, ctx.source_count = system, defect, len(sources)
        ctx.save_for_backward(*outputs[:-1], *sources)
        ctx.set_materialize_grads(False)
        return outputs

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        *of_point, of_cost = cotangents
        with any_backward(ctx.system.problem.y.device, cotangents):
            if of_cost is not None and ctx.defect is not None:
                pull = of_cost[:, None, None] * ctx.defect
                of_point[0] = pull if of_point[0] is None else of_point[0] + pull
            if torch.is_grad_enabled():
                saved, count = ctx.saved_tensors, len(of_point)
                found = ctx.system.pull_back(saved[:count], saved[count:], of_point, of_cost)
                return *[None] * (4 + count), *found
            moved = any(part is not None for part in of_point)
            changes = ctx.system.solve(of_point) if moved else [None] * len(of_point)
        return None, None, None, *changes, of_cost, *[None] * ctx.source_count
