"""Decide whether a float32 problem has to be solved in float64.

Time stamps and map coordinates keep their meaning in the last digits, which rounding to the dtype
of y would lose. Whether that matters depends on what the model does with them, so it is tried.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .._runtime.warning import warn
from .batch import Batch

_ROWS = 12  # of each item, on which the functions are tried
_LARGE = 100.0  # a captured number below this is taken for a weight, not for an origin
_HARMLESS = 64 * torch.finfo(torch.float32).eps  # relative change of a function's output


def needs_float64(
    batch: Batch, of_state: Sequence[CapturedFunction], of_inputs: Sequence[CapturedFunction]
) -> bool:
    """`of_state` are the model's functions of (x) or (x, u), and `of_inputs` those of (u)."""
    y = batch.y
    if y.dtype != torch.float32 or not y.numel():
        return False
    rows = _rows_that_round(batch)
    if y.device.type == "mps":  # it has no float64
        if rows is not None and (rows - rows.float()).abs().max() > 1e-3:
            warn("inputs: float32 rounds them by over 0.001. Subtract an origin.", RuntimeWarning)
        return False
    with torch.no_grad():
        return _products_are_rounded(y) or any(
            _is_sensitive(function, [x[None] for x in function.example[:count]], rows)
            for count, functions in ((1, of_state), (0, of_inputs))
            for function in functions
        )


def rounds_inputs(batch: Batch) -> bool:
    """Whether float32 loses much of some input, for a function that cannot be tried this early."""
    if batch.y.dtype != torch.float32 or not batch.y.numel() or batch.y.device.type == "mps":
        return False
    rows = _rows_that_round(batch)
    return rows is not None and bool(((rows - rows.float()).abs() > _HARMLESS).any())


def _rows_that_round(batch: Batch) -> Tensor | None:
    """Some rows (B or 1, n, p) of the inputs as they were given, if float32 cannot hold them."""
    given, lengths = batch.given_inputs, batch.lengths
    if (
        given is None
        or not given.numel()
        or given.element_size() < 4
        or given.dtype == torch.float32
    ):
        return None
    given, lengths = given.detach().double(), lengths.to(given.device)
    last = (lengths if len(given) > 1 else lengths.amax(0, keepdim=True)) - 1
    steps = torch.arange(given.shape[1], device=given.device)
    error = (given - given.float()).abs().nan_to_num(0.0, 0.0) * (steps <= last).unsqueeze(-1)
    if not error.any():
        return None
    even = last * torch.arange(_ROWS, device=given.device) // (_ROWS - 1)
    chosen = torch.cat([even, error.amax(2).argmax(1, keepdim=True)], 1)
    return given.gather(1, chosen.unsqueeze(-1).expand(-1, -1, given.shape[2]))


def _is_sensitive(function: CapturedFunction, state: list[Tensor], rows: Tensor | None) -> bool:
    """Whether the function notices that its inputs or captured tensors are rounded to float32."""
    takes_inputs = len(function.example) > len(state)
    if rows is None or not takes_inputs:
        wide = (x for x in function.captured if x.dtype == torch.float64 and x.numel())
        if not any(x.to_dense().abs().max() > _LARGE for x in wide):
            return False
        rows = function.example[-1][None, None]  # the state, if it takes nothing else
    leading = [x.double() for x in state] * takes_inputs
    flat = rows.flatten(0, 1).to(function.output.device, torch.float64)
    rounded = function.replacing(x.float() for x in function.captured)
    try:
        precise, rough = function(*leading, flat), rounded(*leading, flat.float().double())
    except (
        RuntimeError,
        IndexError,
    ):  # it cannot run in float64, or not on rows that it never gets
        return False
    precise, rough = (x.reshape(*rows.shape[:2], -1) for x in (precise, rough))
    scale = precise.abs().nan_to_num(0.0, 0.0).amax(1, keepdim=True)
    return bool((precise.isfinite() & ~((precise - rough).abs() <= _HARMLESS * scale)).any())


def _products_are_rounded(like: Tensor) -> bool:
    """Whether something that no switch of torch's reaches rounds float32 matrix products."""
    matrix = like.new_full((16, 16), 1 + 2.0**-15)
    return bool((matrix @ matrix)[0, 0] == 16)
