"""Turn what users pass into tensors, and check plain arguments."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


def as_tensor(name: str, value: Any) -> Tensor:
    """A tensor as it is; anything else as a CPU copy, with NaN for masked and null entries."""
    if isinstance(value, list | tuple) and value and all(isinstance(x, Tensor) for x in value):
        if len({x.shape for x in value}) > 1:
            shapes = [tuple(x.shape) for x in value[:5]]
            raise ValueError(f"{name}: expected parts of one shape, got {shapes}; {_PAD}")
        value = torch.stack(list(value))
    if isinstance(value, Tensor):
        if value.is_complex() or value.layout != torch.strided or value.is_nested:
            raise TypeError(f"{name}: expected a dense real tensor, got {value.type()}")
        return value
    try:
        return torch.from_numpy(_as_array(value))
    except (TypeError, ValueError) as error:
        if "inhomogeneous" in str(error):
            raise ValueError(f"{name}: expected rows of one length, got ragged; {_PAD}") from None
        raise TypeError(
            f"{name}: expected a tensor, array, list or frame of real numbers, "
            f"got {type(value).__name__} ({error})"
        ) from None


_PAD = "pad series of unequal length and pass `lengths`"


def _as_array(value: Any) -> Any:
    if hasattr(value, "to_numpy") and hasattr(value, "dtypes"):
        kinds = list(value.dtypes) if value.ndim == 2 else [value.dtypes]
        if odd := [kind for kind in kinds if kind.kind not in "biufO"]:
            raise TypeError(f"it has a column of {odd[0]}")
        single = all(str(kind).lower() == "float32" for kind in kinds)
        value = value.astype("Float64").to_numpy("float32" if single else float, na_value=np.nan)
    if value is None:
        raise TypeError("it holds nothing")
    array = np.ma.asarray(value) if _has_masks(value) else np.asarray(value)
    if array.dtype.kind not in "biufO":
        raise TypeError(f"it holds {array.dtype}")
    dtype = np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64
    return np.array(np.ma.filled(array.astype(dtype), np.nan), order="C")


def _has_masks(value: Any) -> bool:
    parts = value[:1] if isinstance(value, list | tuple) else [value]
    return any(isinstance(part, np.ma.MaskedArray) for part in parts)


def move(name: str, value: Tensor, like: Tensor, portable: bool) -> Tensor:
    """`value` in the dtype of `like`. Only a `portable` one may come from another device."""
    if value.device != like.device and not portable:
        raise ValueError(f"{name}: expected it on y's device, {like.device}, got {value.device}")
    return value.to(like.dtype).to(like.device)


def hold(module: nn.Module, name: str, value: Any) -> None:
    """Register a constant so that `to` and `state_dict` see it: as a parameter if it is one."""
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    else:
        module.register_buffer(name, as_tensor(name, value))


def check_finite(name: str, value: Tensor) -> None:
    if (value - value).any():  # NaN for NaN and for inf, in two operations
        raise ValueError(f"{name}: expected finite values, got {preview(value)}")


def check_positive(name: str, value: Tensor) -> None:
    if value.ndim > 1 or not ((value > 0) & (value < math.inf)).all():
        raise ValueError(f"{name}: expected a positive number or vector, got {preview(value)}")


def check_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name}: expected an integer, got {value!r}")
    if value < least:
        raise ValueError(f"{name}: expected at least {least}, got {value}")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name}: expected one of {', '.join(map(repr, choices))}, got {value!r}")


def preview(value: Tensor) -> str:
    if value.is_meta:
        return f"shape {tuple(value.shape)}"
    if value.numel() > 16:
        return f"shape {tuple(value.shape)}, starting {preview(value.flatten()[:6])}"
    return np.array2string(np.array(value.tolist()), precision=6, separator=", ").replace("\n", "")
