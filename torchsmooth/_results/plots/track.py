"""One item of a result as arrays to draw."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._inputs.arrays import Data, as_tensor
from ..._inputs.batch import flatten_batch
from ..._minimize.status import Status, has_estimate
from ..solution import Solution
from .arguments import as_numbers


class Track(NamedTuple):
    """The n states, or outputs, of one trajectory, without its padding."""

    mean: np.ndarray  # (T, n)
    low: np.ndarray | None  # (T, n): the edges of the bands
    high: np.ndarray | None
    cov: np.ndarray | None  # (T, n, n), of states
    truth: np.ndarray | None  # (T, n); NaN where unknown
    times: np.ndarray  # (T,)
    names: Sequence[str]
    sigmas: float
    used: int  # the rows up to the last measurement; the rest are a forecast
    measured: Sequence[tuple[int, np.ndarray]] = ()  # a component, and a column (T,) of y for it


def read_track(
    solution: Solution,
    get_cov: Callable[[], Tensor],
    index: int,
    truth: Data | None,
    times: Data | None,
    names: Sequence[str] | None,
    sigmas: float,
) -> Track:
    """The states of the item at `index` in the flat batch. The rest is as in `Result.plot`."""
    count, steps, size = solution.problem.shape
    if not has_estimate(status := int(solution.status.flatten()[index])):
        cause = Status(status).cause
        raise ValueError(f"item: expected a trajectory with an estimate, got one where {cause}")
    if isinstance(sigmas, bool) or not isinstance(sigmas, numbers.Real):
        raise TypeError(f"sigmas: expected a number, got {sigmas!r}")
    if not 0 <= float(sigmas) < math.inf:
        raise ValueError(f"sigmas: expected a finite number of at least 0, got {sigmas}")
    names = read_names(names, "x", size)
    times = np.arange(steps) if times is None else times
    times = as_numbers(times) if isinstance(times, Tensor) else np.asarray(times)
    if times.shape != (steps,):
        raise ValueError(f"times: expected shape ({steps},), got {times.shape}")

    length = int(solution.problem.lengths[index])
    space = solution.problem.space
    mean = as_numbers(space.as_vectors(solution.x[index, :length].to(solution.dtype)))
    cov = (
        as_numbers(get_cov().reshape(count, steps, size, size)[index, :length]) if sigmas else None
    )
    if (
        cov is not None and space.rotations
    ):  # from turns in the body's frame to the vector's changes
        slope = np.linalg.inv(space.slope_of_plus(torch.from_numpy(mean)).numpy())
        cov = slope @ cov @ slope.swapaxes(1, 2)
    if truth is not None:
        given = _read_truth(truth, (*solution.status.shape, steps, space.full_size), index)[:length]
        vectors = space.as_vectors(space.pack(torch.from_numpy(given)))
        truth = space.on_the_turn_of(vectors, torch.from_numpy(mean)).numpy()
    low = high = None
    if cov is not None:
        half = sigmas * np.sqrt(cov.diagonal(0, 1, 2).clip(0))
        low, high = mean - half, mean + half
    seen = (~solution.problem.y[index, :length].isnan().all(-1)).nonzero()
    used = int(seen[-1]) + 1 if len(seen) else 0
    return Track(mean, low, high, cov, truth, times[:length], names, float(sigmas), used)


def read_names(names: Sequence[str] | None, letter: str, size: int) -> list[str]:
    names = [f"{letter}[{i}]" for i in range(size)] if names is None else names
    if isinstance(names, str) or not hasattr(names, "__len__") or len(names) != size:
        raise ValueError(f"names: expected {size} names, one for each component, got {names!r}")
    return list(names)


def _read_truth(truth: Data | None, shape: tuple[int, ...], index: int) -> np.ndarray:
    """One item's (T, d), with NaN for the components that were left out."""
    values, (steps, size) = as_tensor("truth", truth), shape[-2:]
    values = values.unsqueeze(-1) if values.ndim == 1 else values
    if values.ndim < 2 or values.shape[-2] != steps or values.shape[-1] > size:
        raise ValueError(
            f"truth: expected shape (..., {steps}, {size}), or its leading columns, "
            f"got {tuple(values.shape)}"
        )
    values = flatten_batch("truth", values, tuple(shape[:-2]), 2)
    own = as_numbers(values[index % len(values)])
    return np.pad(own, ((0, 0), (0, size - own.shape[1])), constant_values=np.nan)
