"""The labels that pandas gives the rows of a call's data."""

import itertools
import sys
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
from torch import Tensor

from .arrays import Data

# An array of objects over the data's batch axes: each item's pandas index, or None if it has none.
Labels: TypeAlias = np.ndarray


def row_labels(data: Data, is_series: bool = True) -> Labels | None:
    """The indexes along the time axis of `data` (..., T, n); None if there are none.

    `is_series` says whether one axis alone would be time. Series of numbers in a list are rows,
    as any other vectors are, so their labels are those of columns.
    """
    pandas = sys.modules.get("pandas")  # if it has not been imported, nothing is a frame
    if pandas is None or isinstance(data, Tensor):
        return None
    if isinstance(data, pandas.DataFrame | pandas.Series):
        axes = data.ndim
        if axes == 1 and data.dtype == object:  # its entries may be whole rows
            axes += sum(_layers(entry) for entry in data.dropna().iloc[:1])
        if axes != 2 and not (axes == 1 and is_series):
            return None
        labels = np.empty((), object)
        labels[()] = data.index.copy()
        return labels
    if not isinstance(data, Sequence) or isinstance(data, str | bytes):
        return None
    if not data or isinstance(data[0], float | int):
        return None
    parts = [row_labels(part, is_series=False) for part in data]
    shapes = {part.shape for part in parts if part is not None}
    if len(shapes) != 1:
        return None
    unlabelled = np.empty(shapes.pop(), object)
    return np.stack([unlabelled if part is None else part for part in parts])


def check_order(y: Data, inputs: Data | None, init: Data | None) -> None:
    """Entries are paired by position, so refuse the same labels in another order: a mistake."""
    for name, data in (("y", y), ("inputs", inputs), ("init", init)):
        _check_columns(name, data)
    if (inputs is None and init is None) or (wanted := row_labels(y)) is None:
        return
    for name, data in (("inputs", inputs), ("init", init)):
        if (given := row_labels(data, is_series=name == "inputs")) is None:
            continue
        try:
            pairs = np.broadcast(wanted, given)
        except ValueError:  # the shapes get their own error
            continue
        for item, (ours, theirs) in zip(np.ndindex(pairs.shape), pairs, strict=True):
            if (row := _first_displaced(ours, theirs)) is not None:
                raise ValueError(_describe(name, ours, theirs, row, item))


def _check_columns(name: str, data: Data | None) -> None:
    if (pandas := sys.modules.get("pandas")) is None:
        return
    for first, other in itertools.pairwise(_columns(data, pandas.DataFrame)):
        if _first_displaced(first, other) is not None:
            raise ValueError(
                f"{name}: expected frames with their columns in one order, got {list(first)} and "
                f"then {list(other)}. Pass frame[columns] for each, or frame.to_numpy() if they "
                "are meant to be paired by position."
            )


def _columns(data: Any, frame: type) -> Iterator[Any]:
    """The column labels of each frame in nested lists of them."""
    if isinstance(data, frame):
        yield cast("Any", data).columns
    elif isinstance(data, list | tuple) and data and isinstance(data[0], (frame, list, tuple)):
        for part in data:
            yield from _columns(part, frame)


def _layers(entry: Data) -> int:
    """How many axes it has. NumPy could not tell for a list of tensors with a graph."""
    if isinstance(entry, list | tuple):
        return 1 + sum(map(_layers, entry[:1]))
    return getattr(entry, "ndim", 0)


def _first_displaced(ours: Any, theirs: Any) -> int | None:
    """The first row whose labels differ, if both indexes hold the same ones equally often."""
    if ours is None or theirs is None or len(ours) != len(theirs):
        return None
    if ours.nlevels != theirs.nlevels or ours.equals(theirs):
        return None
    # A number for each label, which unlike the labels can be sorted, and is equal for NaN.
    levels = [
        ours.get_level_values(i).astype(object).append(theirs.get_level_values(i).astype(object))
        for i in range(ours.nlevels)
    ]
    codes = np.unique([level.factorize()[0] for level in levels], axis=1, return_inverse=True)[1]
    first, second = codes.reshape(2, -1)
    if np.array_equal(first, second) or not np.array_equal(np.sort(first), np.sort(second)):
        return None
    return int((first != second).argmax())


def _describe(name: str, ours: Any, theirs: Any, row: int, item: tuple[int, ...]) -> str:
    place = f" of item {item[0] if len(item) == 1 else item}" if item else ""
    remedy = f"Pass {name}.reindex(y.index)" if ours.is_unique else "Sort both in the same way"
    return (
        f"{name}: expected its rows in the order of y's, got the same index in another order: row "
        f"{row}{place} is labelled {theirs[row]} there and {ours[row]} in y. {remedy}, or pass "
        f"{name}.to_numpy() if the rows are meant to be paired by position."
    )
