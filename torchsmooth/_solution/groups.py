"""Split a solved batch by its items' lanes and usable curvature, and join their results again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._iteration.classical import StandIn
from .._iteration.solve import Outcome
from .._iteration.status import Status
from .._paths.engine import Engine, Point, Step
from .gradient import track


class Group(NamedTuple):
    items: Tensor | None  # positions in the batch; None for all of it
    engine: Engine
    point: Point
    cost: Tensor
    exact: bool  # if not, the Gauss-Newton matrix stands in for a Hessian that is indefinite
    stand_in: StandIn | None

    def tracked(self) -> Group:
        point, cost = track(self.engine, self.point, self.cost, self.exact)
        return self._replace(point=point, cost=cost)


def split(engine: Engine, outcome: Outcome) -> list[Group]:
    """Items that went non-finite are in no group, so no later computation ever sees them."""
    if outcome.lanes:
        return [
            group._replace(items=lane.positions(group.items))
            for lane, own in outcome.lanes
            for group in split(lane.engine(engine), own)
        ]
    point, status, stand_in = outcome.point, outcome.status, outcome.stand_in
    whole = Group(None, engine, point, outcome.cost, stand_in is None, stand_in)
    if not status.any():
        return [whole] if len(status) else []
    healthy = status != Status.NON_FINITE
    exact = healthy if stand_in is None else torch.zeros_like(healthy)
    if stand_in is None:
        exact = healthy & _is_definite(engine, point, healthy & (status != Status.CONVERGED))
    groups = [(exact, True), (healthy & ~exact, False)]
    return [_select(whole, mask)._replace(exact=kind) for mask, kind in groups if mask.any()]


def _is_definite(engine: Engine, point: Point, unconverged: Tensor) -> Tensor:
    """Also gives the unconverged items the costate of the cost's own Hessian at their iterate."""
    with torch.no_grad():
        if not engine.problem.singular:
            for items, part in engine.parts(unconverged):
                point.costate[items] = part.plain_costate(point.x[items])
        step = Step(point.x)
        engine.propose(point, step, unconverged, exact=True)
    return step.decrease.isfinite()


def _select(group: Group, mask: Tensor) -> Group:
    items, stand_in = mask.nonzero()[:, 0], group.stand_in
    if stand_in is not None:
        stand_in = StandIn(stand_in.quadratic.map(lambda x: x[items]), stand_in.cost[items])
    engine = group.engine.on(group.engine.problem.select(items))
    point = Point(group.point.x[items], group.point.costate[items])
    return Group(items, engine, point, group.cost[items], group.exact, stand_in)


def join(groups: Sequence[Group], values: Sequence[Tensor], fill: Callable[[], Tensor]) -> Tensor:
    """The groups' values (n, ...) as (B, ...), with `fill()` for the items that are in none."""
    if groups and groups[0].items is None:
        return values[0]
    whole = fill()
    for group, part in zip(groups, values, strict=True):
        assert group.items is not None
        whole = whole.index_copy(0, group.items, part.to(whole))
    return whole
