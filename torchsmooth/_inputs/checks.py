"""Check plain arguments. Each error names the argument, what was expected and what came."""

import math
import numbers
import operator
from collections.abc import Collection
from typing import Any

import numpy as np
from torch import Tensor

from .._runtime.small import is_finite


def check_finite(name: str, value: Tensor) -> None:
    if not is_finite(value):
        raise ValueError(f"{name}: expected finite values, got {preview(value)}")


def check_positive(name: str, value: Tensor) -> None:
    if value.ndim > 1 or not ((value > 0) & (value < math.inf)).all():
        raise ValueError(f"{name}: expected a positive number or vector, got {preview(value)}")


def check_count(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name}: expected an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name}: expected at least {least}, got {value}")
    return int(value)


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    for choice in choices:
        if isinstance(value, type(choice)) and value == choice:
            return
    raise ValueError(f"{name}: expected one of {', '.join(map(repr, choices))}, got {value!r}")


def preview(value: Tensor) -> str:
    if value.is_meta:
        return f"shape {tuple(value.shape)}"
    if value.numel() > 16:
        return f"shape {tuple(value.shape)}, starting {preview(value.flatten()[:6])}"
    return np.array2string(np.array(value.tolist()), precision=6, separator=", ").replace("\n", "")


def as_indices(name: str, value: Any) -> tuple[int, ...]:
    """A list of component indices, from any sequence of integers."""
    try:
        listed = value.tolist() if hasattr(value, "tolist") else list(value)
        if any(isinstance(i, bool) for i in listed):
            raise TypeError
        return tuple(map(operator.index, listed))
    except TypeError:
        raise TypeError(f"{name}: expected a list of component indices, got {value!r}") from None


def within(name: str, indices: tuple[int, ...], size: int) -> tuple[int, ...]:
    """The indices counted from the front, sorted, each once."""
    if any(not -size <= i < size for i in indices):
        raise ValueError(f"{name}: expected indices of the {size} components, got {indices}")
    return tuple(sorted({i % size for i in indices}))
