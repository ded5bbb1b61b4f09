"""A finished solve as plain data, which the result, the posterior, the plots and `fit` read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._cost.links import Transition
from .._cost.observation import Observation
from .._cost.problem import Problem
from .._cost.term import Curvature
from .._cost.terms import Terms
from .._engines.engine import Engine
from .._engines.point import Point, Step
from .._engines.rounded import rounded_engine
from .._engines.route import Route
from .._engines.stepper import with_plain_costate
from .._minimize.classical import LinearModel
from .._minimize.history import History
from .._minimize.multistart import Minimum
from .._minimize.solve import Outcome
from .._minimize.status import Status, has_estimate
from .._runtime.small import is_zero
from .gradient import track
from .higher_order import sources_of
from .refusal import not_a_minimum, without_gradient


class Group(NamedTuple):
    """Items that share an engine and a kind of curvature, with all their digits."""

    items: Tensor | None  # positions in the batch; None for all of it
    engine: Engine
    point: Point
    cost: Tensor
    converged: Tensor
    curvature: Curvature  # Gauss-Newton's stands in for a Hessian that is indefinite
    linear_model: LinearModel | None  # of a method that does not find the MAP
    kink_settings: Tensor | None = None  # (n, 2), if it is a minimum with its kinks rounded


class Solution(NamedTuple):
    """Items without an estimate are in no group, so no later computation ever sees them."""

    problem: Problem
    groups: list[Group]  # their points and costs carry the gradients
    x: Tensor  # (B, T, d), finite and without gradient
    status: Tensor  # in the user's batch shape
    iterations: Tensor  # the same
    evidence: Tensor  # (B, 3): see `Ending`
    history: History
    dtype: torch.dtype  # the user's
    method: str
    route: str
    tracked: bool  # whether anything required a gradient
    anchor: Tensor | None  # stands in for the gradient when no item is in a group
    has_model: bool = True  # if not, the terms have no functions, and there are no groups

    def without_model(self) -> Solution:
        """What can be pickled: the same numbers, with no graph."""
        if not self.has_model:
            return self
        prior, transition, observation, *_ = self.problem.terms
        gone: Any = None
        penalty = observation.penalty.without_functions()
        terms = Terms(prior, Transition(transition.space, gone), Observation(gone, penalty))
        problem = self.problem.map(Tensor.detach).replace(terms=terms, noise_function=None)
        return self._replace(
            problem=problem, groups=[], tracked=False, anchor=None, has_model=False
        )

    def join(self, values: Sequence[Tensor], fill: Callable[[], Tensor]) -> Tensor:
        """The groups' values (n, ...) as (B, ...), with `fill()` for the items that are in none."""
        if self.groups and self.groups[0].items is None:
            return values[0]
        whole = fill()
        for group, part in zip(self.groups, values, strict=True):
            assert group.items is not None
            whole = whole.index_copy(0, group.items, part.to(whole))
        return whole

    def unpack(self, x: Tensor, beside: Tensor | None = None) -> Tensor:
        """States (..., B, T, d) as users see them; see `Manifold.unpack_series`."""
        if not self.problem.space.rotations:
            return x
        return self.problem.space.unpack_series(x, beside) * self.problem.live.unsqueeze(-1)

    def present(self, values: Tensor) -> Tensor:
        """(B, ...) in the user's shape and dtype."""
        values = values if self.anchor is None else values + self.anchor
        values = values if values.dtype is self.dtype else values.to(self.dtype)
        values = values.reshape(self.status.shape + values.shape[1:])
        if self.tracked and torch.is_grad_enabled() and any(g.linear_model for g in self.groups):
            return without_gradient(values, not_a_minimum(f"method={self.method!r}"))
        return values


def make_solution(
    route: Route, outcome: Outcome, batch_shape: tuple[int, ...], dtype: torch.dtype, method: str
) -> Solution:
    """Group the items, and tie them to whatever requires a gradient in the present grad mode."""
    problem, groups = route.engine.problem, []
    for tier, minimum in outcome.minima:
        if tier is None:
            groups += _split(route.engine, minimum)
        else:
            own = _split(tier.engine(route.engine), minimum)
            groups += [group._replace(items=tier.positions(group.items)) for group in own]
    tracked = torch.is_grad_enabled() and problem.requires_grad()
    if tracked:
        groups = [group if group.linear_model else _tracked(group) for group in groups]
    x = outcome.x
    if not groups or groups[0].items is not None:
        x = x.to(dtype).nan_to_num(0.0, 0.0, 0.0).to(x.dtype)
    return Solution(
        problem,
        groups,
        x,
        outcome.ending.status.view(batch_shape),
        outcome.iterations.view(batch_shape),
        outcome.ending.evidence,
        outcome.history,
        dtype,
        method,
        route.description,
        tracked,
        _anchor(problem) if tracked and not groups else None,
    )


def _split(engine: Engine, minimum: Minimum) -> list[Group]:
    point, cost, (status, _), _, linear_model, settings, numbers = minimum
    if numbers is not None:
        engine = engine.on(engine.problem.replace(limit_numbers=numbers))
    curvature: Curvature = "gauss_newton" if linear_model else "newton"
    converged = status == Status.CONVERGED
    whole = Group(None, engine, point, cost, converged, curvature, linear_model)
    if settings is None and is_zero(status):
        return [whole] if len(status) else []
    healthy, definite = has_estimate(status), torch.zeros_like(converged)
    on_kinks = torch.zeros_like(converged) if settings is None else converged & (settings[:, 0] > 0)
    if linear_model is None:
        point, definite = _at_last_iterate(engine, point, healthy & ~converged, on_kinks)
    if settings is not None and torch.is_grad_enabled() and engine.problem.requires_grad():
        settings, on_kinks = _definite_rounding(engine, point, settings, on_kinks)
    kinds: dict[Curvature, Tensor] = {"newton": definite, "gauss_newton": ~definite}
    return [
        select(whole._replace(point=point, curvature=kind, kink_settings=own), items)
        for kind, mask in kinds.items()
        for own, some in ((None, ~on_kinks), (settings, on_kinks))
        if (items := healthy & mask & some).any()
    ]


@torch.no_grad()
def _at_last_iterate(
    engine: Engine, point: Point, unconverged: Tensor, on_kinks: Tensor
) -> tuple[Point, Tensor]:
    """The point with the costate of the cost's own Hessian there, and where that is definite.

    A minimum on kinks need not be one of the smooth piece that the posterior sees.
    """
    point = with_plain_costate(engine, point, unconverged)
    step = engine.propose(point, unconverged | on_kinks, "newton", Step(point))
    return point, step.decrease.isfinite()


@torch.no_grad()
def _definite_rounding(
    engine: Engine, point: Point, settings: Tensor, on_kinks: Tensor
) -> tuple[Tensor, Tensor]:
    """Settings whose Hessian has an inverse, as a gradient needs, and the items (B,) that have any.

    The last step, which follows the certificate, can end on the rim of a narrow ridge.
    """
    rounded, pending = rounded_engine(engine, settings), on_kinks
    pending = pending & rounded.propose(point, pending, "newton", Step(point)).decrease.isnan()
    if pending.any():
        without_ridges = settings * settings.new_tensor([1, 0])
        settings = torch.where(pending[:, None], without_ridges, settings)
        step = rounded_engine(rounded, settings).propose(point, pending, "newton", Step(point))
        pending = pending & step.decrease.isnan()
    return settings, on_kinks & ~pending


def select(group: Group, mask: Tensor) -> Group:
    """The masked items, with their positions in the group."""
    items, linear_model = mask.nonzero()[:, 0], group.linear_model
    if linear_model is not None:
        quadratic = linear_model.quadratic.map(lambda x: x[items])
        linear_model = LinearModel(quadratic, linear_model.cost[items])
    engine = group.engine.on(group.engine.problem.select(items))
    values = group.point.select(items), group.cost[items], group.converged[items]
    settings = None if group.kink_settings is None else group.kink_settings[items]
    return Group(items, engine, *values, group.curvature, linear_model, settings)


def _tracked(group: Group) -> Group:
    engine, curvature = group.engine, group.curvature
    if group.kink_settings is not None:  # their curvature keeps the minimum on them as it moves
        engine, curvature = rounded_engine(engine, group.kink_settings), "newton"
    point, cost = track(engine, group.point, group.cost, group.converged, curvature)
    return group._replace(point=point, cost=cost)


def _anchor(problem: Problem) -> Tensor:
    """A zero that depends on every source, so that a batch of failures has zero gradients."""
    return torch.stack([x.flatten()[:0].sum().to(problem.y) for x in sources_of(problem)]).sum()
