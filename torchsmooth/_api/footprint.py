"""The least memory that a call needs, from shapes alone, before the data are even copied.

Each count is at most what the leanest route was measured to hold at once. Arguments that make no
sense pass here, and get their error where they are read.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._engines.fused import LARGEST_FUSED
from .._inputs.arrays import Data
from .._model.model import StateSpaceModel
from .._runtime import memory
from .._solvers import dense
from .options import Options

_TRAJECTORIES = 3  # (T, d) for each item and start, of four: point, costate and the step of both
_BLOCKS = 5  # (T, d, d) of one item: roots, their inverses, Jacobians, curvatures and the sweep's
_ITEM_NUMBERS = 8  # an item's cost, status, step size and so on
_START_BYTES = 192  # each start is a tensor of its own until they are joined
_CPU = torch.device("cpu")


class _Sizes(NamedTuple):
    items: int
    steps: int
    columns: int
    states: int
    input_numbers: int
    number_bytes: int
    device: torch.device

    def describe(self) -> str:
        return (
            f"{self.items:,} series of T = {self.steps:,} rows with m = {self.columns:,} and "
            f"d = {self.states:,}"
        )


def check_smoothing_fits(model: object, y: Data, inputs: Data, options: Options) -> None:
    """Raise a `ValueError` that names `y` or `starts` if the solve cannot fit in memory."""
    if (sizes := _sizes(model, y, inputs)) is None:
        return
    items, steps, columns, states, input_numbers, number_bytes, device = sizes
    shared = input_numbers
    sequential = options.solver in ("auto", "sequential")
    if sequential and states > LARGEST_FUSED and device == _CPU:
        shared += steps * states**2  # a linear model needs only the sweep's
    elif not sequential or options.compile is False or states > LARGEST_FUSED:  # so not fused
        shared += _BLOCKS * steps * states**2
    if options.solver == "dense" and steps * states <= dense.MAX_UNKNOWNS:
        shared += 2 * (steps * states) ** 2  # the Hessian and its factor
    each = items * (steps * (_TRAJECTORIES * states + columns) + _ITEM_NUMBERS)
    once = (shared + each) * number_bytes
    starts = int(options.starts)
    needed = once + (starts - 1) * (each * number_bytes + _START_BYTES * (device.type == "cpu"))
    if needed > memory.SMALL:
        memory.require("y", sizes.describe(), once, device)
        memory.require("starts", f"{starts:,} starts on {sizes.describe()}", needed, device)


def check_filtering_fits(model: object, y: Data, inputs: Data) -> None:
    """Raise a `ValueError` that names `y` if the filter's moments, with a copy, cannot fit."""
    if (sizes := _sizes(model, y, inputs)) is None:
        return
    row = sizes.columns + sizes.states * (2 * sizes.states + 1)
    needed = (sizes.items * sizes.steps * row + sizes.input_numbers) * sizes.number_bytes
    if needed > memory.SMALL:
        memory.require("y", sizes.describe(), needed, sizes.device)


def _sizes(model: object, y: Data, inputs: Data) -> _Sizes | None:
    """None if there is nothing to solve. Inputs that cannot fit on their own are refused here."""
    shape, number_bytes = _layout(y)
    if not isinstance(model, StateSpaceModel) or not shape or 0 in shape:
        return None
    *batch, steps, columns = (*shape, 1) if len(shape) == 1 else shape
    mean = model.prior_mean
    device = y.device if isinstance(y, Tensor) else mean.device
    number_bytes = number_bytes if device == _CPU else 4  # a device may have no float64
    input_shape = () if inputs is None else _layout(inputs)[0]
    input_numbers = math.prod(input_shape)
    if (needed := input_numbers * number_bytes) > memory.SMALL:
        memory.require("inputs", f"shape {input_shape}", needed, device)
    states = mean.shape[-1] if mean.ndim else 1
    return _Sizes(math.prod(batch), steps, columns, states, input_numbers, number_bytes, device)


def _layout(data: Data) -> tuple[tuple[int, ...], int]:
    """The shape of nested lists and arrays by their first entries, and the least bytes a number."""
    outer: list[int] = []
    while isinstance(data, list | tuple) and data and len(outer) < 64:  # a list can hold itself
        outer.append(len(data))
        data = data[0]
    if isinstance(data, Tensor) and (data.is_nested or data.layout != torch.strided):
        return (), 4
    inner = getattr(data, "shape", ())
    if not isinstance(inner, tuple) or not all(isinstance(size, int) for size in inner):
        return (), 4
    wide = isinstance(data, float) or getattr(getattr(data, "dtype", None), "itemsize", 4) == 8
    return (*outer, *inner), 8 if wide else 4
