"""Settle the shapes, types and devices of a user's data."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._cost.rows import live_rows
from .._runtime.warning import warn
from .arrays import Data, as_tensor, check_integers, move
from .checks import preview


class Batch(NamedTuple):
    """Private copies of the data, with the batch axes flattened into one."""

    shape: tuple[int, ...]  # the user's batch axes
    y: Tensor  # (B, T, m); NaN in padded rows
    inputs: Tensor | None  # (B or 1, T, p)
    lengths: Tensor  # (B, 1)
    given_inputs: Tensor | None  # `inputs` before they were rounded to the dtype of y; no copy

    def live(self) -> Tensor:
        """(B, T): the rows that are not padding."""
        return live_rows(self.lengths[:, 0], self.y.shape[1])

    def moving(self) -> Tensor:
        """(B, T, 1): the rows that the dynamics lead to."""
        moving = self.live().unsqueeze(-1)
        moving[:, 0] = False
        return moving

    def observed(self) -> Tensor:
        """(B, T, m): the entries that are not missing."""
        return ~self.y.isnan()

    def in_float64(self) -> "Batch":
        """The same data with more digits, which the inputs may have had all along."""
        y, given = self.y.double(), self.given_inputs
        return self._replace(y=y, inputs=None if given is None else given.to(y, copy=True))


def read_batch(y: Data, inputs: Data, lengths: Data, home: torch.device) -> Batch:
    """`home` is the device for a `y` that is not a tensor."""
    y = _read_measurements(y, home)
    shape, steps = tuple(y.shape[:-2]), y.shape[-2]
    y = y.reshape(math.prod(shape), *y.shape[-2:])
    if lengths is None:
        lengths = torch.full((len(y), 1), steps, device=y.device)
        y = y.clone(memory_format=torch.contiguous_format)
    else:
        lengths = _read_lengths(lengths, shape, steps, y.device)
        y = torch.where(live_rows(lengths[:, 0], steps).unsqueeze(-1), y, torch.nan).contiguous()
    if y.requires_grad and y.numel() and not y.is_meta and y.isnan().all():
        warn(
            "y: it requires a gradient and is all NaN, which is read as all missing. If a network "
            "computes y, that network has diverged.",
            RuntimeWarning,
        )
    if inputs is None:
        return Batch(shape, y, None, lengths, None)
    given = _read_inputs(inputs, shape, y)
    rounded = move("inputs", given, y, not isinstance(inputs, Tensor))
    return Batch(shape, y, rounded.clone(memory_format=torch.contiguous_format), lengths, given)


def _read_inputs(inputs: Data, shape: tuple[int, ...], y: Tensor) -> Tensor:
    values = as_tensor("inputs", inputs)
    check_integers("inputs", values)
    values = values.unsqueeze(-1) if values.ndim == 1 else values
    if values.ndim < 2 or values.shape[-2] not in (1, y.shape[1]):
        raise ValueError(
            f"inputs: expected shape (..., {y.shape[1]}, p), one row for each row of y, "
            f"or (..., 1, p) for the same in every row, got {tuple(values.shape)}"
        )
    return flatten_batch("inputs", values, shape, 2).expand(-1, y.shape[1], -1)


def read_trajectory(name: str, value: Data, batch: Batch, size: int) -> Tensor:
    """A copy (B, T, d) of what broadcasts to (..., T, d), with zeros in the padded rows."""
    wanted = (*batch.shape, batch.y.shape[1], size)
    values = move(name, as_tensor(name, value).detach(), batch.y, not isinstance(value, Tensor))
    if not _broadcasts(values.shape, wanted):
        raise ValueError(
            f"{name}: expected a shape that broadcasts to {wanted}, got {tuple(values.shape)}"
        )
    copy = values.expand(wanted).clone(memory_format=torch.contiguous_format)
    copy = copy.view(len(batch.y), *wanted[-2:])
    copy.masked_fill_(~live_rows(batch.lengths[:, 0], wanted[-2]).unsqueeze(-1), 0)
    if len(copy) and not copy.sum((1, 2)).isfinite().any():  # a few bad items are only flagged
        raise ValueError(f"{name}: expected finite values, got {preview(values)}")
    return copy


def flatten_batch(name: str, values: Tensor, shape: tuple[int, ...], trailing: int) -> Tensor:
    """(B or 1, ...), from batch axes that broadcast to `shape` and `trailing` further axes."""
    own, rest = values.shape[: values.ndim - trailing], values.shape[values.ndim - trailing :]
    if own.numel() == 1:
        return values.reshape(1, *rest)
    if not _broadcasts(own, shape):
        raise ValueError(
            f"{name}: expected batch axes that broadcast to y's, {shape}, "
            f"got {tuple(own)} in shape {tuple(values.shape)}"
        )
    return values.expand(*shape, *rest).reshape(math.prod(shape), *rest)


def _broadcasts(own: torch.Size, shape: tuple[int, ...]) -> bool:
    pairs = zip(reversed(own), reversed(shape), strict=False)
    return len(own) <= len(shape) and all(size in (1, wanted) for size, wanted in pairs)


def _read_measurements(y: Data, home: torch.device) -> Tensor:
    values = as_tensor("y", y)
    check_integers("y", values)
    device = values.device if isinstance(y, Tensor) else home
    dtype = values.dtype
    if not values.is_floating_point() or device != values.device:
        dtype = torch.float32 if device.type == "mps" or dtype == torch.float32 else torch.float64
    elif dtype not in (torch.float32, torch.float64):
        raise TypeError(f"y: expected float32 or float64, got {dtype}; pass y.float()")
    values = values.unsqueeze(-1) if values.ndim == 1 else values
    if values.ndim < 2 or 0 in values.shape[-2:]:
        raise ValueError(
            f"y: expected shape (..., T, m) with T and m at least 1, got {tuple(values.shape)}"
        )
    return values if values is y and values.dtype is dtype else values.to(dtype).to(device)


def _read_lengths(
    lengths: Data, shape: tuple[int, ...], steps: int, device: torch.device
) -> Tensor:
    values = as_tensor("lengths", lengths).detach()
    wanted = f"integers from 1 to {steps}, the number of rows of y"
    if values.dtype == torch.bool:
        raise TypeError(f"lengths: expected {wanted}, got {values.dtype}")
    values = values if values.is_floating_point() else values.long()  # T may not fit a small one
    wrong = (values < 1) | (values > steps) | (values % 1 != 0)
    if wrong.any():
        raise ValueError(f"lengths: expected {wanted}, got {preview(values[wrong])}")
    flat = flatten_batch("lengths", values.long().to(device), shape, 0)
    return flat.expand(math.prod(shape)).unsqueeze(1).clone()
