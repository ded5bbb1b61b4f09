"""Hold traced code to the torch code that it came from, away from the point of the trace."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._kernels.lowering.expression import LoweringError, array
from .._kernels.lowering.trace import Program, trace

_AWAY = 0.97  # times each number: near enough to stay in a function's domain and a table's range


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
    found = [output.astype(float) for output in outputs]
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
    found: Sequence[np.ndarray],
    evaluate: Callable[[torch.dtype], Sequence[Tensor]],
    dtype: torch.dtype,
) -> bool:
    """Whether `found` is what `evaluate(dtype)` gives, to the rounding of that dtype.

    Only finite entries count, since torch spreads a NaN through zeros that a trace knows to be
    structural. Where float32 disagrees it may have lost the digits itself, so float64 decides.
    """
    eps = torch.finfo(dtype).eps
    actual = np.concatenate([part.ravel() for part in found])
    for working in dict.fromkeys([dtype, torch.float64]):
        wanted = np.concatenate([x.numpy(force=True).ravel() for x in evaluate(working)])
        finite = np.isfinite(wanted)
        size = np.abs(wanted[finite])
        # The second share is for entries that are a difference of larger numbers.
        allowed = eps**0.6 * size + max(4 * eps, 1e-12) * size.max(initial=0)
        if (np.abs(actual[finite] - wanted[finite]) <= allowed).all():
            return True
    return False
