"""One try at an update: add the new rows, fold the old ones, and solve the window.

It makes new streams and changes none, so whoever calls it may try again or give up.
"""

import contextlib
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._engines.engine import Engine
from ..._engines.fold import FoldedPrior, fold
from ..._engines.route import Route
from ..._minimize.methods import method_for
from ..._minimize.multistart import Settings
from ..._minimize.solve import Outcome, solve
from ..._minimize.status import Status, has_estimate
from ..._model.model import StateSpaceModel
from ..._results.shifted import RowShift
from ..._results.solution import Solution, make_solution
from ..._runtime.small import is_true, is_zero
from ..options import Options
from ..smooth import observer
from .cut import Cut
from .priors import prior_fields
from .reading import Reading
from .starts import extended, start_of
from .state import Arrival, Streams, appended

MOST_HELD = 100  # rows that wait beyond the lag for their data to settle a flat prior
_ALIGNED, _MOST_UNALIGNED = 0.1, 2000  # radians of deviation, and the rows that wait for that
_ABSURD = 2.0**53  # a cost in whose rounding error any ordinary row is lost
_FAIR_TRY = 20  # iterations


class Setup(NamedTuple):
    """The arguments of `OnlineSmoother`."""

    model: StateSpaceModel
    lag: int
    options: Options


class Kept(NamedTuple):
    """Work that the next step can spare itself. It is no part of the streams' state."""

    reading: Reading
    prior: dict[str, Any]  # `prior_fields`, for as long as no stream is reset
    departed: Tensor  # the very tensor that it was made for


class Stepped(NamedTuple):
    """What `step` found."""

    streams: Streams  # after the update
    solution: Solution  # of their windows
    lengths: Tensor  # (B, 1): the newest rows of each window, which the result shows
    shift: RowShift | None  # from the windows' rows to the result's, if they differ
    is_widened: Tensor | None  # (B, 1): the streams whose flat prior has just become a wide one
    kept: Kept | None

    @property
    def is_broken(self) -> Tensor:
        """(B, 1): the streams whose solve was not finite, or was stuck at an absurd cost.

        The second follows a number such as 1e30, and no later row would bring the stream back.
        """
        solution, status = self.solution, self.solution.status.flatten()
        costs = [group.cost.detach() for group in solution.groups]
        is_absurd = solution.join(costs, lambda: solution.x.new_zeros(len(status))) > _ABSURD
        is_stuck = (status == Status.STALLED) | (status == Status.PRECISION)
        is_stuck |= (status == Status.MAX_ITERATIONS) & (solution.iterations.flatten() >= _FAIR_TRY)
        return ((status == Status.NON_FINITE) | (is_stuck & is_absurd.to(status.device)))[:, None]


def step(setup: Setup, streams: Streams, arrival: Arrival, kept: Kept | None) -> Stepped:
    """`kept` is that of the step which made these streams, and is used if it still serves."""
    count, dtype, options = arrival.y.shape[1], arrival.y.dtype, setup.options
    cut = wanted = Cut.of(streams, setup.lag, count)
    ends = None if cut.is_even else streams.lengths
    y = appended(streams.y, arrival.y, ends, torch.nan)
    inputs = appended(streams.inputs, arrival.inputs, ends, 0)
    reading, engine, prior = _read(setup, streams, (y, inputs), cut.joined, kept)
    is_tracked = torch.is_grad_enabled() and (kept is None or reading is not kept.reading)

    with torch.no_grad():
        x = extended(engine, streams.x, ends, count)
        cut, folded = _folded(engine, x, cut, streams.departed)
        departed, model = streams.departed + cut.leaving, reading.route.engine.problem
        if cut.most:
            with _tracking(is_tracked):
                prior = prior_fields(model, folded.mean, folded.root, departed)
                engine = engine.on(cut.problem(engine.problem, prior))
        shift = None
        if not cut.is_even:
            shift = RowShift.to_the_end(cut.lengths, wanted.lengths, streams.shape)
        start = start_of(engine, cut.rows(x, 0), streams.is_warm, count, options.starts)
        outcome, x = _solved(engine, start, options, dtype, streams.shape, shift)
        with _tracking(is_tracked):
            route = Route(engine, reading.route.plan)
            solution = make_solution(route, outcome, streams.shape, dtype, options.method)

    status, is_warm = outcome.ending.status, streams.is_warm
    if not (is_zero(status) and is_true(is_warm)):
        is_warm = has_estimate(status).unsqueeze(1)
    y, inputs = (part.detach() if part.requires_grad else part for part in (y, inputs))
    rows = cut.rows(y, torch.nan), cut.rows(inputs, 0), x
    after = Streams(streams.shape, *rows, cut.lengths, departed, is_warm, folded.mean, folded.root)
    kept = Kept(reading, prior, departed) if reading.can_be_kept else None
    return Stepped(after, solution, wanted.lengths, shift, folded.is_widened, kept)


def _tracking(is_tracked: bool) -> contextlib.AbstractContextManager[object]:
    return torch.enable_grad() if is_tracked else contextlib.nullcontext()


def _read(
    setup: Setup, streams: Streams, rows: tuple[Tensor, Tensor], lengths: Tensor, kept: Kept | None
) -> tuple[Reading, Engine, dict[str, Any]]:
    """The engine for the old and the new `rows` together, and its streams' `prior_fields`."""
    needs_prior, prior = not is_true(streams.departed), None
    if kept is not None and kept.reading.serves(setup.model, rows, needs_prior):
        reading, data = kept.reading, kept.reading.with_rows(rows, lengths)
        prior = kept.prior if kept.departed is streams.departed else None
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
    if prior is None:
        stored = streams.prior_mean, streams.prior_root, streams.departed
        prior = prior_fields(engine.problem, *stored)
    return reading, engine.on(engine.problem.replace(**data, **prior)), prior


def _folded(engine: Engine, x: Tensor, cut: Cut, departed: Tensor) -> tuple[Cut, FoldedPrior]:
    """The cut that can be made, and the prior of each window after it."""
    problem = engine.problem
    if not (cut.most and x.shape[0]):
        return cut, FoldedPrior(problem.prior_mean.detach(), problem.prior_root.detach(), None)
    mean, root, is_widened = fold(engine, x, cut.leaving, cut.most)
    if is_widened is not None:  # a few more rows usually settle it, with no loss of digits
        waits = is_widened & (cut.leaving <= MOST_HELD)
        cut, is_widened = cut.holding(waits), is_widened & ~waits
    if problem.space.rotations and not is_true(departed):
        # A row that leaves is linearised for good, which an unknown orientation does not allow.
        deviation = root[:, :, problem.space.is_turning].norm(dim=-1).amax(-1)
        waits = (deviation > _ALIGNED) & (departed == 0) & (cut.leaving <= _MOST_UNALIGNED)
        cut = cut.holding(waits) if waits.any() else cut
    if not cut.is_even:
        moves = (cut.leaving > 0).unsqueeze(2)
        mean = torch.where(moves, mean, problem.prior_mean)
        root = torch.where(moves.unsqueeze(3), root, problem.prior_root)
    return cut, FoldedPrior(mean, root, is_widened)


def _solved(
    engine: Engine,
    start: Tensor,
    options: Options,
    dtype: torch.dtype,
    shape: tuple[int, ...],
    shift: RowShift | None,
) -> tuple[Outcome, Tensor]:
    """The outcome, and the states (B, T, d) to go on from."""
    limits = options.starts, options.max_iterations, options.tolerance
    settings = Settings(method_for(options.method, engine.problem), *limits, dtype)
    first = start.clone() if engine.problem.flat else None
    with observer(options) as callback:
        if callback is not None and shift is not None:
            callback = shift.for_records(callback)
        outcome = solve(engine, start, settings, shape, callback)
    if first is None:
        return outcome, outcome.x
    is_open = outcome.ending.status == Status.UNDETERMINED  # it may have run off to anywhere
    return outcome, torch.where(is_open[:, None, None], first, outcome.x)
