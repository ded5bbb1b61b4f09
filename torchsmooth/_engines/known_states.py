"""States that are known exactly, at a point where the model has no finite derivative.

Such a derivative only ever multiplies a change or a variance of zero, but in floating point that
product is NaN, and autograd spreads it to the other components and to the parameters. Masking the
results is too late. So these items are differentiated with every non-finite factor set to zero
where it arises, and `needs_derivative` then checks that none of them belonged to a free state.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._cost.term import Question, Share, Term
from .._runtime.torch_internals import dispatch_mode, inside_backward
from .._solvers.linalg import diagonal
from .engine import Engine
from .evaluator import Evaluator
from .point import Point, Step
from .tensor import TensorEngine

Outputs = tuple[Tensor, ...]


def meets_singularity(engine: Engine, x: Tensor) -> Tensor:
    """(B,): the items that may have known states, and have a derivative at x that is not finite."""
    problem = engine.problem
    prior, process = (
        (root == 0).all(-1).flatten(1).any(1) for root in (problem.prior_root, problem.process_root)
    )
    suspect = (prior | process).expand(len(x))
    point = Point(x.contiguous(), x.new_zeros(x.shape))
    suspect = suspect & ~engine.propose(point, suspect, "newton", Step(point)).decrease.isfinite()
    suspect = suspect & engine.measure(point, suspect).cost.isfinite()
    found = torch.zeros_like(suspect)
    for items, part in _unguarded(engine).parts(suspect):
        quadratic = part.linearise(point.select(items), "newton")
        found[items] = ~(quadratic.jacobian + quadratic.curvature).isfinite().flatten(1).all(1)
    return found


def needs_derivative(engine: Engine, x: Tensor) -> Tensor:
    """(B,): the items with no finite derivative at x by a state that is uncertain."""
    point = Point(x, torch.zeros_like(x))
    cov, _ = engine.marginals(point, "gauss_newton")
    quadratic = _unguarded(engine).linearise(point, "gauss_newton")
    finite = quadratic.gradient.isfinite() & quadratic.jacobian.isfinite().all(-2).roll(-1, 1)
    return (~finite & (diagonal(cov) != 0)).flatten(1).any(1)


def _unguarded(engine: Engine) -> TensorEngine:
    return TensorEngine(engine.problem, Evaluator(engine.problem.terms), engine.solver)


class GuardedEvaluator(Evaluator):
    """Takes derivatives that are not finite as zero, in the terms and in a later backward pass."""

    def __call__(self, term: Term, question: Question, rows: list[Tensor]) -> Share:
        plain, names = super().__call__, list[str]()

        def evaluate(*tensors: Tensor) -> Outputs:
            own = term.replacing(iter(tensors[len(rows) :]))
            with dispatch_mode(_keep_finite):
                share = plain(own, question, list(tensors[: len(rows)]))
            names[:] = share
            return tuple(share.values())

        tensors = *rows, *(x for function in term.functions for x in function.captured)
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
            outputs = _Guarded.apply(evaluate, *tensors)
            return dict(zip(names, outputs, strict=True))
        with dispatch_mode(_keep_finite):
            return plain(term, question, rows)


def _keep_finite(operation: Any, args: Any, kwargs: Any) -> Any:
    """Zero what is not finite in the elementwise results of backward passes. Values are kept."""
    result = operation(*args, **kwargs)
    watched = inside_backward() and torch.Tag.pointwise in operation.tags
    if watched and isinstance(result, Tensor) and result.is_floating_point():
        result.nan_to_num_(0.0, 0.0, 0.0)
    return result


class _Guarded(torch.autograd.Function):
    """Keeps a graph of its own, so that the backward pass through it can run under the guard."""

    @staticmethod
    def forward(ctx: Any, evaluate: Callable[..., Outputs], *tensors: Tensor) -> Outputs:
        with torch.enable_grad():
            ctx.leaves = [x.detach().requires_grad_(x.requires_grad) for x in tensors]
            ctx.outputs = evaluate(*ctx.leaves)
        return tuple(output.detach() for output in ctx.outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        pairs = [
            pair for pair in zip(ctx.outputs, cotangents, strict=True) if pair[0].requires_grad
        ]
        if not pairs:
            return (None,) * (1 + len(ctx.leaves))
        outputs, weights = zip(*pairs, strict=True)
        wanted = [x for x in ctx.leaves if x.requires_grad]
        with dispatch_mode(_keep_finite):
            found = torch.autograd.grad(outputs, wanted, weights, True, allow_unused=True)
        gradients = iter(found)
        return None, *(next(gradients) if x.requires_grad else None for x in ctx.leaves)
