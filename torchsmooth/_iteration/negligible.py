"""Process and prior variances that are negligible beside the rounding of the state.

The sweep copes with them, but the cost does not: a residual that is all rounding error, divided by
such a variance, drowns every other term. So the iteration treats them as zero, which makes them
constraints that are priced by their multipliers. A few Newton steps with the true variances, which
need no cost, then restore the little that they do change. The posterior and the gradients always
use the true variances.
"""

import math

import torch
from torch import Tensor

from .._kernels.linalg import diagonal, semidefinite_root, times
from .._paths.engine import Engine, Point, Step
from .run import Run

_AUDIBLE = 64  # times eps: what rounding one state may add to the cost
_HARMLESS = 1e-3  # the share of what the data know that dropping variances may change
_RESTORING_STEPS = 4


def constrain_negligible(run: Run) -> Tensor:
    """Given a fresh step, turn such variances into constraints. Returns the items that changed."""
    audible = _AUDIBLE * torch.finfo(run.cost.dtype).eps
    suspect = run.step.floor > run.examined_floor.clamp_min(audible)
    if not suspect.any():
        return run.nobody
    # Look again only when the states have grown, as they do from a start at zero.
    run.examined_floor = torch.where(suspect, 4 * run.step.floor, run.examined_floor)
    engine, changed = run.engine, run.nobody.clone()
    root = engine.root.expand(len(suspect), -1, -1, -1).clone()
    for items, part in engine.parts(suspect & run.active):
        root[items], changed[items] = _without_negligible(part, run.point.x[items], audible)
    if not changed.any():
        return run.nobody
    problem = engine.problem.replace(prior_root=root[:, :1], process_root=root, singular=True)
    run.engine, run.hardened = engine.on(problem), run.hardened | changed
    cost = run.engine.measure(run.point, run.step, None, changed)[:, 0]
    run.cost = torch.where(changed, cost, run.cost)
    run.last_check = run.last_check.masked_fill(changed, math.inf)
    run.examined_floor = run.examined_floor.masked_fill(changed, 0)
    # A costate that was fitted to rounding error would spoil the curvature.
    run.point.costate[changed] = 0
    return changed


def _without_negligible(engine: Engine, x: Tensor, audible: float) -> tuple[Tensor, Tensor]:
    """The roots (B, T, d, d) with those pivots at zero, and the items (B,) that had any."""
    problem, root = engine.problem, engine.root.expand(len(x), -1, -1, -1)
    pivots = diagonal(root).square()
    # The largest state counts, so that rows which cross zero are treated like their neighbours.
    least = (torch.finfo(x.dtype).eps * x.abs().amax(1, keepdim=True)).square() / audible
    small = (pivots <= least) & (diagonal(root) != 0) & problem.live.unsqueeze(-1)
    if small.any():
        information = diagonal(engine.solver.chain(engine.linearise(x, None)[0]).precision).abs()
        small = small & (pivots * information * problem.lengths.unsqueeze(-1) < _HARMLESS)
        # Factoring anew hands a dropped column's share of the other variances on to them.
        reduced = semidefinite_root(root @ root.mT, least=torch.where(small, 2 * least, 0))
        root = torch.where(small.any(-1)[..., None, None], reduced, root)
    return root, small.flatten(1).any(1)


def restore_negligible(
    engine: Engine, point: Point, cost: Tensor, mask: Tensor
) -> tuple[Tensor, Tensor]:
    """Move the masked items, in place, to the minimum with the true variances of `engine`.

    Returns the cost (B,), and the items whose steps did not die out.
    """
    cost, failed, eps = cost.clone(), torch.zeros_like(mask), torch.finfo(cost.dtype).eps
    for items, part in engine.parts(mask):
        own = Point(point.x[items].clone(), point.costate[items].clone())
        step, pending = Step(own.x), torch.ones_like(mask[items])
        deviation = diagonal(part.marginals(own, exact=False)[0]).abs().sqrt()
        allowed = eps**0.4 * deviation + 64 * eps * own.x.abs().amax(1, keepdim=True)
        allowed = torch.where(part.problem.live.unsqueeze(-1), allowed, math.inf)
        for _ in range(_RESTORING_STEPS):
            part.propose(own, step, pending, exact=True)
            part.advance(own, step, torch.ones_like(cost[items]), pending)
            pending = pending & ~(step.change.abs() <= allowed).flatten(1).all(1)
            if not pending.any():
                break
        noise = times(part.root.mT, own.costate).square().sum((1, 2)) / 2
        restored = noise + part.at_observations("loss", own.x)[0].sum(1)
        cost[items], failed[items] = torch.where(pending, cost[items], restored), pending
        for kept, moved in zip(point, own, strict=True):
            kept[items] = torch.where(pending[:, None, None], kept[items], moved)
    return cost, failed
