"""The backward pass of a solution under `create_graph=True`, itself differentiable.

With G the Lagrangian's gradient in the point z and H its Hessian, a cotangent v gives the sources
the gradient of G . w at a fixed z, where w = -H^-1 v. Here z is the solution with its own graph,
and w has one too, so autograd can follow both. An ordinary backward pass pays nothing for this: the
user's functions are only run again when it is asked for.

An active limit has a stiffness near 1e10, and terms of that size must cancel. The engine's H and
torch's differ in that stiffness by the rounding of a tiny margin, so with limits every solve is
refined against torch's, and the point gets a graph that goes through torch's too. That saves
second derivatives. Higher ones have no digit left, unless all limits are fixed bounds.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._cost.problem import Problem
from .._cost.terms import Evaluate, Terms
from .._engines.engine import Adjoint
from .._runtime.modes import any_backward
from .._solvers.linalg import times
from .refusal import refusing

UNKNOWNS = "x", "costate", "dual"  # as the terms name them; only exact measurements have the last
_MOST_REFINEMENTS = 8  # each gains two digits or more, since margins are 100 times their rounding
_NO_THIRD_ORDER = (
    "With constraints or learned bounds, expected a first or second derivative of the solution, "
    "got a third one, which rounding would ruin. Fixed bounds allow any order."
)


def sources_of(problem: Problem) -> list[Tensor]:
    """Every tensor that a gradient can reach, in the order that `System` takes."""
    return [*problem.tensors().values(), *problem.terms.captured]


def spread(problem: Problem, costate: Tensor) -> Tensor:
    """Q mu (B, T, d)."""
    if problem.process_cov.shape[:2] == (1, 1):  # one matrix product, with no matrix for each row
        later = costate @ problem.process_cov[0, 0]
    else:
        later = times(problem.process_cov, costate)
    return torch.cat([times(problem.prior_cov, costate[:, :1]), later[:, 1:]], 1)


class System(NamedTuple):
    """The optimality conditions of a solved problem. A point is a sequence of its `UNKNOWNS`."""

    problem: Problem
    adjoint: Adjoint
    evaluator: Callable[[Terms], Evaluate]  # see `Evaluator.in_torch`

    def solve(self, cotangents: Sequence[Tensor | None]) -> tuple[Tensor, ...]:
        """-H^-1 times the cotangents of a point, of which some may be None; without a graph."""
        like, problem = next(x for x in cotangents if x is not None), self.problem
        live = problem.live.unsqueeze(-1)
        shapes = problem.shape, problem.shape, problem.y.shape
        right = [
            like.new_zeros(shape) if x is None else torch.where(live, x, 0)
            for x, shape in zip(cotangents, shapes, strict=False)
        ]
        change, costate, _, dual = self.adjoint(*right)
        return (change, costate) if dual is None else (change, costate, dual)

    def refined(
        self,
        cotangents: Sequence[Tensor | None],
        point: Sequence[Tensor],
        sources: Sequence[Tensor],
    ) -> tuple[Tensor, ...]:
        """`solve`, for the Hessian of `lagrangian` itself. An item stops once it gains nothing."""
        solution = self.solve(cotangents)
        if self.problem.terms.limits is None:
            return solution
        with torch.enable_grad():
            own = _own([x.detach() for x in point], True)
            value = self.lagrangian(own, [x.detach() for x in sources]).sum()
            slope = torch.autograd.grad(value, own, create_graph=True)
        last = solution[0].norm(dim=(1, 2), keepdim=True)
        for _ in range(_MOST_REFINEMENTS):
            pairs = zip(_gradients(slope, solution, own, False), cotangents, strict=True)
            fix = self.solve([a if b is None else b if a is None else a + b for a, b in pairs])
            size = fix[0].norm(dim=(1, 2), keepdim=True)
            gains = size < last / 2
            if not gains.any():
                break
            solution = tuple(x + dx.where(gains, 0) for x, dx in zip(solution, fix, strict=True))
            last = size.where(gains, 0)
        return solution

    def pull_back(
        self,
        point: Sequence[Tensor],
        sources: Sequence[Tensor],
        of_point: Sequence[Tensor | None],
        of_cost: Tensor | None,
    ) -> list[Tensor | None]:
        """The gradients of the `sources`, with a graph."""
        if self.problem.terms.limits is not None:
            point = _Moving.apply(self, [x.detach() for x in point], *sources)
        own_point, own_sources = _own(point, True), _own(sources)
        value = self.lagrangian(own_point, own_sources)
        outputs, weights = ([], []) if of_cost is None else ([value], [of_cost])
        if any(part is not None for part in of_point):
            outputs += torch.autograd.grad(value.sum(), own_point, create_graph=True)
            weights += _Solve.apply(self, len(point), *of_point, *point, *sources)
        return _gradients(outputs, weights, own_sources, create_graph=True)

    def lagrangian(self, point: Sequence[Tensor], sources: Sequence[Tensor]) -> Tensor:
        """(B,), in plain torch, with `sources` in place of the problem's own."""
        (x, costate, *_), remaining = point, iter(sources)
        problem = self.problem.map(lambda _: next(remaining))
        terms = problem.terms.replacing(source.to(x.device) for source in remaining)
        with _as_solved(problem):
            total = problem.ask(
                "cost", terms.all, self.evaluator(terms), **dict(zip(UNKNOWNS, point, strict=False))
            )
        priced = costate * (total["residual"] - spread(problem, costate) / 2)
        return total["loss"].sum(1) + priced.sum((1, 2))


class _Moving(torch.autograd.Function):
    """The point as a function of the sources, by `System.pull_back` alone."""

    @staticmethod
    def forward(
        ctx: Any, system: System, point: Sequence[Tensor], *sources: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.system = system
        ctx.save_for_backward(*point, *sources)
        return tuple(x.clone() for x in point)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        point, sources = ctx.saved_tensors[: len(cotangents)], ctx.saved_tensors[len(cotangents) :]
        problem, again = ctx.system.problem, torch.is_grad_enabled()
        with any_backward(point[0].device, cotangents), torch.enable_grad():
            if problem.terms.limits.function is not None or problem.bound_values.requires_grad:
                sources = [refusing(x, _NO_THIRD_ORDER) for x in sources]
            found = ctx.system.pull_back(point, sources, cotangents, None)
        return None, None, *(x if again or x is None else x.detach() for x in found)


class _Solve(torch.autograd.Function):
    """`System.solve`, as a function of the point and the sources too, which H depends on."""

    @staticmethod
    def forward(ctx: Any, system: System, count: int, *tensors: Any) -> tuple[Tensor, ...]:
        """`tensors` are `count` cotangents or None, as many parts of the point, and the sources."""
        solution = system.refined(tensors[:count], tensors[count : 2 * count], tensors[2 * count :])
        ctx.system = system
        ctx.save_for_backward(*solution, *tensors[count:])
        return solution

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        saved, again, count = ctx.saved_tensors, torch.is_grad_enabled(), len(cotangents)
        solution, point, sources = saved[:count], saved[count : 2 * count], saved[2 * count :]
        with any_backward(point[0].device, cotangents):
            pulled = _Solve.apply(ctx.system, count, *cotangents, *point, *sources)
            with torch.enable_grad():
                own_point, own_sources = _own(point, True), _own(sources)
                value = ctx.system.lagrangian(own_point, own_sources).sum()
                slope = torch.autograd.grad(value, own_point, create_graph=True)
                bent = _gradients(slope, solution, own_point, create_graph=True)
            found = _gradients(bent, pulled, [*own_point, *own_sources], again)
        wanted = zip((None, None, *pulled, *found), ctx.needs_input_grad, strict=True)
        return tuple(gradient if needed else None for gradient, needed in wanted)


def _own(tensors: Sequence[Tensor], always: bool = False) -> list[Tensor]:
    """Views that nothing else depends on, so that derivatives by them are partial ones."""
    return [x.view_as(x) if x.requires_grad else x.detach().requires_grad_(always) for x in tensors]


def _gradients(
    outputs: Sequence[Tensor | None],
    weights: Sequence[Tensor],
    sources: Sequence[Tensor],
    create_graph: bool,
) -> list[Tensor | None]:
    """`torch.autograd.grad`, with None wherever there is no dependence."""
    pairs = [(x, w) for x, w in zip(outputs, weights, strict=True) if x is not None and x.grad_fn]
    wanted = [x for x in sources if x.requires_grad]
    if not (pairs and wanted):
        return [None] * len(sources)
    used, given = zip(*pairs, strict=True)
    found = iter(torch.autograd.grad(used, wanted, given, True, create_graph, allow_unused=True))
    return [next(found) if x.requires_grad else None for x in sources]


@contextlib.contextmanager
def _as_solved(problem: Problem) -> Iterator[None]:
    """The user's functions as they were, also after a `functional_call` has ended."""
    with contextlib.ExitStack() as stack:
        for function in problem.terms.functions:
            stack.enter_context(function.with_its_tensors())
            if function.computation.opaque or any(x.requires_grad for x in function.fixed):
                raise RuntimeError(
                    f"{function.name}: expected plain torch code with real parameters for "
                    "create_graph=True, got TorchScript, torch.from_numpy, a nested torch.func "
                    "transform or a complex parameter"
                )
            if function.has_changed():
                raise RuntimeError(
                    f"The model's {function.name} has changed since this result was computed, so "
                    "its second derivatives would mix old and new parameters. Take them before "
                    "the optimiser's step, or smooth again."
                )
        yield
