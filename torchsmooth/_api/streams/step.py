"""One try at an update: add the new rows, fold the old ones, and solve the window.

It makes new streams and changes none, so whoever calls it may try again or give up.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._cost.problem import Problem
from ..._cost.rows import live_rows
from ..._engines.engine import Engine
from ..._engines.fold import fold
from ..._minimize.methods import method_for
from ..._minimize.multistart import Settings
from ..._minimize.solve import solve
from ..._minimize.status import Status, has_estimate
from ..._model.model import StateSpaceModel
from ..._results.shifted import RowShift
from ..._results.solution import Solution, make_solution
from ..._runtime.small import is_true, is_zero
from ..options import Options
from ..smooth import observer
from .priors import prior_fields
from .reading import Reading
from .starts import next_states, start_of
from .state import Arrival, Streams, appended, rows_from

MOST_HELD = 100  # rows that wait beyond the lag for their data to settle a flat prior


class Setup(NamedTuple):
    """The arguments of `OnlineSmoother`."""

    model: StateSpaceModel
    lag: int
    options: Options


class Stepped(NamedTuple):
    streams: Streams  # after the update
    solution: Solution  # of their windows
    lengths: Tensor  # (B, 1): the newest rows of each window, which the result shows
    shift: RowShift | None  # from the windows' rows to the result's, if they differ
    is_widened: Tensor | None  # (B, 1): the streams whose flat prior has just become a wide one
    reading: Reading

    @property
    def is_broken(self) -> Tensor:
        """(B, 1): the streams whose solve was not finite."""
        return (self.solution.status == Status.NON_FINITE).reshape(-1, 1)


def step(setup: Setup, streams: Streams, arrival: Arrival, reading: Reading | None) -> Stepped:
    """`reading` is that of an earlier step, which is used if it still serves."""
    lag, count, steps = setup.lag, arrival.y.shape[1], streams.y.shape[1]
    ends = None if streams.is_even else streams.lengths
    rows = (
        appended(streams.y, arrival.y, ends, torch.nan),
        appended(streams.inputs, arrival.inputs, ends, 0),
    )
    lengths = streams.lengths + count
    reading, engine = _engine_for(setup, streams, rows, lengths, reading)
    model = reading.route.engine.problem

    with torch.no_grad():
        x = _extended(engine, streams, count, ends)
        mean, root = engine.problem.prior_mean.detach(), engine.problem.prior_root
        leaving, most, is_widened = (streams.lengths - lag).clamp_min(0), max(steps - lag, 0), None
        is_even, shown = ends is None, lengths - leaving
        if most and len(x):
            folded = fold(engine, x, leaving, most)
            if folded.is_widened is not None:  # rather than lose digits, wait for more data
                waits = folded.is_widened & (leaving <= MOST_HELD)
                leaving, is_widened = leaving.masked_fill(waits, 0), folded.is_widened & ~waits
                is_even = False
            if is_even:
                mean, root = folded.mean, folded.root
            else:
                moves = (leaving > 0).unsqueeze(2)
                mean = torch.where(moves, folded.mean, mean)
                root = torch.where(moves.unsqueeze(3), folded.root, root)

    cut = _Cut(most if is_even else leaving, lengths - leaving)
    departed = streams.departed + leaving
    if most:
        engine = engine.on(cut.problem(engine.problem, prior_fields(model, mean, root, departed)))
    shift = None if is_even else RowShift.to_the_end(cut.lengths, shown, streams.shape)
    route = reading.route._replace(engine=engine)
    options, dtype = setup.options, arrival.y.dtype
    limits = options.starts, options.max_iterations, options.tolerance
    settings = Settings(method_for(options.method, engine.problem), *limits, dtype)
    with torch.no_grad(), observer(options) as callback:
        start = start_of(engine, cut.rows(x, 0), streams.is_warm, count, options.starts)
        first = start.clone() if engine.problem.flat else None
        if callback is not None and shift is not None:
            callback = shift.for_records(callback)
        outcome = solve(engine, start, settings, streams.shape, callback)
    solution = make_solution(route, outcome, streams.shape, dtype, options.method)

    x, status = outcome.x, outcome.ending.status.unsqueeze(1)
    if first is not None:  # a direction that is still open may have run off to anywhere
        x = torch.where((status == Status.UNDETERMINED).unsqueeze(2), first, x)
    is_warm = streams.is_warm
    if not (is_zero(status) and is_true(is_warm)):
        is_warm = has_estimate(status)
    y, inputs = cut.rows(rows[0].detach(), torch.nan), cut.rows(rows[1].detach(), 0)
    after = Streams(streams.shape, y, inputs, x, cut.lengths, departed, is_warm, mean, root)
    return Stepped(after, solution, shown, shift, is_widened, reading)


def _engine_for(
    setup: Setup,
    streams: Streams,
    rows: tuple[Tensor, Tensor],
    lengths: Tensor,
    reading: Reading | None,
) -> tuple[Reading, Engine]:
    """The engine for the old and the new `rows` together, with each stream's own prior."""
    needs_prior = not is_true(streams.departed)
    if reading is not None and reading.serves(setup.model, rows, needs_prior):
        data = reading.with_rows(rows, lengths)
    else:
        reading = Reading(setup.model, setup.options, streams.shape, rows, lengths, needs_prior)
        data = {}
    engine = reading.route.engine
    size, before = engine.problem.prior_mean.shape[2], streams.x.shape[2]
    if streams.y.shape[1] and size != before:
        raise ValueError(
            f"model: expected states of size {before}, as the streams have, got {size}. "
            "Call reset() to begin anew."
        )
    prior = prior_fields(engine.problem, streams.prior_mean, streams.prior_root, streams.departed)
    return reading, engine.on(engine.problem.replace(**data, **prior))


def _extended(engine: Engine, streams: Streams, count: int, ends: Tensor | None) -> Tensor:
    """The last solution, with the prediction of the first new row in all `count` of them."""
    problem, steps = engine.problem, streams.x.shape[1]
    if not steps:
        return problem.prior_mean.expand(-1, count, -1)
    x, inputs = streams.x, problem.inputs
    x = x if x.dtype is problem.y.dtype else x.to(problem.y.dtype)
    if ends is None:
        last, row = x[:, -1], inputs[:, min(steps, inputs.shape[1] - 1)]
    else:
        last = torch.where(ends > 0, rows_from(x, ends - 1, 1)[:, 0], problem.prior_mean[:, 0])
        row = rows_from(inputs.expand(len(x), -1, -1), ends, 1)[:, 0]
    new = next_states(engine, last, row).unsqueeze(1)
    return appended(x, new if count == 1 else new.expand(-1, count, -1), ends, 0)


class _Cut(NamedTuple):
    """Takes the window out of arrays that still hold the leaving rows."""

    leaving: Tensor | int  # (B, 1); a number if it is the same for all and no row is padding
    lengths: Tensor  # (B, 1), of the windows

    def rows(self, values: Tensor, fill: float) -> Tensor:
        """Of `values` (B, T, k), with `fill` in the padded rows."""
        if isinstance(self.leaving, int):
            return values[:, self.leaving :]
        live = live_rows(self.lengths[:, 0], int(self.lengths.max()))
        return torch.where(live.unsqueeze(2), rows_from(values, self.leaving, live.shape[1]), fill)

    def problem(self, whole: Problem, prior: dict[str, object]) -> Problem:
        if isinstance(self.leaving, int):
            by_row = ((name, x) for name, x in whole.tensors().items() if x.shape[1] > 1)
            arrays = {name: x[:, self.leaving :].contiguous() for name, x in by_row}
            return whole.replace(**arrays, lengths=self.lengths, **prior)
        y = self.rows(whole.y, torch.nan)
        items, rows = (torch.arange(size, device=y.device) for size in y.shape[:2])
        window = whole.window(items, self.leaving + torch.minimum(rows, self.lengths - 1))
        return window.replace(y=y, lengths=self.lengths, **prior)
