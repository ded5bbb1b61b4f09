"""A result as a pandas frame."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs.labels import Labels
from .._minimize.status import has_estimate
from .solution import Solution


def to_frame(
    solution: Solution,
    mean: Tensor,
    std: Callable[[], Tensor],
    labels: Labels | None,
    names: Iterable[str] | None,
) -> Any:
    """See `Result.to_frame`. `mean` and `std()` are (..., T, d), and `labels` those of y."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame needs pandas: pip install pandas") from error
    (count, steps, size), space = solution.problem.shape, solution.problem.space
    names = _checked(names, space.full_size)
    scalars = [first + i for i, first in enumerate(space.rotations)]  # the w of each quaternion
    spread = [name for i, name in enumerate(names) if i not in scalars]
    with torch.no_grad():
        values = torch.cat([mean, std()], -1).reshape(count, steps, space.full_size + size)
    values[~has_estimate(solution.status.flatten())] = torch.nan
    live = solution.problem.live.cpu().numpy()
    return pandas.DataFrame(
        values.cpu().numpy()[live],
        _index(pandas, labels, live, tuple(solution.status.shape)),
        [*(f"mean_{name}" for name in names), *(f"std_{name}" for name in spread)],
    )


def _checked(names: Iterable[str] | None, size: int) -> list[str]:
    if names is None:
        return [str(i) for i in range(size)]
    expected = f"names: expected {size} different names, one for each component of the state"
    if isinstance(names, str | bytes | set) or not isinstance(names, Iterable):
        raise TypeError(f"{expected}, in a list; got {names!r}")
    names = [str(name) for name in names]
    if not len(names) == len(set(names)) == size:
        raise ValueError(f"{expected}, got {names}")
    return names


def _index(pandas: Any, labels: Labels | None, live: np.ndarray, shape: tuple[int, ...]) -> Any:
    """For the `live` rows (B, T): a level for each batch axis of `shape`, and then y's own."""
    items, rows = live.nonzero()
    if labels is None or labels.shape != shape:
        times = pandas.Index(rows) if shape else pandas.RangeIndex(len(rows))
    else:
        first, *others = (
            pandas.RangeIndex(length) if own is None else own[:length]
            for own, length in zip(labels.flat, live.sum(1).tolist(), strict=True)
        )
        times = first.append(others) if others else first.copy()
    if not shape:
        return times
    names = ["item"] if len(shape) == 1 else [f"item_{axis}" for axis in range(len(shape))]
    while set(names) & set(times.names):
        names = [f"{name}_" for name in names]
    if not isinstance(times, pandas.MultiIndex):
        times = pandas.MultiIndex.from_arrays([times])
    return pandas.MultiIndex(
        levels=[*map(np.arange, shape), *times.levels],
        codes=[*np.unravel_index(items, shape), *times.codes],
        names=[*names, *times.names],
    )
