"""Reverse-mode derivatives that leave torch's compiler and SymPy unimported.

The first use of `torch.func.vjp`'s pull-back, or of `torch.autograd.grad` with weights, imports
them, which takes longer than all the rest of a first solve.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .torch_internals import run_backward


def pull_back(
    outputs: Sequence[Tensor], weights: Sequence[Tensor], sources: Sequence[Tensor]
) -> tuple[Tensor, ...]:
    """The gradients of the weighted sum of the outputs; zeros where it does not depend on a source.

    The graph is kept, and in grad mode the gradients get one of their own.
    """
    pairs = [pair for pair in zip(outputs, weights, strict=True) if pair[0].requires_grad]
    found: Sequence[Tensor | None] = [None] * len(sources)
    if pairs:
        used, given = zip(*pairs, strict=True)
        found = run_backward(used, given, tuple(sources), torch.is_grad_enabled())
    return tuple(
        torch.zeros_like(x) if part is None else part
        for part, x in zip(found, sources, strict=True)
    )


def vjp(function: Callable[..., Any], *primals: Tensor, has_aux: bool = False) -> Any:
    """`torch.func.vjp`, for a function from tensors to a tensor or a tuple of them."""
    sources: list[Tensor] = []
    outputs: list[Tensor] = []

    def watched(*arguments: Tensor) -> Any:
        result = function(*arguments)
        value = result[0] if has_aux else result
        sources.extend(arguments)
        outputs.extend(_several(value))
        return result

    value, _, *auxiliary = torch.func.vjp(watched, *primals, has_aux=has_aux)
    return value, lambda weights: pull_back(outputs, _several(weights), sources), *auxiliary


def _several(value: Tensor | Sequence[Tensor]) -> Sequence[Tensor]:
    return (value,) if isinstance(value, Tensor) else value
