"""What a solve with bounds or constraints needs before its first stage, and after its last."""

import math

import torch
from torch import Tensor

from .._cost.limits import AMPLE, Numbers
from .._cost.problem import Problem
from .._engines.engine import Engine
from .._engines.exact import spread_of
from .._engines.point import Items, Step
from .._solvers.linalg import diagonal, is_flat, times
from .certificate import Verdict, feasibility
from .ending import Ending, Gauge
from .iterate import Iterate
from .status import Status

_ASIDE = (
    0.1  # how far a start keeps from its bounds: in deviations of noise, or as a share of range
)
_BLOCKED = 1e-7  # of that distance: what is left after three steps that stop short of a bound
# Times a margin's usual size. So soft a start lets a path slide across an obstacle, to the side
# that costs less.
_FIRST_PRICE = 0.1
_LEAST_WEIGHT = 0.1  # at first
_WIDEST = 100.0  # the most that a `spread` can be, in variances of the state without limits
_SHARE = 1.0  # of the decrease that a first step predicts, for all weights together


def within_bounds(problem: Problem, x: Tensor, share: float = 1.0) -> Tensor:
    """The states (B or 1, T or 1, d), moved clear of the bounds. What is not finite stays so."""
    if not problem.space.bounds:
        return x
    lower, upper = map(x.new_tensor, problem.space.bounds)
    process, prior = (x.norm(dim=-1) for x in (problem.process_root, problem.prior_root))
    noisy = problem.live.unsqueeze(-1) & (process > 0)
    noisy[:, 0] = False
    # A geometric mean, or one long pause would push the whole start away.
    usual = (process.log().where(noisy, 0).sum(1, True) / noisy.sum(1, True)).exp()
    scale = torch.where(noisy.any(1, True), usual, prior.masked_fill(is_flat(prior), 0))
    aside = _ASIDE * torch.minimum(torch.where(scale > 0, scale, 1), upper - lower)
    rounding = (
        (1e-8 * end.abs().nan_to_num(0.0, 0.0)).minimum((upper - lower) / 4)
        for end in (lower, upper)
    )
    above, below = (share * aside.maximum(least) for least in rounding)
    return torch.where(x.isfinite(), x.clamp(lower + above, upper - below), x)


def is_blocked(problem: Problem, x: Tensor) -> Tensor:
    """(B,): the items with a state that steps have driven against its bound."""
    pressed = within_bounds(problem, x, _BLOCKED) != x
    return (pressed & problem.live.unsqueeze(-1)).flatten(1).any(1)


def with_first_stage(engine: Engine, x: Tensor) -> Engine:
    """The engine with its barriers turned on, for a start x (B, T, d) that is `within_bounds`."""
    found = [_first_numbers(part, x[items]) for items, part in engine.parts()]
    numbers, spread = map(torch.cat, zip(*found, strict=True))
    counts = engine.problem.live.unsqueeze(-1) & (spread > 0)
    least = spread.where(counts, math.inf).amin(1, keepdim=True).nan_to_num(posinf=0.0)
    problem = engine.problem.replace(limit_numbers=numbers, spread=spread, least_spread=least)
    return engine.on(problem)


def _first_numbers(engine: Engine, x: Tensor) -> tuple[Tensor, Tensor]:
    problem, term = engine.problem, engine.problem.terms.limits
    assert term is not None
    links = engine.inspect.ask("gauss_newton", problem.terms.links, x=x)
    spread = spread_of(problem, links["jacobian"]).nan_to_num(0.0, 0.0)
    found = engine.inspect.ask("margins", (term,), x=x)
    margin, squares = found["prediction"], found["jacobian"].square()
    is_bound = torch.arange(margin.shape[2], device=x.device) < term.bounded
    point, everyone = engine.point_at(x), problem.live[:, 0]
    # A barrier that is weak beside the forces lets the first steps run into the bounds, and stick.
    # That of a constraint need not be convex, so a strong one would lead astray.
    decrease = engine.propose(point, everyone, "gauss_newton", Step(point)).decrease.abs()
    share = decrease.nan_to_num(0.0, 0.0)[:, None, None] * _SHARE / problem.lengths.unsqueeze(-1)
    first = (share / margin.shape[2]).clamp_min(_LEAST_WEIGHT)
    weight = torch.where(is_bound, first, _LEAST_WEIGHT).expand_as(margin).clone()
    variances = diagonal(engine.marginals(point, "gauss_newton")[0])
    if problem.constrained and term.bounded:  # a known state may lie on its bound
        weight.masked_fill_(is_bound & (times(squares, variances) == 0), 0)
    # A barrier must be stiff beside all that holds a state, however large the process noise is.
    spread = torch.where(variances > 0, spread.minimum(_WIDEST * variances), spread)
    sizes = margin.square() * (margin < AMPLE) + (squares * spread.unsqueeze(2)).sum(-1)
    usual = (sizes.nan_to_num(0.0, 0.0).sum(1, True) / problem.lengths.unsqueeze(-1)).sqrt()
    price = torch.where(is_bound, 0, _FIRST_PRICE / torch.where(usual > 0, usual, 1))
    rigid = weight / torch.where(margin > 0, margin, 1)
    estimate = torch.where(
        is_bound, rigid, torch.where(margin > 0, rigid.minimum(price / 2), price / 2)
    )
    return Numbers(weight, estimate, price, torch.zeros_like(weight)).stacked(), spread


def with_infeasible(ending: Ending, iterate: Iterate, items: Items) -> Ending:
    """The ending of these `items`, with that status and its evidence where limits cannot be met."""
    status, engine, x = ending.status, iterate.engine, iterate.point.x
    if not status.any():
        return ending
    margin = engine.inspect.ask("predict", engine.problem.terms.limit_terms, x=x)["prediction"]
    missed = -margin.amin((1, 2))[items]
    verdict = Verdict(status != Status.INFEASIBLE, missed, torch.zeros_like(missed))
    ending = ending.failing(Status.INFEASIBLE, Gauge.MARGIN, verdict)
    # Bounds always hold, so what gives way instead is a state that has no noise.
    passed, value, threshold = (part[items] for part in feasibility(iterate))
    passed = passed | ~is_blocked(engine.problem, x)[items]
    passed |= (status == Status.CONVERGED) | (status == Status.NON_FINITE)
    return ending.failing(Status.INFEASIBLE, Gauge.VIOLATION, Verdict(passed, value, threshold))
