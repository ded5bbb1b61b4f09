"""Use a formula that is written in torch inside a kernel that is written in scalars."""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from .expression import Array, Expr, array, is_array
from .trace import Program, trace

Formula = Callable[..., Tensor | tuple[Tensor, ...]]
_LIMIT = 10**6


class _Unknown(NamedTuple):
    shape: tuple[int, ...]


def inline(formula: Formula, dtype: torch.dtype, *arguments: Array) -> Array:
    """`formula(*arguments)` on scalars and arrays of them; a list if it has several results.

    Any other argument must be hashable, and is passed as it is. The formula may not branch on
    values or read other tensors, so one trace for each set of shapes serves for ever.
    """
    scalars = [x for x in arguments if _is_traced(x)]
    signature = (_Unknown(array(x).shape) if _is_traced(x) else x for x in arguments)
    results = [x[()] for x in _program(formula, dtype, *signature)(*map(array, scalars))]
    return results if len(results) > 1 else results[0]


def _is_traced(argument: object) -> bool:
    return isinstance(argument, Expr | float) or is_array(argument)


@functools.lru_cache(maxsize=1024)
def _program(formula: Formula, dtype: torch.dtype, *signature: Hashable) -> Program:
    def of_unknowns(*tensors: Tensor) -> tuple[Tensor, ...]:
        given = iter(tensors)
        found = formula(*(next(given) if isinstance(x, _Unknown) else x for x in signature))
        return found if isinstance(found, tuple) else (found,)

    shapes = [x.shape for x in signature if isinstance(x, _Unknown)]
    return trace(of_unknowns, [torch.ones(x, dtype=dtype, device="cpu") for x in shapes], _LIMIT)
