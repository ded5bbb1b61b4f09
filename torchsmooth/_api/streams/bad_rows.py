"""Go on without the rows that break a stream's solve: see `Stepped.is_broken`.

A dropped row keeps its place in time, with its measurements missing. If its inputs are at fault,
those of the row before stand in for them.
"""

import bisect
import dataclasses

import torch
from torch import Tensor

from ..._runtime.small import has_infinity, is_zero
from .state import Arrival, Streams, rows_from
from .step import Kept, Setup, Stepped, step


def step_past_bad_rows(
    setup: Setup, streams: Streams, arrival: Arrival, kept: Kept | None
) -> tuple[Stepped, Tensor | None]:
    """`step`, and the new rows (B, n) that were dropped for it; None if there are none.

    A stream that no such row accounts for is left broken.
    """
    dropped = None
    if has_infinity(arrival.y):
        dropped = arrival.y.isinf().any(2)
        arrival = _without_measurements(arrival, dropped)
    stepped = step(setup, streams, arrival, kept)
    if is_zero(stepped.solution.status) or not (suspects := stepped.is_broken).any():
        return stepped, dropped

    # The last solution may only have been a bad start. Each try reads the model anew.
    cold = streams._replace(is_warm=streams.is_warm & ~suspects)
    quiet = setup._replace(
        options=dataclasses.replace(setup.options, callback=None, progress=False)
    )
    with torch.no_grad():
        unmeasured, held = _find_bad_rows(quiet, cold, arrival, suspects)
    arrival = _with_inputs_held(streams, _without_measurements(arrival, unmeasured), held)
    dropped = unmeasured if dropped is None else dropped | unmeasured
    dropped = dropped | held
    return step(setup, cold, arrival, None), dropped if dropped.any() else None


def _find_bad_rows(
    setup: Setup, streams: Streams, arrival: Arrival, suspects: Tensor
) -> tuple[Tensor, Tensor]:
    """The rows (B, n) of the suspects (B, 1) whose measurements, and whose inputs, have to go.

    Each is the first row with which its stream breaks, so chunks lose what single rows would.
    """
    count = arrival.y.shape[1]
    unmeasured = torch.zeros_like(arrival.y[..., 0], dtype=torch.bool)
    held = unmeasured.clone()

    def broken_by(row: int) -> Tensor:
        rows = _with_inputs_held(streams, _without_measurements(arrival, unmeasured), held)
        return (suspects & step(setup, streams, rows.first(row + 1), None).is_broken)[:, 0]

    row = 0
    while row < count and broken_by(count - 1).any():
        row = bisect.bisect(range(count - 1), False, row, key=lambda k: bool(broken_by(k).any()))
        unmeasured[:, row] = broken_by(row)
        held[:, row] = broken_by(row)
        hopeless = broken_by(row).unsqueeze(1) if held[:, row].any() else held[:, row, None]
        suspects, row = suspects & ~hopeless, row + 1
        unmeasured, held = unmeasured & ~hopeless, held & ~hopeless
    return unmeasured, held


def _without_measurements(arrival: Arrival, rows: Tensor) -> Arrival:
    return arrival._replace(y=arrival.y.masked_fill(rows.unsqueeze(2), torch.nan))


def _with_inputs_held(streams: Streams, arrival: Arrival, rows: Tensor) -> Arrival:
    """The `rows` (B, n) get the inputs of the last other row, or zero for any not finite."""
    if not rows.any():
        return arrival
    inputs, places = arrival.inputs, torch.arange(1, rows.shape[1] + 1, device=rows.device)
    before = torch.zeros_like(inputs[:, :1])
    if streams.inputs.shape[1]:
        before = rows_from(streams.inputs, streams.lengths - 1, 1).to(inputs.dtype)
    sources = places.masked_fill(rows, 0).cummax(1)[0].unsqueeze(2).expand_as(inputs)
    earlier = torch.cat([before, inputs], 1).detach().gather(1, sources).nan_to_num(0.0, 0.0, 0.0)
    return arrival._replace(inputs=torch.where(rows.unsqueeze(2), earlier, inputs))
