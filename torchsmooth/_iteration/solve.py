"""A whole solve: choose the starts, iterate on all of them, and keep each item's best."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._paths.engine import Engine, Point
from .._paths.filtering import extended_filter
from .classical import Classical, ExtendedSmoother, StandIn
from .forecast import add_forecast, without_forecast
from .history import History, Record, present
from .loop import Progress, iterate
from .methods import Method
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


def solve(
    engine: Engine, init: Tensor | None, settings: Settings, shape: tuple[int, ...], like: Tensor
) -> Outcome:
    """`shape` is the user's batch shape, and `like` has the dtype that the answer must fit."""
    count, starts = len(engine.problem.y), settings.starts
    history = History(shape, like)
    whole = engine
    if init is None and settings.method.direction.finds_map:
        engine = without_forecast(engine)
    used = engine.problem.lengths
    x = _starts(engine, init, settings)
    if starts > 1:
        engine = engine.on(
            engine.problem.select(torch.arange(count, device=x.device).repeat(starts))
        )
    default = 1e-10 if like.dtype == torch.float64 else 1e-5
    run = Run(engine, x, default if settings.tolerance is None else settings.tolerance)

    def observe(progress: Progress) -> None:
        best = _best(run, starts)
        if starts > 1:  # an item runs for as long as any of its starts does
            running = run.active.view(starts, count).any(0)
            progress = Progress(*(part[best] for part in progress))
            progress = progress._replace(
                status=progress.status.masked_fill(running, Status.RUNNING)
            )
        history._entries.append(progress)
        if settings.callback is not None:
            mean = present(run.point.x[best], shape, like.dtype)
            status = _with_precision(run, like.dtype, best, progress.status).view(shape)
            settings.callback(dataclasses.replace(history[-1], mean=mean, status=status))

    direction = iterate(run, settings.method, settings.max_iterations, observe)
    best = _best(run, starts)
    status = _with_precision(run, like.dtype, best, run.status[best])
    point = Point(run.point.x[best], run.point.costate[best])
    if used is not whole.problem.lengths:
        status = status.masked_fill(add_forecast(whole, point.x, used), Status.NON_FINITE)
    stand_in = direction.stand_in if isinstance(direction, Classical) else None
    return Outcome(point, run.cost[best], status, run.iterations[best], history, stand_in)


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


def _with_precision(run: Run, dtype: torch.dtype, best: Tensor | slice, status: Tensor) -> Tensor:
    """Flag the items for which rounding to `dtype` moves a row by half a standard deviation."""
    coarser = (torch.finfo(dtype).eps / torch.finfo(run.cost.dtype).eps) ** 2
    lost = run.step.floor * coarser > run.engine.problem.lengths[:, 0] / 8
    judged = (status != Status.NON_FINITE) & (status != Status.RUNNING)
    return status.masked_fill(lost[best] & judged, Status.PRECISION)
