"""The arguments that the plots share: the axes, the item and the components."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..._inputs.checks import as_indices, within

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AxesArgument = Any  # None, one `Axes`, or any nesting of them
Index = Any  # an integer or one for each batch axis, also as an array


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise ImportError("Plots need matplotlib: run `pip install matplotlib`.") from error


def get_axes(
    ax: AxesArgument, counts: tuple[int, ...], grid: tuple[int, int], inches: tuple[float, float]
) -> tuple[AxesArgument, list[Axes]]:
    """What to return, and the same as a flat list: the user's axes, or those of a new figure."""
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        figure, ax = pyplot.subplots(*grid, sharex=True, figsize=inches, layout="constrained")
        figure.align_ylabels()
        for axis in figure.axes:
            axis.grid(alpha=0.25)
            axis.tick_params(labelbottom=grid[1] > 1 or axis is figure.axes[-1])
    axes = list(np.array(ax, dtype=object).flat)
    if odd := [axis for axis in axes if not isinstance(axis, Axes)]:
        raise TypeError(f"ax: expected matplotlib axes, got {type(odd[0]).__name__}")
    if len(axes) not in counts:
        wanted = " or ".join(map(str, sorted(set(counts))))
        raise ValueError(f"ax: expected {wanted} axes, got {len(axes)}")
    return ax, axes


def read_item(item: Index | None, shape: torch.Size) -> int:
    """The place in the flattened batch."""
    wanted = f"item: expected one index for each axis of the batch shape {tuple(shape)}"
    indices = [0] * len(shape) if item is None else item
    indices = indices.tolist() if hasattr(indices, "tolist") else indices
    indices = indices if isinstance(indices, list | tuple) else [indices]
    if any(isinstance(i, bool) or not isinstance(i, numbers.Integral) for i in indices):
        raise TypeError(f"{wanted}, got {item!r}")
    pairs = list(zip(indices, shape, strict=False))
    if len(indices) != len(shape) or any(not -size <= i < size for i, size in pairs):
        raise ValueError(f"{wanted}, got {item!r}" if shape.numel() else f"{wanted}, got no items")
    return int(np.arange(shape.numel()).reshape(shape)[tuple(indices)])


def read_components(name: str, value: Sequence[int], size: int) -> list[int]:
    indices = as_indices(name, value)
    if not within(name, indices, size):
        raise ValueError(f"{name}: expected at least one component, got {value!r}")
    return [i % size for i in indices]


def as_numbers(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()
