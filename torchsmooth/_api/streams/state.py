"""What is kept of the streams between updates. No tensor of it is ever written to."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ..._solvers.widened import has_float64


class Arrival(NamedTuple):
    """The new rows of one update, for all B streams. They may carry a graph, and be views of the
    caller's tensors.
    """

    y: Tensor  # (B, n, m)
    inputs: Tensor  # (B, n, p) with all the digits that they were given with; p is 0 for none

    def first(self, count: int) -> Arrival:
        return Arrival(self.y[:, :count], self.inputs[:, :count])


class Streams(NamedTuple):
    """The window of each of B streams, from its oldest row on and padded to the longest, T.

    The data are as the user gave them. States and priors are as a `Problem` holds them, with the
    digits of the engine that found them.
    """

    shape: tuple[int, ...]  # the user's batch axes
    y: Tensor  # (B, T, m); NaN in padded rows
    inputs: Tensor  # (B, T, p)
    x: Tensor  # (B, T, d): the last solution; zero in padded rows
    lengths: Tensor  # (B, 1)
    departed: Tensor  # (B, 1): the rows that have left since the stream began
    is_warm: Tensor  # (B, 1): whether x is an estimate, and so a good start
    # What the departed rows say of the oldest one. Until any has left, the model's prior counts.
    prior_mean: Tensor  # (B, 1, d)
    prior_root: Tensor  # (B, 1, d, d)

    @classmethod
    def empty(cls, shape: tuple[int, ...], like: Arrival) -> Streams:
        """Without any rows, and with d = 0, which only a solve can tell."""
        y, inputs = (part.detach()[:, :0] for part in like)
        zero = y.new_zeros(len(y), 1, dtype=torch.int64)
        prior = y.new_zeros(len(y), 1, 0), y.new_zeros(len(y), 1, 0, 0)
        return cls(shape, y, inputs, y[..., :0], zero, zero, zero.bool(), *prior)

    @property
    def is_even(self) -> bool:
        """Whether no row is padding."""
        return torch.equal(self.lengths, for_all(self.lengths, self.y.shape[1]))

    def restarted(self, mask: Tensor) -> Streams:
        """With no rows in the masked (B, 1) streams."""
        lengths, rows = self.lengths.masked_fill(mask, 0), mask.unsqueeze(2)
        steps = int(lengths.max()) if len(lengths) else 0
        return self._replace(
            y=self.y[:, :steps].masked_fill(rows, torch.nan),
            inputs=self.inputs[:, :steps].masked_fill(rows, 0),
            x=self.x[:, :steps].masked_fill(rows, 0),
            lengths=lengths,
            departed=self.departed.masked_fill(mask, 0),
            is_warm=self.is_warm & ~mask,
        )

    def to(self, device: torch.device, dtype: torch.dtype) -> Streams:
        """For a y of that kind. States and priors keep their digits, if the device has them."""
        moved = {}
        for name, values in zip(self._fields[1:], self[1:], strict=True):
            assert isinstance(values, Tensor)
            is_data = name in ("y", "inputs") and values.dtype == self.y.dtype
            if is_data or (values.is_floating_point() and not has_float64(device)):
                values = values.to(dtype)
            moved[name] = values.to(device)
        return Streams(self.shape, **moved)


def for_all(like: Tensor, count: int) -> Tensor:
    """(B, 1), read-only: one count for every stream. A full window has the same on each update."""
    if not like.is_cpu:  # another CUDA stream might read it too early
        return torch.full_like(like, count)
    return _filled(like.shape, count)


@functools.lru_cache(maxsize=32)
def _filled(shape: torch.Size, count: int) -> Tensor:
    return torch.full(shape, count, device="cpu")


def appended(old: Tensor, new: Tensor, lengths: Tensor | None, fill: float) -> Tensor:
    """(B, T + n, k): `new` (B, n, k) after the `lengths` (B, 1) rows of `old`, or after all T."""
    if lengths is None:
        return torch.cat([old, new], 1)
    whole = torch.cat([old, torch.full_like(new, fill)], 1)
    places = lengths + torch.arange(new.shape[1], device=lengths.device)
    return whole.scatter(1, places.unsqueeze(2).expand_as(new), new.to(whole.dtype))


def rows_from(values: Tensor, first: Tensor, count: int) -> Tensor:
    """(B, count, k): the rows of `values` (B, T, k) from `first` (B, 1) on; the last repeats."""
    places = (first + torch.arange(count, device=first.device)).clamp(0, values.shape[1] - 1)
    return values.gather(1, places.unsqueeze(2).expand(-1, -1, values.shape[2]))
