"""Hold traced code to the torch code that it came from, away from the point of the trace."""

from collections.abc import Callable, Sequence
from math import isfinite

import torch
from torch import Tensor

from .._runtime.small import numbers
from .._runtime.torch_internals import is_symbolic_zero
from .expression import LoweringError, array
from .trace import Program, trace

_AWAY = 0.97  # times each number: near enough to stay in a function's domain and a table's range
_REFEREE = torch.double  # in which torch itself is run again, where it may have lost digits


class Mismatch(LoweringError):
    """Traced code gives other numbers than the function does."""


def checked_trace(
    function: Callable[..., Sequence[Tensor]],
    examples: Sequence[Tensor],
    limit: int,
    constants: Sequence[Tensor],
) -> Program:
    """`trace`, at other arguments than `examples`, where it must then agree with `function`."""
    program = trace_away(function, examples, limit, constants)
    outputs = program(*(array(x.tolist()).reshape(x.shape) for x in examples))
    found = [torch.tensor(x.tolist(), dtype=_REFEREE, device="cpu") for x in outputs]
    with torch.no_grad():
        if not agrees(found, lambda d: function(*(x.to(d) for x in examples)), examples[0].dtype):
            raise Mismatch("its traced code gave other numbers than the function")
    return program


def trace_away(
    function: Callable[..., Sequence[Tensor]],
    examples: Sequence[Tensor],
    limit: int,
    constants: Sequence[Tensor],
) -> Program:
    """`trace`, with all `examples` but the last moved, so that a check there can expose it."""
    *rows, captured = examples  # whose values the function may read as Python numbers
    return trace(function, [*(x * _AWAY for x in rows), captured], limit, constants)


def agrees(
    found: Sequence[Tensor],
    evaluate: Callable[[torch.dtype], Sequence[Tensor]],
    dtype: torch.dtype,
) -> bool:
    """Whether `found` is what `evaluate(dtype)` gives, to the rounding of that dtype.

    Only finite entries count, since torch spreads a NaN through zeros that a trace knows to be
    structural. Where float32 disagrees it may have lost the digits itself, so float64 decides.
    """
    eps = torch.finfo(dtype).eps
    actual = _numbers(found)
    for working in dict.fromkeys([dtype, _REFEREE]):
        pairs = [x for x in zip(actual, _numbers(evaluate(working)), strict=True) if isfinite(x[1])]
        # This share is for entries that are a difference of larger numbers.
        least = max(4 * eps, 1e-12) * max((abs(wanted) for _, wanted in pairs), default=0.0)
        if all(abs(got - wanted) <= eps**0.6 * abs(wanted) + least for got, wanted in pairs):
            return True
    return False


def _numbers(parts: Sequence[Tensor]) -> list[float]:
    """A row's few numbers are compared fastest as they are, and this runs on every call."""
    return [number for part in parts for number in numbers(_stored(part))]


def _stored(tensor: Tensor) -> Tensor:
    return tensor.clone() if is_symbolic_zero(tensor) else tensor
