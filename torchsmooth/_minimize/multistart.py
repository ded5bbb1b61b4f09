"""Run all starts of a batch as one larger batch, and keep the best of each item."""

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._engines.engine import Engine
from .._engines.known_states import GuardedEvaluator, needs_derivative
from .._engines.point import Items, Point
from .._engines.rounded import rounded_engine
from . import drowning, flat, negligible
from .classical import Classical, LinearModel
from .coarse_barriers import with_coarse_barriers
from .ending import Ending, Gauge, ending_of, status_of
from .forecast import add_forecast
from .history import Log, Progress
from .limits import with_first_stage, with_infeasible, within_bounds
from .methods import Method
from .runner import Runner
from .status import Status


class Settings(NamedTuple):
    """The options of `smooth` with these names, and the dtype that the answer must fit."""

    method: Method
    starts: int
    max_iterations: int
    tolerance: float | None
    dtype: torch.dtype


class Minimum(NamedTuple):
    """What was found for the B items of one engine, in that engine's dtype."""

    point: Point
    cost: Tensor
    ending: Ending
    iterations: Tensor
    linear_model: LinearModel | None  # of a method that does not find the MAP
    kink_settings: Tensor | None  # (B, 2) for `rounded_engine`, if any item's kinks were rounded
    limit_numbers: Tensor | None = None  # those of the last stage


class MultiStart:
    """A solve that its caller runs to the end, or advances one iteration at a time.

    Args:
        whole: the engine of the problem.
        shortened: `whole` without a long forecast, on which the loop runs.
        x: (starts * B, T, d), all items of the first start first.

    Attributes:
        progress: of each item's best start, after the last call of `advance`.
    """

    progress: Progress

    def __init__(self, whole: Engine, shortened: Engine, x: Tensor, settings: Settings) -> None:
        self._whole, self._shortened, self._settings = whole, shortened, settings
        engine, tolerance = shortened, settings.tolerance
        if settings.starts > 1:
            items = torch.arange(len(engine.problem.y), device=x.device).repeat(settings.starts)
            engine = engine.on(engine.problem.select(items))
        if tolerance is None:
            tolerance = 1e-10 if settings.dtype == torch.float64 else 1e-5
        limits = tolerance, settings.max_iterations, settings.dtype
        method = settings.method
        if engine.problem.terms.limits and len(x):
            x = within_bounds(engine.problem, x) * engine.problem.live.unsqueeze(-1)
            engine, method = with_first_stage(engine, x), method._replace(keeps_limits=True)
        self._start = x[: len(whole.problem.y)].clone() if whole.problem.flat else None
        self._runner = Runner(engine, x, method, *limits)
        self._number, self._is_plain = 0, False

    def run(self) -> Log:
        """Do all iterations, of a solve with one start."""
        self._is_plain = self._runner.run()
        return self._runner.log()

    def advance(self) -> bool:
        """Do one iteration, unless every item has stopped."""
        goes_on = not self._number or self._runner.is_running()
        self._number += 1
        self._runner.run(min(self._number, self._settings.max_iterations))
        progress = self._runner.log().after(self._number)
        if self._settings.starts > 1:
            best = self._best()
            progress = Progress(*(part[best] for part in progress))
            progress = progress._replace(status=self._while_running(progress.status))
        self.progress = progress
        return goes_on and self._settings.max_iterations > 0

    def snapshot(self) -> tuple[Tensor, Tensor]:
        """The states (B, T, d) and the status (B,) of now, for a callback."""
        iterate, best = self._runner.iterate, self._best()
        status = status_of(iterate, self._settings.dtype)[best]
        return iterate.point.x[best], self._while_running(status)

    def finish(self) -> Minimum:
        """Put back what was left out of the iteration: negligible variances, and the forecast."""
        iterate, best, engine = self._runner.iterate, self._best(), self._shortened
        point, cost, iterations = iterate.point, iterate.cost, iterate.iterations
        ending = ending_of(
            iterate, self._settings.dtype, self._settings.method.direction.finds_map, self._is_plain
        )
        if self._settings.starts > 1:
            point, cost, iterations = point.select(best), cost[best], iterations[best]
            ending = Ending(*(part[best] for part in ending))
        if (numbers := iterate.engine.problem.limit_numbers) is not None:
            ending, numbers = with_infeasible(ending, iterate, best), numbers[best].contiguous()
            engine = engine.on(engine.problem.replace(limit_numbers=numbers))
        settings = self._runner.kink_settings
        settings = None if settings is None else settings[best]
        if settings is not None:
            true = rounded_engine(iterate.engine, iterate.cost.new_zeros(len(iterate.cost), 2))
            cost = true.measure(iterate.point, iterate.cost.isfinite()).cost[best]
        if not self._is_plain and iterate.hardened.any():
            wanted = iterate.hardened[best] & (ending.status == Status.CONVERGED)
            own = engine if settings is None else rounded_engine(engine, settings)
            point, cost, restored = negligible.restore(own, point, cost, wanted)
            ending = ending.failing(Status.PRECISION, Gauge.RESTORING, restored)
        if numbers is not None:
            added = engine.inspect.ask("cost", engine.problem.terms.limit_terms, x=point.x)
            cost = cost - added["loss"].sum(1)
            ending, engine = with_coarse_barriers(ending, engine, point, cost), self._shortened
        if isinstance(engine.evaluate, GuardedEvaluator):
            lacking = needs_derivative(engine, point.x)
            ending = ending.not_finite(lacking, Gauge.DERIVATIVE, cost * math.nan)
        ending = self._with_drowned(point, ending) if len(cost) else ending
        if self._start is not None and len(cost):
            ending = flat.with_undetermined(engine, point, ending, self._start)
        if engine is not self._whole:
            point = point._replace(x=add_forecast(self._whole, point.x, engine.problem.lengths))
            reach = point.x.abs().amax((1, 2))
            ending = ending.not_finite(~reach.isfinite(), Gauge.FORECAST, reach)
        linear_model = None
        if len(cost) and not self._settings.method.direction.finds_map:
            linear_model = cast("Classical", self._runner.loop.direction).linear_model
        return Minimum(
            point, cost, ending, iterations.contiguous(), linear_model, settings, numbers
        )

    def _with_drowned(self, point: Point, ending: Ending) -> Ending:
        return drowning.with_drowned(self._shortened, point, ending)

    def _while_running(self, status: Tensor) -> Tensor:
        """An item runs for as long as any of its starts does."""
        running = self._runner.iterate.status == Status.RUNNING
        running = running.view(self._settings.starts, len(status)).any(0)
        return status.masked_fill(running, Status.RUNNING)

    def _best(self) -> Items:
        """The start of lowest cost. A converged one wins a tie, and always under constraints."""
        iterate, starts = self._runner.iterate, self._settings.starts
        if starts == 1:
            return slice(None)
        converged = iterate.status == Status.CONVERGED
        tie = 16 * iterate.rounding.clamp_min(iterate.tolerance).nan_to_num(0.0)
        score = iterate.cost - converged * tie
        score = score.masked_fill(iterate.status == Status.NON_FINITE, math.inf).view(starts, -1)
        problem = iterate.engine.problem
        if problem.constrained or problem.terms.limits:
            converged = converged.view(starts, -1)
            bound = problem.constrained_items.view(starts, -1) | bool(problem.terms.limits)
            score = score.masked_fill(bound & ~converged & converged.any(0), math.inf)
        count = score.shape[1]
        return score.argmin(0) * count + torch.arange(count, device=score.device)
