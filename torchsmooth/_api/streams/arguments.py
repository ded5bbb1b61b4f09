"""Check the arguments of `update` and `reset` against the streams that there are."""

import torch
from torch import Tensor

from ..._inputs.arrays import Data
from ..._inputs.batch import flatten_batch, read_batch
from .state import Arrival, Streams

_ANEW = "Call reset() to begin streams of another kind."


def read_arrival(
    y: Data, inputs: Data | None, home: torch.device, streams: Streams | None
) -> tuple[Arrival, Streams]:
    """The new rows, and the streams on their device; empty ones if there were none."""
    if streams is not None and _is_as_before(y, inputs, streams):
        count, steps = streams.y.shape[0], y.shape[-2]
        rows = y.reshape(count, steps, y.shape[-1])
        return Arrival(
            rows, rows[..., :0] if inputs is None else inputs.reshape(count, steps, -1)
        ), streams
    batch = read_batch(y, inputs, None, home)
    rows, given = batch.y, batch.given_inputs
    if streams is not None and rows.dtype != streams.y.dtype:
        if isinstance(y, Tensor) and y.is_floating_point():
            raise TypeError(
                f"y: expected {streams.y.dtype} as before, got {rows.dtype}. Convert y, or the "
                "smoother with its to()."
            )
        rows = rows.to(streams.y.dtype)  # plain numbers have no dtype to insist on
    if given is None:
        given = rows[..., :0].detach()
    else:
        assert batch.inputs is not None
        has_more_digits = given.dtype != rows.dtype and given.element_size() >= 4
        if has_more_digits and rows.device.type != "mps":
            given = given.to(rows.device, torch.float64)
        else:
            given = batch.inputs.to(rows.dtype)
        given = given.expand(rows.shape[0], -1, -1)
    arrival = Arrival(rows, given)
    if streams is None:
        return arrival, Streams.empty(batch.shape, arrival)
    _check_like_before(arrival, batch.shape, streams)
    if streams.y.device != rows.device:
        streams = streams.to(rows.device, rows.dtype)
    return arrival, streams


def _is_as_before(y: Data, inputs: Data | None, streams: Streams) -> bool:
    """The usual case, which needs no conversion: plain tensors like the last, without gradients."""

    def is_like(given: Data, before: Tensor) -> bool:
        return (
            type(given) is Tensor
            and not (given.requires_grad or given.is_nested)
            and (given.dtype, given.device, given.layout) == kind
            and given.shape == (*streams.shape, *y.shape[-2:-1], before.shape[2])
            and given.ndim > len(streams.shape) + 1
            and given.numel() > 0
        )

    kind = streams.y.dtype, streams.y.device, torch.strided
    if streams.y.element_size() < 4 or not is_like(y, streams.y):
        return False
    return not streams.inputs.shape[2] if inputs is None else is_like(inputs, streams.inputs)


def _check_like_before(arrival: Arrival, shape: tuple[int, ...], streams: Streams) -> None:
    columns = streams.y.shape[2]
    if shape != streams.shape or arrival.y.shape[2] != columns:
        wanted = ", ".join(map(str, (*streams.shape, "n", columns)))
        raise ValueError(
            f"y: expected shape ({wanted}) as before, got {(*shape, *arrival.y.shape[1:])}. One "
            f"row needs a time axis too, as in y[..., k:k+1, :]. {_ANEW}"
        )
    before, now = streams.inputs.shape[2], arrival.inputs.shape[2]
    if before != now:
        wanted, got = (f"shape (..., n, {p})" if p else "None" for p in (before, now))
        raise ValueError(f"inputs: expected {wanted} as before, got {got}. {_ANEW}")


def read_mask(mask: Data, streams: Streams | None) -> Tensor:
    """(B, 1), from booleans that broadcast to the batch axes. Without streams any shape will do."""
    expected = "mask: expected booleans, true for each stream to start anew"
    try:
        values = mask if isinstance(mask, Tensor) else torch.tensor(mask)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{expected}, got {type(mask).__name__}") from None
    if values.dtype != torch.bool:
        raise TypeError(f"{expected}, got {values.dtype}")
    if streams is None:
        return values.reshape(-1, 1)
    flat = flatten_batch("mask", values, streams.shape, 0).to(streams.y.device)
    return flat.expand(len(streams.y)).unsqueeze(1)
