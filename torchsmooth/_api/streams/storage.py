"""The streams as entries of a `state_dict`: plain tensors in the user's batch shape.

The keys are the same whether or not any row has come, so strict loading always works.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from .state import Streams

# The axes of each entry after the batch's. A letter is one size wherever it stands.
_AXES = {
    "y": "Tm",
    "inputs": "Tp",
    "x": "Td",
    "lengths": "1",
    "departed": "1",
    "is_warm": "1",
    "prior_mean": "1d",
    "prior_root": "1ee",
}
_DTYPES = {"lengths": torch.int64, "departed": torch.int64, "is_warm": torch.bool}
KEYS = tuple(f"stream_{name}" for name in _AXES)


def to_entries(streams: Streams | None) -> dict[str, Tensor]:
    """Copies, by the names in `KEYS`. They are all empty vectors before the first row."""
    if streams is None:
        return {key: torch.empty(0) for key in KEYS}
    parts = (getattr(streams, name) for name in _AXES)
    return {
        key: part.clone(memory_format=torch.contiguous_format).view(*streams.shape, *part.shape[1:])
        for key, part in zip(KEYS, parts, strict=True)
    }


def from_entries(entries: Mapping[str, object]) -> Streams | None:
    """The reverse, as copies. Raises a `ValueError` that names an entry which does not fit."""
    given = {}
    for key, name in zip(KEYS, _AXES, strict=True):
        if not isinstance(entry := entries[key], Tensor):
            raise ValueError(f"{key}: expected a tensor, got {type(entry).__name__}")
        given[name] = entry.detach()
    if all(entry.shape == (0,) for entry in given.values()):
        return None
    shape, sizes, parts = tuple(given["y"].shape[:-2]), {"1": 1}, {}
    for key, (name, axes), entry in zip(KEYS, _AXES.items(), given.values(), strict=True):
        own = zip(axes, entry.shape[len(shape) :], strict=False)
        sizes = dict(own) | sizes
        wanted = (*shape, *(sizes.get(axis, axis) for axis in axes))
        if entry.shape != wanted:
            raise ValueError(f"{key}: expected shape {wanted}, got {tuple(entry.shape)}")
        if entry.dtype != _DTYPES[name] if name in _DTYPES else not entry.is_floating_point():
            raise ValueError(
                f"{key}: expected {_DTYPES.get(name, 'real numbers')}, got {entry.dtype}"
            )
        with torch.inference_mode(False):
            parts[name] = entry.reshape(math.prod(shape), *entry.shape[len(shape) :]).clone()
    lengths = parts["lengths"]
    if len(lengths) and (lengths.min() < 0 or lengths.max() != sizes["T"]):
        raise ValueError(
            f"stream_lengths: expected counts that reach the {sizes['T']} rows of stream_y, "
            f"got {int(lengths.min())} to {int(lengths.max())}"
        )
    return Streams(shape, **parts)
