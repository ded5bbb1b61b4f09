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

from .._cost.exact_observation import in_dual_form
from .._cost.problem import Problem
from .._runtime.small import by_value
from .._runtime.torch_internals import can_watch
from .._solvers.linalg import diagonal
from .._solvers.pivoted import Pivoted
from .._solvers.widened import Widened, to_float64
from .engine import Engine
from .evaluator import Evaluator
from .exact import ExactEngine, is_exact, largest, largest_weight, may_be_exact, widest_prior
from .float32 import outgrows_float32
from .known_states import GuardedEvaluator, meets_singularity, needs_derivative
from .tensor import TensorEngine

_MOST_UNPIVOTED = 1e9  # in float64: a variance times the curvature of a measurement
_MOST_BESIDE_LIMITS = 100  # a barrier is 1e8 times as stiff as all else that holds its state


class Tier(NamedTuple):
    """Some items of a batch, and how they are worked on."""

    items: Tensor  # (n,): their positions
    careful: bool  # in float64
    pivots: bool  # if not, a careful tier keeps to kernels where it can
    guarded: bool  # by `GuardedEvaluator`
    exact: bool = False  # whether its measurements need an `ExactEngine`

    def engine(self, whole: Engine) -> Engine:
        """The engine for these items. Gradients flow from its problem to that of `whole`."""
        if not self.exact:
            return self.ordinary_engine(whole)
        problem = in_dual_form(in_float64(whole.problem.select(self.items)))
        return ExactEngine(problem, Evaluator(problem.terms), whole.solver)

    def ordinary_engine(self, whole: Engine) -> Engine:
        """One on which the loop can run, for an `exact` tier once its problem is softened."""
        problem = whole.problem.select(self.items)
        if not self.careful or (self.exact and problem.y.dtype == torch.float64):
            return whole.on(problem)
        if not self.pivots and (wide := whole.in_float64(problem.to(torch.float64))) is not None:
            return wide
        solver = Pivoted(whole.solver)
        if problem.y.dtype == torch.float64 and not self.guarded:
            return TensorEngine(problem, whole.evaluate, solver)
        if _is_opaque(whole):  # code that torch cannot see into accepts only its own dtype
            return TensorEngine(problem, whole.evaluate, Widened(solver))
        problem = in_float64(problem)
        evaluate = (GuardedEvaluator if self.guarded else Evaluator)(problem.terms)
        return TensorEngine(problem, evaluate, solver)

    def positions(self, within: Tensor | None) -> Tensor:
        """The positions in the batch of these items of the tier, or of all."""
        return self.items if within is None else self.items[within.to(self.items.device)]


def in_float64(problem: Problem) -> Problem:
    """The same problem; on the CPU if its device has no float64."""
    wide = problem.map(to_float64)
    if wide.y.device == problem.y.device:
        return wide
    return wide.replace(terms=wide.terms.replacing(x.cpu() for x in wide.terms.captured))


def choose_tiers(engine: Engine, x: Tensor, finds_map: bool) -> list[Tier]:
    """Tiers that cover the batch, judged at a guess x (B, T, d); none if all items are ordinary."""
    if not (finds_map and (exact := exact_items(engine, x)) is not None):
        return _inexact_tiers(engine, x)
    tiers = [Tier(exact.nonzero()[:, 0], True, False, False, exact=True)]
    if len(others := (~exact).nonzero()[:, 0]):
        rest = _inexact_tiers(engine.on(engine.problem.select(others)), x[others])
        tiers += [tier._replace(items=others[tier.items]) for tier in rest]
        tiers += [Tier(others, False, False, False)] * (not rest)
    return tiers


def exact_items(engine: Engine, x: Tensor) -> Tensor | None:
    """(B,): the items whose measurements are exact, or nearly so; None if there are none."""
    if not len(x) or not may_be_exact(engine.problem):
        return None
    if x.dtype == torch.float32 and _is_opaque(engine):  # it cannot run in float64
        if engine.problem.singular_noise is None:
            return None
        raise ValueError(
            "y: expected float64 for exact observations with TorchScript or other code that torch "
            "cannot see into, got float32. Convert the data and the model."
        )
    exact = torch.cat([is_exact(part, x[items]) for items, part in engine.parts()])
    return exact if exact.any() else None


def _inexact_tiers(engine: Engine, x: Tensor) -> list[Tier]:
    single = x.dtype == torch.float32
    may_guard = engine.problem.constrained and not _is_opaque(engine) and not engine.is_linear()
    may_guard = may_guard and can_watch()
    if not x.shape[0]:
        return []
    may_pivot = not single and _may_need_pivots(engine.problem)
    if not (single or may_guard or may_pivot):
        return []
    careful = x.new_zeros(len(x), dtype=torch.bool)
    guarded = meets_singularity(engine, x) if may_guard else careful.clone()
    unsure = ~guarded
    if single:
        lost, doubtful = engine.screen(x)
        careful, unsure = lost & ~guarded, unsure & doubtful
    for items, part in engine.parts(unsure) if single or may_pivot else ():
        careful[items] = (outgrows_float32 if single else _needs_pivots)(part, x[items])
    if not (careful | guarded).any():
        return []
    pivots = careful.clone()
    if single and engine.runs_procedures:  # float64 alone may be enough for its kernels
        pivots.fill_(False)
        for items, part in engine.parts(careful) if _may_need_pivots(engine.problem) else ():
            pivots[items] = _needs_pivots(part, x[items])
    kinds = (
        (~(careful | guarded), False, False, False),
        (careful & ~pivots, True, False, False),
        (pivots, True, True, False),
        (guarded, True, True, True),
    )
    return [Tier(mask.nonzero()[:, 0], *kind) for mask, *kind in kinds if mask.any()]


def merge(tiers: Sequence[Tier], parts: Sequence[Tensor], like: Tensor) -> Tensor:
    """The tiers' values (n, ...) as (B, ...), on the device of `like` and in its floating dtype."""
    dtype = like.dtype if parts[0].is_floating_point() else parts[0].dtype
    whole = like.new_empty(len(like), *parts[0].shape[1:], dtype=dtype)
    for tier, part in zip(tiers, parts, strict=True):
        whole[tier.items] = part.to(dtype).to(like.device)
    return whole


def filter_in_tiers(engine: Engine) -> tuple[Tensor, Tensor]:
    """`Engine.filter`, run again for the items that need more care; `to_float64`."""
    first = engine.filter()
    mean, cov = map(to_float64, first)
    for tier in _inexact_tiers(engine, first[0].nan_to_num(0.0)):
        if tier.careful:
            own = tier.engine(engine)
            found = own.filter()
            usable = torch.ones_like(own.problem.live[:, 0])
            if tier.guarded:
                usable = ~needs_derivative(own, found[0])
            for whole, part in zip((mean, cov), found, strict=True):
                items = tier.positions(usable.nonzero()[:, 0])
                whole[items.to(whole.device)] = to_float64(part[usable])
    return mean, cov


def _is_opaque(engine: Engine) -> bool:
    return any(function.computation.opaque for function in engine.problem.terms.functions)


def _may_need_pivots(problem: Problem) -> bool:
    """A look at the noises alone, which spares an ordinary problem the model's derivatives."""
    roots = problem.prior_root, problem.process_root
    if problem.terms.limits and any(root.tril(-1).any() for root in roots):
        return True
    if problem.shape[2] == 1 or not (weight := largest_weight(problem)):
        return False
    return (
        weight * max(by_value(largest, problem.process_cov), widest_prior(problem))
        > _MOST_UNPIVOTED
    )


def _needs_pivots(engine: Engine, x: Tensor) -> Tensor:
    """(B,): the items with a precise measurement of a component that shares an earlier's noise.

    The barrier of a limit counts as one.
    """
    curvature = engine.inspect.ask("gauss_newton", engine.problem.terms.measurements, x=x)[
        "curvature"
    ]
    shared = engine.inspect.root.tril(-1).square().sum(-1)
    needs = diagonal(curvature) * shared > _MOST_UNPIVOTED
    if terms := engine.problem.terms.limit_terms:
        is_limited = (engine.inspect.ask("margins", terms, x=x)["jacobian"] != 0).any(2)
        variances = diagonal(engine.marginals(engine.point_at(x), "gauss_newton")[0])
        needs |= is_limited & (shared > _MOST_BESIDE_LIMITS * variances)
    return needs.flatten(1).any(1)
