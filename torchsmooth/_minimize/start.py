"""Starting trajectories, for a user who has none.

The start decides which minimum is found. A filter follows the data into the right basin more often
than any fixed guess, and a few steps with the dynamics loosened then let it cross the low ridges
that stiff dynamics put between minima. A path that stays restless under them is raced against
rivals. Nothing here has units or depends on an item's neighbours.
"""

import math
import random
from typing import NamedTuple

import torch
from torch import Tensor

from .._compiler.staged import assign, when
from .._cost.problem import excess_over
from .._engines.engine import Engine
from .._engines.point import Items
from .._engines.stepper import Stepper
from .._runtime.small import is_true
from .._solvers.linalg import times
from .alignment import aligned
from .flat import narrowed
from .iterate import Iterate
from .limits import is_blocked, within_bounds
from .loop import Loop
from .methods import METHODS
from .outliers import against_gaussian
from .rivals import SUSPICIOUS, is_plausible, race
from .runner import Runner
from .status import Status
from .stiffness import with_exact_dynamics, with_softer_measurements

_LOOSENING = 30.0  # times the process covariance
_STIFF = 5.0  # cost of the filter's jumps for each unknown; a random walk gives 1/2
_EVENTFUL = 3.5  # cost of the loose jumps, above which a path has turns enough to get one wrong
# Such a path is calm once a step predicts under this share of that cost: for the recipe's last
# loose step, and for each further one.
_CALM = 0.5, 0.01, 0.01


class _Recipe(NamedTuple):
    filter_noise: float | None  # times the process covariance; None: the prior mean in every row
    shift: int = 0  # 2n - 1 and 2n move the filter's prior to opposite sides, along direction n
    loose_steps: int = 2


_RECIPES = (
    _Recipe(1),
    _Recipe(None, loose_steps=3),
    _Recipe(10, shift=1),
    _Recipe(10, shift=2),
    _Recipe(30, loose_steps=1),
    _Recipe(1, shift=3),
    _Recipe(1, shift=4),
    _Recipe(0.1, loose_steps=0),
)
_RESERVES = _RECIPES[1:4]


def starting_points(engine: Engine, count: int) -> list[Tensor]:
    """`count` different trajectories (B, T, d), the most promising first."""
    if count == 0:
        return []
    if (problem := engine.problem).space.bounds:  # starts evaluate the functions at the prior mean
        engine = engine.on(problem.replace(prior_mean=within_bounds(problem, problem.prior_mean)))
    if engine.is_linear():  # one step reaches the only minimum from anywhere
        return [_prior_mean(engine) for _ in range(count)]
    engine = narrowed(engine) if problem.flat else engine
    further = (_Recipe(3 ** (n % 4), shift=n - 3) for n in range(len(_RECIPES), count))
    return [
        against_gaussian(engine, _first),
        *(_follow(engine, recipe)[0] for recipe in (*_RECIPES[1:count], *further)),
    ]


def _first(engine: Engine) -> Tensor:
    """The first recipe, improved where its cost is implausible or its path does not calm down."""
    # A network in training never calms down, and a race costs several solves.
    first, is_plain = _attempt(engine, _RECIPES[0], watched=not engine.problem.terms.has_network)
    if is_plain:
        return first.point.x
    x, cost, restless = first.point.x, first.cost, first.active
    doubtful = ~is_plausible(engine.problem, cost, unknown=False)
    if engine.problem.space.bounds:
        # Only a barrier gets such a path any further, so a race would be lost time. But a filter
        # that is cut off at the bounds keeps its confidence, and may have run away.
        blocked = is_blocked(engine.problem, x)
        for items, part in engine.parts(blocked & doubtful):
            _keep_best(x, cost, items, [_judged(part, _prior_mean(part))])
        doubtful, restless = doubtful & ~blocked, restless & ~blocked
    for items, part in engine.parts(doubtful):
        eased = (ease(part, x[items]) for ease in (with_exact_dynamics, with_softer_measurements))
        reserves = [_judged(part, other) for other in eased if other is not None]
        _keep_best(x, cost, items, reserves)
    if engine.problem.terms.has_network and doubtful.any():
        # A network in training fits nowhere, and each reserve costs as much as the solve. So only
        # a filter that has lost its way gets them: one that is worse than not moving at all.
        doubtful &= ~(cost < _judged(engine, _prior_mean(engine))[1])
    for items, part in engine.parts(restless):
        x[items], cost[items] = _judged(part, race(part, x[items]))
        doubtful[items] &= ~is_plausible(part.problem, cost[items], unknown=False)
    for items, part in engine.parts(doubtful):
        _keep_best(x, cost, items, [_follow(part, recipe) for recipe in _RESERVES])
    return x


def _keep_best(x: Tensor, cost: Tensor, items: Items, others: list[tuple[Tensor, Tensor]]) -> None:
    for other, other_cost in others:
        x[items] = torch.where((other_cost < cost[items])[:, None, None], other, x[items])
        cost[items] = torch.minimum(other_cost, cost[items])


def _follow(engine: Engine, recipe: _Recipe) -> tuple[Tensor, Tensor]:
    """A start and its cost (B,) under loose dynamics; inf if it is of no use."""
    found, _ = _attempt(engine, recipe, watched=False)
    return found.point.x, found.cost


def _attempt(engine: Engine, recipe: _Recipe, watched: bool) -> tuple[Iterate, bool]:
    """The recipe's start, as `_descend_loosely` leaves it, and whether all items are plain."""
    x = _prior_mean(engine) if recipe.filter_noise is None else _filter(engine, recipe)
    options = recipe.loose_steps, recipe.filter_noise is not None, watched
    first = _loosened(engine, x, *options)
    if watched and is_true(first.is_plain):
        return first, True
    for items, part in engine.parts(first.status == Status.NON_FINITE):
        again = _loosened(part, _repair(part, x[items]), *options)
        first.point.x[items], first.cost[items] = again.point.x, again.cost
        first.active[items] = again.active
    return first, False


def _judged(engine: Engine, x: Tensor) -> tuple[Tensor, Tensor]:
    """x and its cost, as `_follow` gives them."""
    return x, _loosened(engine, x, 0, False, False).cost


def _loosened(engine: Engine, x: Tensor, steps: int, is_filter: bool, watched: bool) -> Iterate:
    runner = Runner(engine, x, METHODS["gauss-newton-ls"])
    if watched:
        expected = engine.problem.expected_cost
        if expected is None:
            runner.iterate.expected_cost.fill_(math.nan)
        else:
            runner.iterate.expected_cost.copy_(expected)
    runner.execute(_descend_loosely, steps, is_filter, watched)
    return runner.iterate


def _descend_loosely(loop: Loop, steps: int, is_filter: bool, watched: bool) -> None:
    """A `Routine`, which leaves the start's cost in the iterate.

    If `watched`, the items that stay active are those that do not `_calm_down`; otherwise none.
    The others are then plain if their cost is plausible.
    """
    it, stiff = loop.iterate, loop.iterate.stepper
    it.stepper = stiff.loosened(_LOOSENING)
    loop.begin()
    usable = it.active.clone()
    if is_filter:
        # Where the filter's jumps are no larger than the noise there is no stiffness to overcome.
        jumps = stiff.measure(usable).cost - it.cost
        it.active &= jumps / it.rows > _STIFF * stiff.size
        # A filter that stays as it is is judged by its measurements alone.
        assign(it.cost, ~it.active, it.cost - jumps / (_LOOSENING - 1))
    for _ in when(it.active):
        for _ in range(steps):
            usable &= ~loop.descend()
        if watched:
            usable &= ~_calm_down(loop, stiff)
    assign(it.cost, ~usable, math.inf)
    if watched:
        it.is_plain.copy_(~it.active & (excess_over(it.expected_cost, it.cost) < SUSPICIOUS))
    else:
        it.active.fill_(False)


def _calm_down(loop: Loop, stiff: Stepper) -> Tensor:
    """Go on with the paths that still move and need large jumps, and leave the restless active.

    Any long series needs large jumps, but a well-behaved one has stopped moving by now. Returns the
    items (B,) that had no step.
    """
    it, lost = loop.iterate, torch.zeros_like(loop.iterate.active)
    it.active &= it.step.decrease > _EVENTFUL  # spares many items the sweep below
    for further, share in enumerate(_CALM):
        for _ in when(it.active):
            if further:
                lost |= loop.descend()
            jumps = (stiff.measure(it.active).cost - it.cost) / (_LOOSENING - 1)
            it.active &= (jumps > _EVENTFUL) & (it.step.decrease > share * jumps)
    return lost


def _prior_mean(engine: Engine) -> Tensor:
    problem = engine.problem
    return torch.where(problem.live.unsqueeze(-1), problem.prior_mean, 0).contiguous()


def _filter(engine: Engine, recipe: _Recipe) -> Tensor:
    # A shifted prior is there to try something else than the first recipe has.
    problem = (engine if recipe.shift else aligned(engine)).problem
    if recipe.filter_noise not in (None, 1):
        problem = problem.with_noise_scaled(recipe.filter_noise)
    if recipe.shift:
        stream, sign = random.Random((recipe.shift + 1) // 2), (-1) ** recipe.shift
        direction = problem.y.new_tensor(
            [sign * stream.gauss(0, 1) for _ in range(problem.shape[2])]
        )
        mean = problem.space.plus(problem.prior_mean, times(problem.prior_root, direction))
        problem = problem.replace(prior_mean=mean, prior_root=problem.prior_root / 2)
    return engine.on(problem).filter(rough=True)[0]


def _repair(engine: Engine, x: Tensor) -> Tensor:
    """Replace each row outside the model's domain by the last one inside, or the prior mean."""
    inside = x.isfinite().all(-1) & engine.inspect.loss(x).isfinite()
    predicted = engine.inspect.ask("predict", engine.problem.terms.links, x=x)["prediction"]
    inside[:, :-1] &= predicted[:, 1:].isfinite().all(-1)
    rows = torch.arange(x.shape[1], device=x.device)
    last = torch.where(inside, rows, -1).cummax(1).values.unsqueeze(-1)
    return torch.where(last < 0, _prior_mean(engine), x.gather(1, last.clamp_min(0).expand_as(x)))
