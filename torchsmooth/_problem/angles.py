"""Residuals of angles."""

import math
import operator
from typing import Any

import torch
from torch import Tensor


def wrap(residual: Tensor, angles: tuple[int, ...]) -> Tensor:
    """Move the listed components of `residual` (..., n) into (-pi, pi] by whole turns."""
    if not angles:
        return residual
    turns = torch.ceil(residual.detach() * (0.5 / math.pi) - 0.5)
    periods = [2 * math.pi * (i in angles) for i in range(residual.shape[-1])]
    return residual - turns * torch.tensor(periods, dtype=residual.dtype, device=residual.device)


def as_indices(name: str, angles: Any) -> tuple[int, ...]:
    try:
        listed = angles.tolist() if hasattr(angles, "tolist") else list(angles)
        if any(isinstance(i, bool) for i in listed):
            raise TypeError
        return tuple(map(operator.index, listed))
    except TypeError:
        raise TypeError(f"{name}: expected a list of component indices, got {angles!r}") from None


def within(name: str, angles: tuple[int, ...], size: int) -> tuple[int, ...]:
    """The indices counted from the front."""
    if any(not -size <= i < size for i in angles):
        raise ValueError(f"{name}: expected indices of the {size} components, got {angles}")
    return tuple(sorted({i % size for i in angles}))
