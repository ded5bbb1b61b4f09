"""Process and prior variances that are negligible beside the rounding of the state.

The sweep copes with them, but the cost does not: a residual that is all rounding error, divided by
such a variance, drowns every other term. So the iteration treats them as zero, which makes them
constraints that are priced by their multipliers. A few Newton steps with the true variances, which
need no cost, then restore the little that they do change. The posterior and the gradients always
use the true variances.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._engines.engine import Engine
from .._engines.point import Point, Step
from .._solvers.linalg import diagonal, semidefinite_root, times
from .certificate import Verdict
from .iterate import Iterate

_AUDIBLE = 64  # times eps: what rounding one state may add to the cost
_HARMLESS = 1e-3  # the share of what the data know that dropping variances may change
_RESTORING_STEPS = 4


class Finding(NamedTuple):
    examined_floor: Tensor  # for the iterate
    items: Tensor  # (B,): those with negligible variances
    engine: Engine | None  # in which those are zero, if there are any


def suspects(iterate: Iterate) -> Tensor:
    """(B,): the active items for which the floor of a fresh step gives reason to look."""
    audible = _AUDIBLE * iterate.stepper.eps
    return iterate.active & (iterate.step.floor > iterate.examined_floor.clamp_min(audible))


def find(iterate: Iterate) -> Finding:
    """Look for such variances among the `suspects`."""
    suspect, audible = suspects(iterate), _AUDIBLE * iterate.stepper.eps
    # Look again only when the states have grown, as they do from a start at zero.
    examined_floor = torch.where(suspect, 4 * iterate.step.floor, iterate.examined_floor)
    engine, changed = iterate.engine, torch.zeros_like(suspect)
    root = engine.inspect.root.expand(len(suspect), -1, -1, -1).clone()
    for items, part in engine.parts(suspect):
        root[items], changed[items] = _without(part, iterate.point.select(items), audible)
    if not changed.any():
        return Finding(examined_floor, changed, None)
    problem = engine.problem.replace(prior_root=root[:, :1], process_root=root, constrained=True)
    return Finding(examined_floor.masked_fill(changed, 0), changed, engine.on(problem))


def _without(engine: Engine, point: Point, audible: float) -> tuple[Tensor, Tensor]:
    """The roots (B, T, d, d) with those pivots at zero, and the items (B,) that had any."""
    problem, x = engine.problem, point.x
    root = engine.inspect.root.expand(len(x), -1, -1, -1)
    pivots = diagonal(root).square()
    # The largest state counts, so that rows which cross zero are treated like their neighbours.
    least = (torch.finfo(x.dtype).eps * x.abs().amax(1, keepdim=True)).square() / audible
    small = (pivots <= least) & (diagonal(root) != 0) & problem.live.unsqueeze(-1)
    if small.any():
        chain = engine.solver.chain(engine.inspect.linearise(point, "gauss_newton"))
        information = diagonal(chain.precision).abs()
        small = small & (pivots * information * problem.lengths.unsqueeze(-1) < _HARMLESS)
        # Factoring anew hands a dropped column's share of the other variances on to them.
        reduced = semidefinite_root(root @ root.mT, least=torch.where(small, 2 * least, 0))
        root = torch.where(small.any(-1)[..., None, None], reduced, root)
    return root, small.flatten(1).any(1)


def restore(
    engine: Engine, point: Point, cost: Tensor, mask: Tensor
) -> tuple[Point, Tensor, Verdict]:
    """The point and the cost (B,) with the masked items at the minimum for the true variances.

    `engine` has those. An item whose steps do not die out stays as it was, and does not pass.
    """
    eps, size = torch.finfo(cost.dtype).eps, torch.zeros_like(cost)
    point, cost = point.select(torch.arange(len(cost), device=cost.device)), cost.clone()
    for items, part in engine.parts(mask):
        own = point.select(items)
        own = own._replace(x=own.x.clone(), costate=own.costate.clone())
        step, pending = Step(own), torch.ones_like(mask[items])
        deviation = diagonal(part.marginals(own, "gauss_newton")[0]).abs().sqrt()
        allowed = eps**0.4 * deviation + 64 * eps * own.x.abs().amax(1, keepdim=True)
        allowed = torch.where(part.problem.live.unsqueeze(-1), allowed, math.inf)
        for _ in range(_RESTORING_STEPS):
            part.propose(own, pending, "newton", step)
            part.advance(own, pending, step, torch.ones_like(cost[items]))
            size[items] = torch.where(step.change == 0, 0, step.change.abs() / allowed).amax((1, 2))
            if not (pending := ~(size[items] <= 1)).any():
                break
        noise = times(part.inspect.root.mT, own.costate).square().sum((1, 2)) / 2
        cost[items] = torch.where(pending, cost[items], noise + part.inspect.loss(own.x).sum(1))
        for kept, moved in zip(point.tensors(), own.tensors(), strict=True):
            kept[items] = torch.where(pending[:, None, None], kept[items], moved)
    return point, cost, Verdict(size <= 1, size, torch.ones_like(size))
