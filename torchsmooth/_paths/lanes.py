"""Give the few items that need more care an engine of their own.

Float32 cannot hold a problem whose variances differ by many orders, whatever the sweep does: the
curvature H' R^-1 H has lost the weak directions once it is rounded, and so has the residual of a
precise measurement. Such items are evaluated, solved and differentiated in float64, as on the
compiled path, and with a solver that pivots. Where even float64 needs that solver it gets it too.
Each item is judged by itself, and an ordinary batch is not split at all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.linalg import diagonal, times
from .._kernels.pivoted import Pivoted
from .._kernels.widened import Widened, to_float64
from .._problem.noise.gaussian import CorrelatedGaussian
from .._problem.problem import Problem
from .engine import Engine
from .evaluator import Evaluator
from .filtering import extended_filter
from .known_states import GuardedEvaluator, meets_singularity, needs_derivative

_MOST_ERROR = 3e-4  # relative, as `_outgrows_float32` estimates it
_MOST_UNPIVOTED = 1e9  # in float64: a variance times the curvature of a measurement


class Lane(NamedTuple):
    """Some items of a batch, and how they are worked on."""

    items: Tensor  # (n,): their positions
    careful: bool  # in float64, with pivoting
    guarded: bool  # by `GuardedEvaluator`

    def engine(self, whole: Engine) -> Engine:
        """The engine for these items. Gradients flow from its problem to that of `whole`."""
        problem = whole.problem.select(self.items)
        if not self.careful:
            return whole.on(problem)
        solver = Pivoted(whole.solver)
        if problem.y.dtype == torch.float64 and not self.guarded:
            return Engine(problem, whole.evaluate, solver)
        if _is_opaque(whole):  # code that torch cannot see into accepts only its own dtype
            return Engine(problem, whole.evaluate, Widened(solver))
        problem = problem.map(to_float64)
        if problem.y.device != whole.problem.y.device:
            captured = (x.cpu() for function in problem.terms.functions for x in function.captured)
            problem = problem.replace(terms=problem.terms.replacing(captured))
        evaluate = (GuardedEvaluator if self.guarded else Evaluator)(problem.terms)
        return Engine(problem, evaluate, solver)

    def positions(self, within: Tensor | None) -> Tensor:
        """The positions in the batch of these items of the lane, or of all."""
        return self.items if within is None else self.items[within.to(self.items.device)]


def choose_lanes(engine: Engine, x: Tensor) -> list[Lane]:
    """Lanes that cover the batch, judged at a guess x (B, T, d); none if all items are ordinary."""
    single = x.dtype == torch.float32
    may_guard = engine.problem.singular and not _is_opaque(engine) and not engine.is_linear()
    if not len(x):
        return []
    may_pivot = not single and _may_need_pivots(engine.problem)
    if not (single or may_guard or may_pivot):
        return []
    careful = x.new_zeros(len(x), dtype=torch.bool)
    guarded = meets_singularity(engine, x) if may_guard else careful.clone()
    if single or may_pivot:
        for items, part in engine.parts(~guarded):
            careful[items] = (_outgrows_float32 if single else _needs_pivots)(part, x[items])
    if not (careful | guarded).any():
        return []
    kinds = (~(careful | guarded), False, False), (careful, True, False), (guarded, True, True)
    return [Lane(mask.nonzero()[:, 0], *kind) for mask, *kind in kinds if mask.any()]


def merge(lanes: Sequence[Lane], parts: Sequence[Tensor], like: Tensor) -> Tensor:
    """The lanes' values (n, ...) as (B, ...), on the device of `like` and in its floating dtype."""
    dtype = like.dtype if parts[0].is_floating_point() else parts[0].dtype
    whole = like.new_empty(len(like), *parts[0].shape[1:], dtype=dtype)
    for lane, part in zip(lanes, parts, strict=True):
        whole[lane.items] = part.to(dtype).to(like.device)
    return whole


def filter_in_lanes(engine: Engine) -> tuple[Tensor, Tensor]:
    """The exact `extended_filter`, run again for the items that need more care."""
    mean, cov = extended_filter(engine, exact=True)
    for lane in choose_lanes(engine, mean.nan_to_num(0.0)):
        if lane.careful:
            own = lane.engine(engine)
            found = extended_filter(own, exact=True)
            usable = torch.ones_like(own.problem.live[:, 0])
            if lane.guarded:
                usable = ~needs_derivative(own, found[0])
            for whole, part in zip((mean, cov), found, strict=True):
                items = lane.positions(usable.nonzero()[:, 0])
                whole[items] = part[usable].to(whole.dtype).to(whole.device)
    return mean, cov


def _is_opaque(engine: Engine) -> bool:
    return any(function.identity.opaque for function in engine.problem.terms.functions)


def _may_need_pivots(problem: Problem) -> bool:
    """A look at the noises alone, which spares an ordinary problem the model's derivatives."""
    noise, penalty = problem.noise, problem.terms.penalty
    if problem.shape[2] == 1 or penalty.functions or not noise.numel():
        return False
    correlated = isinstance(penalty, CorrelatedGaussian)
    weight = 1 / diagonal(noise).min() if correlated else noise[:, :, 0].max().square()
    widest = torch.maximum(problem.process_cov.max(), problem.prior_cov.max())
    return bool(weight * widest > _MOST_UNPIVOTED)


def _needs_pivots(engine: Engine, x: Tensor) -> Tensor:
    """(B,): the items with a precise measurement of a component that shares an earlier's noise."""
    curvature = engine.at_observations("loss_safe", x)[1]
    shared = engine.root.tril(-1).square().sum(-1)
    return (diagonal(curvature) * shared > _MOST_UNPIVOTED).flatten(1).any(1)


def _outgrows_float32(engine: Engine, x: Tensor) -> Tensor:
    """(B,): the items that would lose too many digits near x. No estimate here has units."""
    quadratic, _ = engine.linearise(x, None)
    jacobian, root, residual, curvature, gradient, _ = quadratic
    chain = engine.solver.chain(quadratic)
    # What the data know of each state, and how far it is spread before its row's measurement.
    measured = diagonal(curvature).abs()
    information = measured + (jacobian * (chain.precision @ jacobian)).sum(-2).abs().roll(-1, 1)
    before = diagonal(chain.cov).abs().roll(1, 1)
    spread = times(jacobian.square(), before) + root.square().sum(-1)
    cancelled = information * spread
    # A rounded state misplaces the pull of its measurement, beside the pulls that are usual.
    misplaced = x.abs() * (measured * (1 + measured * spread)).sqrt()
    pivots = diagonal(root)
    drowned = torch.where(pivots == 0, 0, x.abs() / pivots)
    error = torch.maximum(cancelled, torch.maximum(misplaced, drowned)) * torch.finfo(x.dtype).eps
    error = torch.where(engine.problem.live.unsqueeze(-1), error, 0)
    # Data that are not finite are beyond help.
    finite = (residual + gradient).isfinite().flatten(1).all(1)
    return finite & ~(error.amax((1, 2)) <= _MOST_ERROR)
