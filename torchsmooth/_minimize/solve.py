"""Solve a problem: choose the starts and the tiers, iterate, and keep a record."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._engines.engine import Engine
from .._engines.exact import softened
from .._engines.tiers import Tier, choose_tiers, merge
from .classical import ExtendedSmoother
from .ending import Ending
from .exact import ExactSolve
from .forecast import without_forecast
from .history import Failures, History, Progress, Record, present
from .limits import within_bounds
from .multistart import Minimum, MultiStart, Settings
from .start import starting_points
from .status import Status

Callback = Callable[[Record], object]


class Outcome(NamedTuple):
    """A solved batch. Its tensors cover all B items, in the dtype of the engine."""

    x: Tensor
    ending: Ending
    iterations: Tensor
    history: History
    minima: list[tuple[Tier | None, Minimum]]  # with all their digits; None for the whole batch


def solve(
    engine: Engine,
    init: Tensor | None,
    settings: Settings,
    batch_shape: tuple[int, ...],
    callback: Callback | None,
) -> Outcome:
    """`init` (B, T, d) is the user's start, and records are in the user's `batch_shape`."""
    tiers, solves = _prepare(engine, init, settings)
    entries: list[Progress] = []
    form = batch_shape, settings.dtype, engine.problem.y.device
    if callback is None and not tiers and settings.starts == 1:  # no one waits for anyone
        log, only = solves[0].run(), solves[0].finish()
        history = History(log.ending_in(only.ending.status), *form)
        return Outcome(only.point.x, only.ending, only.iterations, history, [(None, only)])
    history = History(entries, *form)

    def merged(*by_tier: Sequence[Tensor]) -> list[Tensor]:
        columns = zip(*by_tier, strict=True)
        return [merge(tiers, x, engine.problem.y) for x in columns] if tiers else list(by_tier[0])

    def record(now: Sequence[Tensor], failures: Failures | None = None) -> Record:
        states = engine.problem.space.unpack_series(now[0])
        mean, status = (present(x, batch_shape, settings.dtype) for x in (states, now[1]))
        return dataclasses.replace(history[-1], mean=mean, status=status, failures=failures)

    # The tiers advance in step, so that each record covers the whole batch.
    while sum(one.advance() for one in solves):
        entries.append(Progress(*merged(*(one.progress for one in solves))))
        if callback is not None and (entries[-1].status == Status.RUNNING).any():
            callback(record(merged(*(one.snapshot() for one in solves))))

    minima = [one.finish() for one in solves]
    x, iterations, *ending = merged(*((m.point.x, m.iterations, *m.ending) for m in minima))
    if entries:
        entries[-1] = entries[-1]._replace(status=ending[0])
    if callback is not None and entries:  # the last record waits, since finishing can fail an item
        status, evidence = ending
        failures = Failures.of(engine.problem, entries, evidence, x) if status.any() else None
        callback(record((x, status), failures))
    owners: Sequence[Tier | None] = tiers or [None]
    return Outcome(x, Ending(*ending), iterations, history, list(zip(owners, minima, strict=True)))


def _prepare(
    whole: Engine, init: Tensor | None, settings: Settings
) -> tuple[list[Tier], list[MultiStart]]:
    """The tiers and a solve for each; for an ordinary batch no tiers and one solve."""

    def shortened(engine: Engine) -> Engine:
        return without_forecast(engine) if init is None and finds_map else engine

    finds_map = settings.method.direction.finds_map
    engine = shortened(whole)
    x = _starts(engine, init, settings)
    tiers = choose_tiers(
        engine, x if settings.starts == 1 else x[: len(engine.problem.y)], finds_map
    )
    solves = [] if tiers else [MultiStart(whole, engine, x, settings)]
    for tier in tiers:
        own = tier.ordinary_engine(whole)
        if tier.exact:
            own = own.on(softened(own, x[tier.items].to(own.problem.y.device).to(own.problem.y)))
        engine = shortened(own)
        if tier.careful:
            given = None if init is None else init[tier.items].to(own.problem.y.device)
            start = _starts(engine, given, settings)
        else:
            start = x.unflatten(0, (settings.starts, -1))[:, tier.items].flatten(0, 1)
        if tier.exact:
            solves.append(ExactSolve(own, engine, start, settings, tier.engine(whole)))
        else:
            solves.append(MultiStart(own, engine, start, settings))
    return tiers, solves


def _starts(engine: Engine, init: Tensor | None, settings: Settings) -> Tensor:
    """(starts * B, T, d), all items of the first start first."""
    if settings.method.direction is ExtendedSmoother:
        return engine.filter()[0]
    points = [] if init is None else [within_bounds(engine.problem, init.to(engine.problem.y))]
    points += starting_points(engine, settings.starts - len(points))
    return torch.cat(points) if len(points) > 1 else points[0]
