"""A whole solve: choose the starts, iterate on all of them, and keep each item's best."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._paths.engine import Engine, Point
from .._paths.filtering import extended_filter
from .._paths.known_states import GuardedEvaluator, needs_derivative
from .._paths.lanes import Lane, choose_lanes, merge
from .classical import Classical, ExtendedSmoother, StandIn
from .forecast import add_forecast, without_forecast
from .history import History, Record, present
from .loop import Progress, iterations
from .methods import Method
from .negligible import restore_negligible
from .run import Run
from .start import starting_points
from .status import Status


class Settings(NamedTuple):
    method: Method
    starts: int
    max_iterations: int
    tolerance: float | None
    callback: Callable[[Record], object] | None


class Outcome(NamedTuple):
    point: Point
    cost: Tensor  # (B,)
    status: Tensor
    iterations: Tensor
    history: History
    stand_in: StandIn | None  # for a method that does not find the MAP
    lanes: tuple[tuple[Lane, "Outcome"], ...] = ()  # if the batch was split, with all their digits


def solve(
    engine: Engine, init: Tensor | None, settings: Settings, shape: tuple[int, ...], like: Tensor
) -> Outcome:
    """`shape` is the user's batch shape, and `like` has the dtype that the answer must fit."""
    history = History(shape, like)
    lanes, solves = _prepare(engine, init, settings, like.dtype)

    def merged(parts: Sequence[Tensor]) -> Tensor:
        return merge(lanes, parts, engine.problem.y) if lanes else parts[0]

    # The lanes advance in step, so that each record covers the whole batch.
    while sum(one.advance() for one in solves):
        progress = Progress(*map(merged, zip(*(one.progress for one in solves), strict=True)))
        history._entries.append(progress)
        if settings.callback is not None:
            mean = present(merged([one.mean() for one in solves]), shape, like.dtype)
            status = merged([one.judged(one.progress.status) for one in solves]).view(shape)
            settings.callback(dataclasses.replace(history[-1], mean=mean, status=status))

    outcomes = [one.finish(history) for one in solves]
    if not lanes:
        return outcomes[0]
    columns = zip(*((*o.point, o.cost, o.status, o.iterations) for o in outcomes), strict=True)
    x, costate, cost, status, counts = map(merged, columns)
    own = tuple(zip(lanes, outcomes, strict=True))
    return Outcome(Point(x, costate), cost, status, counts, history, outcomes[0].stand_in, own)


class _Solve:
    """The iteration of all starts of one lane's items."""

    progress: Progress  # of each item's best start, after the last call of `advance`

    def __init__(
        self, whole: Engine, engine: Engine, x: Tensor, settings: Settings, dtype: torch.dtype
    ) -> None:
        """`engine` is `whole` without a long forecast, and the answer must fit `dtype`."""
        self.whole, self.engine, self.settings, self.dtype = whole, engine, settings, dtype
        if settings.starts > 1:
            items = torch.arange(len(engine.problem.y), device=x.device).repeat(settings.starts)
            engine = engine.on(engine.problem.select(items))
        default = 1e-10 if dtype == torch.float64 else 1e-5
        self.run = run = Run(
            engine, x, default if settings.tolerance is None else settings.tolerance
        )
        self.direction, rule = settings.method.direction(run), settings.method.rule(run)
        self._iterations = iterations(run, self.direction, rule, settings.max_iterations)

    def advance(self) -> bool:
        """Do one iteration, unless every item has stopped."""
        progress, starts = next(self._iterations, None), self.settings.starts
        if progress is None:
            return False
        if starts > 1:  # an item runs for as long as any of its starts does
            best, running = _best(self.run, starts), self.run.active.view(starts, -1).any(0)
            progress = Progress(*(part[best] for part in progress))
            progress = progress._replace(
                status=progress.status.masked_fill(running, Status.RUNNING)
            )
        self.progress = progress
        return True

    def mean(self) -> Tensor:
        return self.run.point.x[_best(self.run, self.settings.starts)]

    def judged(self, status: Tensor) -> Tensor:
        """Flag the items for which rounding moves a row by half a standard deviation."""
        run, best = self.run, _best(self.run, self.settings.starts)
        coarser = (torch.finfo(self.dtype).eps / torch.finfo(run.cost.dtype).eps) ** 2
        floor, limit = run.step.floor[best], self.engine.problem.lengths[:, 0] / 8
        lost = floor * coarser > limit
        lost = lost & (status != Status.NON_FINITE) & (status != Status.RUNNING)
        if coarser > 1:
            # The solve had digits to spare, so only the answer is rounded. That harms nothing as
            # long as the measurements cannot tell, however small the process noise is.
            for items, part in self.engine.parts(lost & (floor <= limit)):
                seen = part.measurement_floor(run.point.x[best][items])
                lost[items] = ~(seen * coarser <= limit[items])
        return status.masked_fill(lost, Status.PRECISION)

    def finish(self, history: History) -> Outcome:
        run, best = self.run, _best(self.run, self.settings.starts)
        status, cost = self.judged(run.status[best]), run.cost[best]
        point = Point(run.point.x[best], run.point.costate[best])
        if run.hardened is not run.nobody:
            wanted = run.hardened[best] & (status == Status.CONVERGED)
            cost, failed = restore_negligible(self.engine, point, cost, wanted)
            status = status.masked_fill(failed, Status.PRECISION)
        if isinstance(self.engine.evaluate, GuardedEvaluator):
            status = status.masked_fill(needs_derivative(self.engine, point.x), Status.NON_FINITE)
        if self.engine is not self.whole:
            overflowed = add_forecast(self.whole, point.x, self.engine.problem.lengths)
            status = status.masked_fill(overflowed, Status.NON_FINITE)
        stand_in = self.direction.stand_in if isinstance(self.direction, Classical) else None
        return Outcome(point, cost, status, run.iterations[best], history, stand_in)


def _prepare(
    whole: Engine, init: Tensor | None, settings: Settings, dtype: torch.dtype
) -> tuple[list[Lane], list[_Solve]]:
    """The lanes and a solve for each; for an ordinary batch no lanes and one solve."""

    def shortened(engine: Engine) -> Engine:
        cut = init is None and settings.method.direction.finds_map
        return without_forecast(engine) if cut else engine

    engine = shortened(whole)
    x = _starts(engine, init, settings)
    lanes = choose_lanes(engine, x[: len(engine.problem.y)])
    solves = [] if lanes else [_Solve(whole, engine, x, settings, dtype)]
    for lane in lanes:
        own = lane.engine(whole)
        engine = shortened(own)
        if lane.careful:
            given = None if init is None else init[lane.items].to(own.problem.y.device)
            start = _starts(engine, given, settings)
        else:
            start = x.unflatten(0, (settings.starts, -1))[:, lane.items].flatten(0, 1)
        solves.append(_Solve(own, engine, start, settings, dtype))
    return lanes, solves


def _starts(engine: Engine, init: Tensor | None, settings: Settings) -> Tensor:
    """(starts * B, T, d), all items of the first start first."""
    if settings.method.direction is ExtendedSmoother:
        return extended_filter(engine, exact=True)[0]
    points = [] if init is None else [init.to(engine.problem.y)]
    points += starting_points(engine, settings.starts - len(points))
    return torch.cat(points) if len(points) > 1 else points[0]


def _best(run: Run, starts: int) -> Tensor | slice:
    """The start of lowest cost. A converged one wins a tie, and always under constraints."""
    if starts == 1:
        return slice(None)
    converged = run.status == Status.CONVERGED
    score = run.cost - converged * 16 * run.noise.clamp_min(run.tolerance).nan_to_num(0.0)
    score = score.masked_fill(run.status == Status.NON_FINITE, math.inf).view(starts, -1)
    if run.engine.problem.singular:
        converged = converged.view(starts, -1)
        score = score.masked_fill(~converged & converged.any(0), math.inf)
    count = score.shape[1]
    return score.argmin(0) * count + torch.arange(count, device=score.device)
