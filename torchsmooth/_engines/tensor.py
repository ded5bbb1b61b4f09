"""The engine for any device and any size: evaluate all rows at once, then call a solver."""

import functools
from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

from .._cost.problem import Problem
from .._cost.term import Curvature, Question, Term
from .._cost.terms import Totals
from .._solvers import blocks, sequential
from .._solvers.blocks import CompactQuadratic, Matrices, times
from .._solvers.frames import Frames
from .._solvers.linalg import diagonal, identity, inverse_root, symmetric
from .._solvers.quadratic import Minimiser, Quadratic
from . import row_formulas
from .engine import REFINEMENTS, Adjoint, Engine, NewtonModel, mean_diagonal
from .filtering import windowed_filter
from .point import Items, Measurement, Point, Step
from .stepwise_filter import stepwise_filter

Model = Quadratic | CompactQuadratic


class TensorEngine(Engine):
    """An `Engine` that is its own `Inspector`. Both say what their methods do."""

    @property
    def inspect(self) -> Self:
        return self

    def propose(
        self,
        point: Point,
        mask: Tensor,
        curvature: Curvature,
        into: Step,
        damping: Tensor | None = None,
    ) -> Step:
        for items, part in self.parts(mask):
            own = point.select(items)
            shift = None if damping is None else damping[items]
            part.fill(into, items, own, *part.model(own, curvature), shift)
        return into

    def newton_models(self, point: Point, mask: Tensor) -> Iterator[NewtonModel]:
        for items, part in self.parts(mask):
            yield _KeptModel(part, point, mask, items)

    def fill(
        self,
        into: Step,
        items: Items,
        point: Point,
        quadratic: Model,
        rounding: Tensor,
        damping: Tensor | None,
    ) -> None:
        """`propose`, given what `model` returns; this engine's items are `items` of the step."""
        if damping is not None:
            quadratic = quadratic if isinstance(quadratic, Quadratic) else quadratic.dense()
            quadratic = quadratic._replace(curvature=quadratic.curvature.clone())
            diagonal(quadratic.curvature).add_(damping[:, None] * self.problem.live[..., None])
        solution = self._solve_from(quadratic, point.costate, into)
        move, x = solution[:2], point.x
        if isinstance(quadratic, Quadratic) and quadratic.frames is not None:
            move = quadratic.frames.minimiser(*move)
            x = row_formulas.sizes(self.problem.space, x, quadratic.frames.frame)
            x = x * self.problem.live.unsqueeze(-1)
        into.change[items], into.costate[items] = move
        into.summary[items, 0] = self.summarise(quadratic, solution, x, rounding)

    def measure(
        self, point: Point, mask: Tensor, step: Step | None = None, step_size: Tensor | None = None
    ) -> Measurement:
        totals = point.x.new_zeros(len(mask), 3)
        for items, part in self.parts(mask):
            x, space = point.x[items], self.problem.space
            if step is not None and step_size is not None:
                x = row_formulas.moved(space, x, step.change[items], step_size[items, None])
            (whitened, loss), costate = part.values(x), (step or point).costate[items]
            by_row = row_formulas.cost(whitened, part.constrained, loss, costate)
            totals[items] = torch.stack(by_row, 1).sum(2)
        return Measurement(*totals.unbind(1))

    def _advance_states(self, point: Point, mask: Tensor, step: Step, step_size: Tensor) -> None:
        items = mask.nonzero()[:, 0]
        share, space = step_size[items, None], self.problem.space
        point.x[items] = row_formulas.moved(space, point.x[items], step.change[items], share)
        point.costate[items] = row_formulas.blended(
            point.costate[items], step.costate[items], share
        )

    def bend(self, point: Point, mask: Tensor, step: Step) -> Tensor:
        bends = []
        for items, part in self.parts(mask):
            own, change = point.select(items), step.change[items]
            end = self.problem.space.plus(own.x, change)
            missed = part.ask("missed", self.problem.terms.all, x=end, origin=own.x, change=change)
            residual = row_formulas.unexplained(missed["residual"], part.root, step.costate[items])
            quadratic = part.linearise(own, "gauss_newton")
            found = self.solver.solve(quadratic.with_right_side(missed["gradient"], residual))
            bends.append(quadratic.own_minimiser(*found[:2])[0])
        return torch.cat(bends)

    def adjoint(self, point: Point, curvature: Curvature) -> Adjoint:
        frozen = [
            (items, part.model(point.select(items), curvature)[0]) for items, part in self.parts()
        ]

        def of(model: Model, x: Tensor, gradient: Tensor, residual: Tensor) -> tuple[Tensor, ...]:
            if not (isinstance(model, Quadratic) and model.frames):
                return self._refined(model._replace(gradient=gradient, residual=residual))
            slope = self.problem.space.packed_slope(x)
            found = self._refined(model.with_right_side(times(slope.mT, gradient), residual))
            change, costate = model.own_minimiser(*found[:2])
            return times(slope, change), costate, found[2]

        def solve(gradient: Tensor, residual: Tensor) -> Minimiser:
            solutions = [
                of(one, point.x[items], gradient[items], residual[items]) for items, one in frozen
            ]
            return Minimiser(*map(torch.cat, zip(*solutions, strict=True)))

        return solve

    def marginals(self, point: Point, curvature: Curvature) -> tuple[Tensor, Tensor]:
        found = []
        for items, part in self.parts():
            quadratic = part.linearise(point.select(items), curvature)
            if self.solver is sequential:  # which can leave out the rest of the chain
                found.append(sequential.marginals(quadratic))
            else:
                found.append(self.solver.chain(quadratic)[3:])
            if quadratic.frames is not None:
                found[-1] = quadratic.frames.marginals(*found[-1])
        cov, log_determinant = map(torch.cat, zip(*found, strict=True))
        return cov, log_determinant

    def filter(self, rough: bool = False) -> tuple[Tensor, Tensor]:
        def linear_filter(window: Problem, guess: Tensor) -> tuple[Tensor, Tensor]:
            quadratic, space = self.on(window).linearise_like_filter(guess), window.space
            change, cov = self.solver.filter(quadratic)
            if space.rotations:  # turns do not commute, and the update is one from the prediction
                error = quadratic.residual
                change = space.minus(space.plus(space.plus(guess, -error), error + change), guess)
            return change, cov

        if rough and self.problem.terms.has_network and self.problem.terms.process_noise is None:
            mean = stepwise_filter(self.problem, self.evaluate)
            return mean, mean.new_empty(0)
        problems = [part.problem for _, part in self.parts()] or [self.problem]
        found = [windowed_filter(problem, linear_filter, rough) for problem in problems]
        mean, cov = map(torch.cat, zip(*found, strict=True))
        return mean, cov

    @functools.cached_property
    def root(self) -> Tensor:
        return self.problem.by_row(self.problem.prior_root, self.problem.process_root)

    @functools.cached_property
    def whitening(self) -> Tensor:
        roots = self.problem.prior_root, self.problem.process_root
        return self.problem.by_row(*map(inverse_root, roots))

    @functools.cached_property
    def noise(self) -> tuple[Matrices, Matrices]:
        """`root` and `whitening`, in whichever form is cheapest to multiply by."""
        return self.root, self.whitening

    @functools.cached_property
    def constrained(self) -> Tensor | None:
        """(B or 1, T, d): the zero columns of L, if there can be any."""
        return blocks.diagonal(self.noise[0]) == 0 if self.problem.constrained else None

    def ask(self, question: Question, terms: tuple[Term, ...], **given: Tensor) -> Totals:
        return self.problem.ask(question, terms, self.evaluate, **given)

    def residual(self, x: Tensor) -> Tensor:
        return self.ask("cost", self.problem.terms.links, x=x)["residual"]

    def loss(self, x: Tensor) -> Tensor:
        terms = self.problem.terms
        return self.ask("cost", terms.all if terms.process_noise else terms.measurements, x=x)[
            "loss"
        ]

    def values(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """L^-1 e (B, T, d) and `loss`, which the caller may not write to."""
        total = self.ask("cost", self.problem.terms.all, x=x)
        return times(self.noise[1], total["residual"]), total["loss"]

    def plain_costate(self, x: Tensor) -> Tensor:
        whitening = self.noise[1]
        return times(whitening.mT, times(whitening, self.residual(x))).contiguous()

    def linearise(self, point: Point, curvature: Curvature) -> Quadratic:
        return self.expand(point, curvature)[0]

    def linearise_like_filter(self, x: Tensor) -> Quadratic:
        terms = self.problem.terms
        links = self.ask("for_filter" if terms.is_curved else "gauss_newton", terms.links, x=x)
        residual = links["residual"]
        seen = self.ask("gauss_newton", terms.measurements, x=self.problem.space.plus(x, -residual))
        curvature = seen["curvature"]
        gradient = seen["gradient"] + times(curvature, residual)
        root = self.root if (frame := _frame(links)) is None else frame @ self.root
        parts = links["jacobian"], root, residual, curvature, gradient
        return Quadratic(*parts, self.problem.constrained)

    def expand(self, point: Point, curvature: Curvature) -> tuple[Quadratic, Tensor]:
        """`linearise`, and the terms' `rounding` (B, T, 2)."""
        total = self.ask(curvature, self.problem.terms.all, x=point.x, costate=point.costate)
        hessian = symmetric(total["curvature"]) if curvature == "newton" else total["curvature"]
        parts = total["jacobian"], self.root, total["residual"], hessian, total["gradient"]
        quadratic = Quadratic(*parts, self.problem.constrained)
        if (frame := _frame(total)) is not None:
            quadratic = self._in_frames(quadratic, frame, total.get("cross"))
        return quadratic, total["rounding"]

    def _in_frames(self, own: Quadratic, frame: Tensor, cross: Tensor | None) -> Quadratic:
        frames, cov = Frames(frame, None if cross is None else frame.mT @ cross), self.root
        if cross is not None:
            cov = cov @ cov.mT  # the solve may have changed the root, but only Q has a gradient
            if torch.is_grad_enabled():
                cov = self.problem.by_row(self.problem.prior_cov, self.problem.process_cov)
        jacobian, curvature = frames.matrices(own.jacobian, own.curvature, cov)
        quadratic = own._replace(jacobian=jacobian, curvature=curvature, frames=frames)
        return quadratic.with_right_side(own.gradient, own.residual)

    def model(self, point: Point, curvature: Curvature) -> tuple[Model, Tensor]:
        """`expand`, in any form that `sweep` takes. It need not be differentiable."""
        return self.expand(point, curvature)

    def sweep(self, model: Model, step: Step | None = None) -> Minimiser:
        """The minimiser of one of this engine's models, with the `step` that it is for, if any."""
        assert isinstance(model, Quadratic)
        return self.solver.solve(model)

    def summarise(
        self, quadratic: Model, solution: Minimiser, x: Tensor, rounding: Tensor
    ) -> Tensor:
        """(B, 4): the columns of `Step.summary`."""
        constrained, costate, (root, whitening) = self.constrained, solution.costate, self.noise
        whitened, drawn = times(whitening, quadratic.residual), times(root.mT, costate)
        step = quadratic.gradient, solution.change, costate, drawn
        decrease = row_formulas.decrease(whitened, constrained, *step).sum(1)
        diagonals = blocks.diagonal(whitening), blocks.diagonal(quadratic.curvature)
        floor = row_formulas.floor(x, constrained, *diagonals, rounding).sum(1)
        hidden = row_formulas.first_order_rounding(
            x, constrained, whitened, costate, rounding[..., 1]
        )
        violation = torch.zeros_like(floor)
        if constrained is not None:
            by_row = row_formulas.violation_and_scale(
                x, x.roll(1, 1), constrained, whitened, quadratic.jacobian, quadratic.residual
            )
            violation = row_formulas.relative_violation(*(part.amax(1) for part in by_row))
        decrease = torch.where(solution.definite, decrease, torch.nan)
        return torch.stack([decrease, floor, floor + hidden.sum(1), violation], 1)

    def _solve_from(self, quadratic: Model, costate: Tensor, step: Step | None = None) -> Minimiser:
        """Solve for the change of the costate, whose right-hand side vanishes at the minimum.

        The solver's rounding error then only slows the last steps, and cannot move the answer.
        """
        gradient = quadratic.gradient + link_gradient(quadratic.jacobian, costate)
        residual = row_formulas.unexplained(quadratic.residual, quadratic.root, costate)
        shifted = quadratic._replace(gradient=gradient, residual=residual)
        solution = self.sweep(shifted, step)
        return solution._replace(costate=costate + solution.costate)

    def _refined(self, quadratic: Model) -> tuple[Tensor, Tensor, Tensor]:
        """Solve, and then correct the items that miss their optimality conditions.

        At a precisely measured row the change is a small difference of large numbers, and the
        gradient to that measurement is the change times a large weight.
        """
        jacobian, _, residual, curvature, gradient = quadratic.arrays()
        change, costate, definite, _ = self.sweep(quadratic)
        for _ in range(REFINEMENTS):
            slope = gradient + times(curvature, change)
            missed = slope + link_gradient(jacobian, costate)
            allowed = (gradient.abs() + costate.abs()).amax(1) * torch.finfo(slope.dtype).eps ** 0.5
            doubtful = (missed.abs().amax(1) > allowed).any(1)[:, None, None]
            if not doubtful.any():
                break
            left = residual + change - times(jacobian, change.roll(1, 1))
            better = self._solve_from(quadratic._replace(gradient=slope, residual=left), costate)
            change = torch.where(doubtful, change + better.change, change)
            costate = torch.where(doubtful, better.costate, costate)
        return change, costate, definite


class _KeptModel(NewtonModel):
    """Expands the terms once. `part` is the engine of `items` alone."""

    def __init__(self, part: TensorEngine, point: Point, mask: Tensor, items: Items) -> None:
        self.mask = torch.zeros_like(mask)
        self.mask[items] = True
        self._part, self._own = part, point.select(items)
        self._items = torch.arange(len(mask), device=mask.device)[items]
        self._quadratic, self._rounding = part.expand(self._own, "newton")

    def propose(self, mask: Tensor, into: Step, damping: Tensor) -> None:
        for some, engine in self._part.parts(mask[self._items]):
            items = self._items[some]
            own = self._own.select(some), self._quadratic.select(some), self._rounding[some]
            engine.fill(into, items, *own, damping[items])

    def stiffness(self, mask: Tensor) -> Tensor:
        return mean_diagonal(self._quadratic.curvature, self._part.problem)[mask[self._items]]


def _frame(total: Totals) -> Tensor | None:
    """That of the links, if they give one, with the identity in the rows for which they do not."""
    if (frame := total.get("frame")) is None:
        return None
    return frame + identity(frame) * (frame == 0).all((-2, -1), keepdim=True)


def link_gradient(jacobian: Matrices, costate: Tensor) -> Tensor:
    """(B, T, d): the gradient of sum costate . e in the states."""
    return costate - times(jacobian.mT, costate).roll(-1, 1)  # F[0] is zero
