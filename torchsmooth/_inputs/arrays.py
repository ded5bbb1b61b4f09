"""Turn what users pass into tensors."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from .._runtime.warning import warn

# Numbers as a user may give them: a tensor, array, list or frame, nested in any way.
Data: TypeAlias = Any


def as_tensor(name: str, value: Data) -> Tensor:
    """A tensor as it is; anything else as a copy, with NaN for masked and null entries.

    Lists, arrays, frames and tensors may be nested in any way. The copy is float32 if all its parts
    are, and float64 otherwise, and it keeps the gradients of the tensors in it.
    """
    try:
        converted = _convert(name, value)
    except _Unusable as error:
        raise error.args[0] from None
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name}: expected a tensor, array, list or frame of real numbers, "
            f"got {type(value).__name__} ({error})"
        ) from None
    return converted if isinstance(converted, Tensor) else torch.from_numpy(converted)


class _Unusable(Exception):
    """Carries an error that is ready for the user."""


_PAD = "pad series of unequal length and pass `lengths`"


def _convert(name: str, value: Data) -> Tensor | np.ndarray:
    if isinstance(value, Tensor):
        if value.is_nested:
            raise _Unusable(TypeError(f"{name}: expected a dense tensor, got a nested one; {_PAD}"))
        if value.is_complex() or value.layout != torch.strided:
            kind = value.dtype if value.is_complex() else value.layout
            raise _Unusable(TypeError(f"{name}: expected a dense real tensor, got {kind}"))
        if isinstance(value, torch.masked.MaskedTensor):
            return torch.where(value.get_mask(), _real(value.get_data()), torch.nan)
        return value
    if value is None:
        raise TypeError("it holds nothing")
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return _join(name, value)
    array = _from_frame(value) if hasattr(value, "isna") else np.asanyarray(value)
    if array.dtype.kind == "O":  # a masked entry becomes None
        entries = array.tolist()
        return _join(name, entries) if array.ndim else _join(name, [entries], True)[0, ...]
    if array.dtype.kind not in "biuf":
        raise TypeError(f"it holds {array.dtype}")
    data = np.asarray(np.ma.getdata(array))
    single = data.dtype.kind == "f" and data.itemsize <= 4
    copy = np.array(data, np.float32 if single else np.float64, order="C")
    if np.ma.is_masked(array):
        copy[np.ma.getmaskarray(array)] = np.nan
    if data.dtype.kind in "iu" and data.itemsize > 4:
        _warn_of_long_integers(name, copy)
    return copy


def _from_frame(value: Data) -> np.ndarray:
    """The entries of a pandas frame, series, index or array."""
    kinds = list(value.dtypes) if value.ndim == 2 else [value.dtype]
    kinds = [getattr(kind, "subtype", kind) for kind in kinds]  # of a sparse column
    if odd := [kind for kind in kinds if kind.kind not in "biufO"]:
        raise TypeError(f"it has a column of {odd[0]}")
    if any(kind.kind == "O" for kind in kinds):
        return np.array(value.astype(object))
    if all(kind.kind == "f" and kind.itemsize == 4 for kind in kinds):
        return value.astype("Float32").to_numpy("float32", na_value=np.nan)
    if all(kind.kind == "i" for kind in kinds) and not np.any(value.isna()):
        return value.to_numpy("int64")
    return value.astype("Float64").to_numpy(float, na_value=np.nan)


def _join(name: str, parts: Sequence[Data], scalars: bool = False) -> Tensor | np.ndarray:
    """Stack the parts. A null stands for a whole part that is missing."""
    if set(map(type, parts)) <= {float, int, bool}:
        plain = np.array(parts, dtype=np.float64)
        if len(parts) > 1 and type(parts[0]) is int and abs(parts[0]) > 2**53:
            _warn_of_long_integers(name, plain)
        return plain
    converted = [None if _is_null(x) else _convert_part(name, x, scalars) for x in parts]
    present = [x for x in converted if x is not None]
    if not present:
        return np.full(len(parts), np.nan)
    if len({tuple(x.shape) for x in present}) > 1:
        if all(isinstance(x, Tensor) for x in present):
            got = f"parts of one shape, got {[tuple(x.shape) for x in present[:5]]}"
        else:
            got = "rows of one length, got ragged"
        raise _Unusable(ValueError(f"{name}: expected {got}; {_PAD}"))
    tensors = [x for x in present if isinstance(x, Tensor)]
    if not tensors:
        hole = np.full_like(present[0], np.nan)
        return np.stack([hole if x is None else x for x in converted])
    if len(tensors) == len(parts) and len({x.dtype for x in tensors}) == 1:
        return torch.stack(tensors)
    moved = [x if x is None else _real(torch.as_tensor(x).to(tensors[0].device)) for x in converted]
    gap = torch.full_like(_real(tensors[0]), torch.nan)
    return torch.stack([gap if x is None else x for x in moved])


def _convert_part(name: str, part: Data, scalar: bool) -> Tensor | np.ndarray:
    # What NumPy could only hold as an object, such as a Decimal, may still be a number.
    is_number = scalar or isinstance(part, numbers.Number | str)
    return (
        np.array(float(part))
        if is_number and not isinstance(part, np.number)
        else _convert(name, part)
    )


def _is_null(value: Data) -> bool:
    return (
        value is None
        or value is np.ma.masked
        or type(value).__name__ == "NAType"  # pandas is no dependency
        or (isinstance(value, float) and math.isnan(value))
    )


def _real(values: Tensor) -> Tensor:
    return values if values.is_floating_point() else values.double()


def check_integers(name: str, values: Tensor) -> None:
    """Warn if these are integers that no floating-point dtype tells apart well enough."""
    long = values.dtype == torch.int64 and values.numel() and not values.is_meta
    if long and values.abs().max() > 2**53:
        _warn_of_long_integers(name, np.array(values.tolist(), dtype=np.float64))


def _warn_of_long_integers(name: str, rounded: np.ndarray) -> None:
    long = rounded[np.abs(rounded) > 2**53]
    if len(long) > 1:
        error = np.spacing(np.abs(long).max()) / 2
        gaps = np.diff(np.unique(long))
        if not len(gaps) or np.median(gaps) < 1e5 * error:
            warn(
                f"{name}: float64 rounds integers as large as {np.abs(long).max():.3g} by up to "
                f"{error:g}, which is much beside their differences. Subtract an origin first, "
                "such as the first time stamp.",
                RuntimeWarning,
            )


def move(name: str, value: Tensor, like: Tensor, portable: bool) -> Tensor:
    """`value` in the dtype of `like`. Only a `portable` one may come from another device."""
    if value.device == like.device:
        return value if value.dtype is like.dtype else value.to(like.dtype)
    if not portable:
        raise ValueError(f"{name}: expected it on y's device, {like.device}, got {value.device}")
    return value.to(like.dtype).to(like.device)


def hold(module: nn.Module, name: str, value: Data) -> None:
    """Register a constant so that `to` and `state_dict` see it: as a parameter if it is one."""
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    else:
        module.register_buffer(name, as_tensor(name, value))
