"""Work on tensors of a few numbers, where each torch operation costs far more than its arithmetic.

Reading such a tensor once is cheaper than a chain of operations, on a CPU and on a device alike.
"""

import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

_Found = TypeVar("_Found")
_SMALL = 256  # entries
_MOST_REMEMBERED = 1024
_remembered: dict[Hashable, Any] = {}


def is_small(tensor: Tensor) -> bool:
    return tensor.numel() <= _SMALL and not tensor.is_meta


def numbers(tensor: Tensor) -> list[float]:
    """Its entries in a flat list."""
    entries = tensor.tolist()
    if not (axes := tensor.ndim):
        return [entries]  # type: ignore[list-item]
    while axes := axes - 1:
        entries = entries[0] if len(entries) == 1 else [*itertools.chain(*entries)]
    return entries


def is_finite(tensor: Tensor) -> bool:
    """Whether all its entries are."""
    if is_small(tensor):
        return all(map(math.isfinite, numbers(tensor)))
    return bool(tensor.isfinite().all())


def has_infinity(tensor: Tensor) -> bool:
    """Whether any of its entries is infinite."""
    return any(map(math.isinf, numbers(tensor))) if is_small(tensor) else bool(tensor.isinf().any())


def is_true(tensor: Tensor) -> bool:
    """Whether all its entries are."""
    return all(numbers(tensor)) if is_small(tensor) else bool(tensor.all())


def is_zero(tensor: Tensor) -> bool:
    """Whether all its entries are."""
    return not (any(numbers(tensor)) if is_small(tensor) else tensor.any())


def gram(matrix: Tensor) -> Tensor:
    """`matrix @ matrix.mT`, for matrices (..., n, k) without a gradient."""
    if not (matrix.is_cpu and is_small(matrix)):
        return matrix @ matrix.mT
    array = matrix.numpy()
    with np.errstate(all="ignore"):
        return torch.from_numpy(array @ array.swapaxes(-1, -2))


def by_value(function: Callable[..., _Found], tensor: Tensor, *options: Hashable) -> _Found:
    """`function(tensor.detach(), *options)`, remembered if the tensor is small.

    Most calls bring the prior and the noises of the call before. The result is read-only, and may
    not be a view of the tensor.
    """
    if not is_small(tensor) or torch.is_inference_mode_enabled():
        return function(tensor.detach(), *options)
    # Memory that one stream has filled is not yet ready for another.
    place = torch.cuda.current_stream(tensor.device) if tensor.is_cuda else tensor.device
    key = function, options, tensor.dtype, tensor.shape, place, *numbers(tensor)
    if (found := _remembered.get(key, _remembered)) is _remembered:
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        found = _remembered[key] = function(tensor.detach(), *options)
    return found
