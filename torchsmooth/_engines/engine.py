"""The operations on whole trajectories that the iteration and the posterior are written in."""

from __future__ import annotations

import abc
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Protocol, Self

import torch
from torch import Tensor

from .._cost.problem import Problem
from .._cost.term import Curvature, Question, Term
from .._cost.terms import Totals
from .._solvers.quadratic import Minimiser, Quadratic, Solver
from .evaluator import Evaluator
from .point import Items, Measurement, Point, Step
from .row_formulas import blended

_CPU_ENTRIES = 2**22  # of d x d blocks held at once; a larger batch is worked in chunks
_DEVICE_ENTRIES = 2**26
REFINEMENTS = 2  # sweeps that correct an adjoint which has lost digits

# From the g, e and any r of a `Quadratic` whose matrices are fixed, to its minimiser.
Adjoint = Callable[..., Minimiser]
# Some work on an engine and a point, which it may change. It returns what was found, (B, ...).
Trial = Callable[["Engine", Point], Sequence[Tensor]]


class Inspector(Protocol):
    """Shows the arrays that a fused kernel never stores. For rare work, which may be slower."""

    problem: Problem
    solver: Solver

    @property
    def root(self) -> Tensor:
        """(B or 1, T, d, d): L, with the prior's in row 0."""

    @property
    def whitening(self) -> Tensor:
        """(B or 1, T, d, d): `inverse_root` of L."""

    def ask(self, question: Question, terms: tuple[Term, ...], **given: Tensor) -> Totals:
        """`Problem.ask`, by this engine's evaluator."""

    def residual(self, x: Tensor) -> Tensor:
        """e (B, T, d)."""

    def loss(self, x: Tensor) -> Tensor:
        """(B, T): the cost in each row, but for that of the residual."""

    def plain_costate(self, x: Tensor) -> Tensor:
        """Q^-1 e (B, T, d): the costate of the cost's own Hessian, if Q is regular."""

    def linearise(self, point: Point, curvature: Curvature) -> Quadratic:
        """The quadratic model around the point; differentiable."""

    def linearise_like_filter(self, x: Tensor) -> Quadratic:
        """The Gauss-Newton model with each observation expanded around its row's prediction."""


class NewtonModel:
    """The exact quadratic model of the items in `mask` (B,). This one expands it anew each time."""

    def __init__(self, engine: Engine, point: Point, mask: Tensor) -> None:
        self._engine, self._point, self.mask = engine, point, mask

    def propose(self, mask: Tensor, into: Step, damping: Tensor) -> None:
        """`Engine.propose`, for some of its items."""
        self._engine.propose(self._point, mask, "newton", into, damping)

    def stiffness(self, mask: Tensor) -> Tensor:
        """(n, d): the mean size of W's diagonal over the rows of those n of its items."""
        found = []
        for items, part in self._engine.parts(mask):
            curvature = part.inspect.linearise(self._point.select(items), "newton").curvature
            found.append(mean_diagonal(curvature, part.problem))
        return torch.cat(found)


def mean_diagonal(curvature: Tensor, problem: Problem) -> Tensor:
    return curvature.diagonal(0, -2, -1).abs().sum(1) / problem.lengths


class Engine(abc.ABC):
    """Does the arithmetic of a solve on one problem. It keeps no iterate, and judges no step.

    A `mask` (B,) names the items to work on; the others cost nothing. No item's result depends on
    another item, and one that is not finite raises nothing. Points and steps are `arranged`, and
    in the dtype of the problem.
    """

    runs_procedures = False  # whether a `StagedStepper`'s record can run on it

    def __init__(self, problem: Problem, evaluate: Evaluator, solver: Solver) -> None:
        self.problem, self.evaluate, self.solver = problem, evaluate, solver
        self._last_part: tuple[Tensor, Self] | None = None  # stragglers are asked for repeatedly

    @property
    @abc.abstractmethod
    def inspect(self) -> Inspector:
        """The arrays of the same problem."""

    @abc.abstractmethod
    def propose(
        self,
        point: Point,
        mask: Tensor,
        curvature: Curvature,
        into: Step,
        damping: Tensor | None = None,
    ) -> Step:
        """Fill in the minimiser of the quadratic model, with `damping` (B, d or 1) added to W."""

    def newton_models(self, point: Point, mask: Tensor) -> Iterator[NewtonModel]:
        """Models that cover the masked items, for trying several dampings at one point."""
        yield NewtonModel(self, point, mask)

    @abc.abstractmethod
    def measure(
        self, point: Point, mask: Tensor, step: Step | None = None, step_size: Tensor | None = None
    ) -> Measurement:
        """The cost after `step_size` (B,) of the step, or else at the point.

        Constraints are priced by the step's costate, if there is a step.
        """

    def advance(self, point: Point, mask: Tensor, step: Step, step_size: Tensor) -> None:
        """Move the point, in place, by `step_size` (B,) of the step."""
        self._advance_states(point, mask, step, step_size)
        for dual, target in zip(point.duals, step.duals, strict=True):
            dual[mask] = blended(dual[mask], target[mask], step_size[mask, None])

    @abc.abstractmethod
    def _advance_states(self, point: Point, mask: Tensor, step: Step, step_size: Tensor) -> None:
        """`advance` for x and the costate."""

    @abc.abstractmethod
    def bend(self, point: Point, mask: Tensor, step: Step) -> Tensor:
        """(masked items, T, d): the change that undoes what the step's linear model misses."""

    @abc.abstractmethod
    def adjoint(self, point: Point, curvature: Curvature) -> Adjoint:
        """A solver with the matrices at the point.

        Its g and its change are by the states' own numbers, as autograd has them.
        It no longer depends on the user's modules, which may change before a backward pass.
        """

    @abc.abstractmethod
    def marginals(self, point: Point, curvature: Curvature) -> tuple[Tensor, Tensor]:
        """`Chain.cov` and `Chain.log_determinant` at the point, without gradients."""

    @abc.abstractmethod
    def filter(self, rough: bool = False) -> tuple[Tensor, Tensor]:
        """The extended Kalman filter's means (B, T, d) and covariances (B, T, d, d).

        Means are NaN from where a filter breaks down. If `rough` they need only be good to a
        standard deviation, and the covariances are empty.
        """

    def on(self, problem: Problem) -> Self:
        """The same kind of engine, for other data with the same terms."""
        return self if problem is self.problem else type(self)(problem, self.evaluate, self.solver)

    def arranged(self, x: Tensor) -> Tensor:
        """(B, T, d) in the order of memory that it works in; a copy if need be."""
        return x.contiguous()

    def point_at(self, x: Tensor) -> Point:
        """The states (B, T, d), `arranged`, with a costate of zero."""
        return Point(self.arranged(x), self.arranged(torch.zeros_like(x)))

    def accepts(self, key: Hashable, point: Point | None, trial: Trial) -> bool:
        """Whether the compiled code that `key` names, and that `trial` runs, may be used."""
        return True

    def screen(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A cheap look ahead of `outgrows_float32`: the items (B,) that do, and those that may."""
        nothing = x.new_zeros(len(x), dtype=torch.bool)
        return nothing, ~nothing

    def in_float64(self, problem: Problem) -> Engine | None:
        """For one that runs float32 kernels: its like for this float64 problem, if there is any."""
        return None

    def is_linear(self) -> bool:
        """Whether the cost is known to be quadratic."""
        return self.evaluate.is_linear()

    def parts(self, mask: Tensor | None = None) -> Iterator[tuple[Items, Self]]:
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
