"""The operations on whole trajectories that the iteration and the posterior are written in."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._kernels.linalg import diagonal, inverse_root, symmetric, times
from .._kernels.quadratic import Minimiser, Quadratic, Solver
from .._problem.problem import Problem
from .evaluator import Evaluator

_CPU_ENTRIES = 2**22  # of d x d blocks held at once; a larger batch is worked in chunks
_DEVICE_ENTRIES = 2**26
REFINEMENTS = 2  # sweeps that correct an adjoint which has lost digits


class Point(NamedTuple):
    x: Tensor  # (B, T, d); zero in padded rows
    costate: Tensor  # (B, T, d): the multipliers that weigh the dynamics' curvature


class Step:
    """A proposed move of each item, and what its quadratic model says."""

    def __init__(self, like: Tensor) -> None:
        self.change = torch.empty_like(like)  # (B, T, d)
        self.costate = torch.empty_like(like)  # (B, T, d): after the full step
        self.summary = like.new_zeros(len(like), 1, 4)
        # decrease: as predicted; NaN unless the curvature is positive definite
        # floor: the decrease that rounding the states alone would predict
        # noise: the change of cost that rounding can hide
        # violation: of the constraints, relative to the size of the states
        self.decrease, self.floor, self.noise, self.violation = self.summary[:, 0].unbind(1)
        self.memo: tuple[Any, ...] = (None, None, None)  # for an engine's own use


class Engine:
    """Evaluates the model on all rows, then hands the quadratic problem to a solver.

    A `mask` (B,) names the items to work on. The others cost nothing and are left as they are.
    """

    def __init__(self, problem: Problem, evaluate: Evaluator, solver: Solver) -> None:
        self.problem, self.evaluate, self.solver = problem, evaluate, solver
        self._last_part: tuple[Tensor, Engine] | None = None  # stragglers are asked for repeatedly

    def on(self, problem: Problem) -> Engine:
        """The same route, for other data with the same terms."""
        return type(self)(problem, self.evaluate, self.solver)

    def is_linear(self) -> bool:
        """Whether the cost is known to be quadratic."""
        return self.evaluate.is_linear()

    def propose(
        self, point: Point, step: Step, mask: Tensor, exact: bool, damping: Tensor | None = None
    ) -> None:
        """Write the Newton step, or the Gauss-Newton step, into `step`."""
        for items, part in self.parts(mask):
            x = point.x[items]
            quadratic, rounding = part.linearise(x, point.costate[items] if exact else None)
            if damping is not None:
                damped = damping[items, None] * part.problem.live
                diagonal(quadratic.curvature).add_(damped.unsqueeze(-1))
            solution = self._solve(quadratic, point.costate[items])
            step.change[items], step.costate[items] = solution.change, solution.costate
            step.summary[items, 0] = part._summarise(quadratic, solution, x, rounding)

    def _solve(self, quadratic: Quadratic, costate: Tensor) -> Minimiser:
        """Solve for the change of the costate, whose right-hand side vanishes at the minimum.

        The solver's rounding error then only slows the last steps, and cannot move the answer.
        """
        jacobian, root, residual, _, gradient, _ = quadratic
        gradient = gradient + costate - times(jacobian.mT, costate).roll(-1, 1)
        residual = residual - times(root, times(root.mT, costate))
        solution = self.solver.solve(quadratic._replace(gradient=gradient, residual=residual))
        return solution._replace(costate=costate + solution.costate)

    def measure(self, point: Point, step: Step, size: Tensor | None, mask: Tensor) -> Tensor:
        """(B, 3) at x + size * change, or at x: the cost, sum(m * c) and sum(|m * c|).

        c is the violation of the constraints, and m their multipliers after the full step.
        """
        totals = point.x.new_zeros(len(mask), 3)
        for items, part in self.parts(mask):
            x, problem = point.x[items], part.problem
            if size is not None:
                x = x + size[items, None, None] * step.change[items]
            whitened = times(part.whitening, part.residual(x))
            if problem.singular:
                constrained = diagonal(part.root) == 0
                priced = torch.where(constrained, whitened * step.costate[items], 0)
                totals[items, 1], totals[items, 2] = priced.sum((1, 2)), priced.abs().sum((1, 2))
                whitened = whitened * ~constrained
            (loss,) = part.at_observations("loss", x)
            totals[items, 0] = whitened.square().sum((1, 2)) / 2 + loss.sum(1)
        return totals

    def advance(self, point: Point, step: Step, size: Tensor, mask: Tensor) -> None:
        """Move the point, in place, by `size` (B,) of the step."""
        items = mask.nonzero()[:, 0]
        size = size[items, None, None]
        point.x.index_add_(0, items, size * step.change[items])
        point.costate[items] = torch.lerp(point.costate[items], step.costate[items], size)

    def bend(self, point: Point, step: Step, mask: Tensor) -> Tensor:
        """(masked items, T, d): the move that undoes what the step's linear model misses."""
        bends = []
        for items, part in self.parts(mask):
            x, change = point.x[items], step.change[items]
            expected = times(part.root, times(part.root.mT, step.costate[items]))
            (gradient,) = part.at_observations("loss_error", x, change)
            residual = part.residual(x + change) - expected
            quadratic = part.linearise(x, None)[0]._replace(gradient=gradient, residual=residual)
            bends.append(self.solver.solve(quadratic).change)
        return torch.cat(bends)

    def adjoint(self, point: Point, exact: bool) -> Callable[[Tensor, Tensor], Minimiser]:
        """A solver with the curvature at `point`, for another gradient and residual (B, T, d).

        It no longer depends on the user's modules, which may change before a backward pass.
        """
        frozen = [
            (items, part.linearise(point.x[items], point.costate[items] if exact else None)[0])
            for items, part in self.parts()
        ]

        def solve(gradient: Tensor, residual: Tensor) -> Minimiser:
            solutions = [
                self._refined(one._replace(gradient=gradient[items], residual=residual[items]))
                for items, one in frozen
            ]
            return Minimiser(*map(torch.cat, zip(*solutions, strict=True)))

        return solve

    def _refined(self, quadratic: Quadratic) -> Minimiser:
        """Solve, and then correct the items that miss their optimality conditions.

        At a precisely measured row the change is a small difference of large numbers, and the
        gradient to that measurement is the change times a large weight.
        """
        jacobian, _, residual, curvature, gradient, _ = quadratic
        change, costate, definite = self.solver.solve(quadratic)
        for _ in range(REFINEMENTS):
            slope = gradient + times(curvature, change)
            missed = slope + costate - times(jacobian.mT, costate).roll(-1, 1)
            allowed = (gradient.abs() + costate.abs()).amax(1) * torch.finfo(slope.dtype).eps ** 0.5
            doubtful = (missed.abs().amax(1) > allowed).any(1)[:, None, None]
            if not doubtful.any():
                break
            left = residual + change - times(jacobian, change.roll(1, 1))
            better = self._solve(quadratic._replace(gradient=slope, residual=left), costate)
            change = torch.where(doubtful, change + better.change, change)
            costate = torch.where(doubtful, better.costate, costate)
        return Minimiser(change, costate, definite)

    def marginals(self, point: Point, exact: bool) -> tuple[Tensor, Tensor]:
        """`Chain.cov` and `Chain.log_determinant` at `point`."""
        found = []
        for items, part in self.parts():
            quadratic, _ = part.linearise(point.x[items], point.costate[items] if exact else None)
            found.append(self.solver.chain(quadratic)[3:])
        cov, log_determinant = map(torch.cat, zip(*found, strict=True))
        return cov, log_determinant

    def linearise(
        self, x: Tensor, costate: Tensor | None, like_filter: bool = False
    ) -> tuple[Quadratic, Tensor]:
        """The quadratic model around x, exact if given a costate, and the loss's rounding (B, 2).

        `like_filter` expands each observation around its row's prediction instead.
        """
        if costate is None:
            predicted, jacobian = self.at_transitions("predict_jacobian", x)
            residual = self.residual(x, predicted)
            around = x - residual if like_filter else x
            gradient, curvature, rounding = self.at_observations("loss_safe", around)
            if like_filter:
                gradient = gradient + times(curvature, residual)
        else:
            predicted, jacobian, hessian = self.at_transitions("predict_hessian", x, costate)
            gradient, curvature, rounding = self.at_observations("loss_exact", x)
            curvature = symmetric(curvature - pad(hessian, (0, 0, 0, 0, 0, 1)))
            residual = self.residual(x, predicted)
        jacobian = pad(jacobian, (0, 0, 0, 0, 1, 0))
        parts = jacobian, self.root, residual, curvature, gradient
        return Quadratic(*parts, self.problem.singular), rounding.sum(1)

    def residual(self, x: Tensor, predicted: Tensor | None = None) -> Tensor:
        """x[k] - f(x[k-1]), and x[0] - prior mean, (B, T, d); `predicted` is f if it is at hand."""
        problem = self.problem
        if predicted is None:
            (predicted,) = self.at_transitions("predict", x)
        predicted = torch.cat([problem.prior_mean.expand(len(x), -1, -1), predicted], 1)
        return torch.where(problem.live.unsqueeze(-1), problem.terms.mismatch(x, predicted)[0], 0)

    def measurement_floor(self, x: Tensor) -> Tensor:
        """(B,): the part of `Step.floor` at x that comes from the observations."""
        _, curvature, rounding = self.at_observations("loss_safe", x)
        bent = (x.square() * diagonal(curvature)).sum((1, 2)) / 2
        return torch.finfo(x.dtype).eps ** 2 * (bent + rounding[..., 0].sum(1))

    def plain_costate(self, x: Tensor) -> Tensor:
        """Q^-1 times the residual: the costate of the cost's own Hessian, if Q is regular."""
        return times(self.whitening.mT, times(self.whitening, self.residual(x))).contiguous()

    @functools.cached_property
    def root(self) -> Tensor:
        """(B or 1, T, d, d), with the prior's in row 0."""
        return self.problem.by_row(self.problem.prior_root, self.problem.process_root)

    @functools.cached_property
    def whitening(self) -> Tensor:
        roots = self.problem.prior_root, self.problem.process_root
        return self.problem.by_row(*map(inverse_root, roots))

    def at_transitions(self, term: str, x: Tensor, *weights: Tensor) -> list[Tensor]:
        """A term of (x[k-1], u[k], weights[k]) for k >= 1, as (B, T - 1, ...)."""
        rows, inputs = self.problem.transitions, self.problem.inputs
        later = [inputs[:, 1:] if inputs.shape[1] > 1 else inputs, *(w[:, 1:] for w in weights)]
        outputs = self.evaluate(term, rows.gather(x[:, :-1]), *map(rows.gather, later))
        return [rows.scatter(output) for output in outputs]

    def at_observations(self, term: str, x: Tensor, *more: Tensor) -> list[Tensor]:
        """A term of (x, u, y, noise, more) by row, as (B, T, ...); zero where nothing is seen."""
        problem, rows = self.problem, self.problem.observations
        arguments = x, problem.inputs, problem.y, problem.noise, *more
        outputs = self.evaluate(term, *map(rows.gather, arguments))
        return [rows.scatter(output) for output in outputs]

    def parts(self, mask: Tensor | None = None) -> Iterator[tuple[Tensor | slice, Engine]]:
        """The masked items in chunks of bounded size, each with an engine of its own."""
        count, steps, size = self.problem.shape
        y = self.problem.y
        chunk = max(1, (_CPU_ENTRIES if y.is_cpu else _DEVICE_ENTRIES) // (steps * size**2))
        items = torch.arange(count, device=y.device) if mask is None else mask.nonzero()[:, 0]
        if 0 < len(items) == count <= chunk:
            yield slice(None), self
        elif len(items):
            for part in items.split(chunk):
                if self._last_part is None or not torch.equal(part, self._last_part[0]):
                    self._last_part = part, self.on(self.problem.select(part))
                yield self._last_part

    def _summarise(
        self, quadratic: Quadratic, solution: Minimiser, x: Tensor, rounding: Tensor
    ) -> Tensor:
        """The columns of `Step.summary`."""
        jacobian, root, residual, curvature, gradient, singular = quadratic
        eps, size = torch.finfo(x.dtype).eps, x.abs()
        pivots = diagonal(root)
        free = pivots != 0
        whitened = times(self.whitening, residual)
        moved = whitened * (times(root.mT, solution.costate) - whitened)
        violation = torch.zeros_like(rounding[:, 0])
        if singular:
            moved = torch.where(free, moved, -whitened * solution.costate)
            scale = (size + times(jacobian.abs(), size.roll(1, 1)) + residual.abs()).amax(1)
            worst = torch.where(free, 0, whitened.abs()).amax(1)
            violation = (worst / scale).nan_to_num(0.0).amax(1)
            whitened = whitened * free
        decrease = -(gradient * solution.change + moved).sum((1, 2)) / 2
        decrease = torch.where(solution.definite, decrease, torch.nan)
        ulp = (eps * size).square() / 2
        # Curvature that rounding cannot resolve is a pole of the model, and excuses no bad step.
        bent = ulp * diagonal(curvature).abs()
        floor = torch.where(free, ulp / pivots.square(), 0) + torch.where(bent < 1, bent, 0)
        floor = floor.sum((1, 2)) + eps**2 * rounding[:, 0]
        first_order = (size * solution.costate.abs() + whitened.square()).sum((1, 2))
        noise = floor + 2 * eps * (first_order + rounding[:, 1])
        return torch.stack([decrease, floor, noise, violation], 1)
