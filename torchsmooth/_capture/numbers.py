"""Python numbers that change from call to call, such as an annealed temperature.

A number is part of compiled code, so each new value would be compiled anew. One that has been seen
to change is therefore lifted: a tensor of that value stands in for it, and is captured like any
other. Numbers are matched by value, so whichever are lifted, the function stays the same.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

Lifted = dict[float, Tensor]

_ARITHMETIC = frozenset(
    prefix + name for name in ("add", "sub", "mul", "div", "truediv") for prefix in ("", "r", "i")
)
# These take a tensor wherever they take a number.
_EITHER = _ARITHMETIC | {"lerp", "where", "lt", "le", "gt", "ge", "clamp_min", "clamp_max", "rpow"}
_BUILDERS = ("tensor", "as_tensor", "new_tensor")


@dataclasses.dataclass
class History:
    """What is known of the functions that differ only in their numbers."""

    numbers: Sequence[float] = ()  # at the last call
    varying: frozenset[int] = frozenset()  # the positions of those that have ever changed
    changes: int = 0  # calls at which some did

    def update(self, numbers: Sequence[float]) -> None:
        pairs = enumerate(zip(self.numbers, numbers, strict=False))
        changed = {i for i, (old, new) in pairs if old != new and math.isfinite(new)}
        self.numbers, self.varying = numbers, self.varying | changed
        self.changes += bool(changed)


@functools.lru_cache(maxsize=1024)
def history_of(tape_without_numbers: Hashable) -> History:
    return History()


def as_tensors(values: Sequence[float], like: Tensor) -> Lifted:
    dtype = torch.float64 if like.is_cpu else like.dtype  # compiled code keeps all their digits
    return {x: torch.tensor(x, dtype=dtype, device=like.device) for x in values if math.isfinite(x)}


def with_floats(func: Any, args: Sequence[Any]) -> Sequence[Any]:
    """The arguments, with an integer as a float where it meets a real tensor in arithmetic."""
    if len(args) != 2 or type(args[1]) is not int or _name(func) not in _ARITHMETIC:
        return args
    real = isinstance(args[0], Tensor) and args[0].is_floating_point()
    return (args[0], float(args[1])) if real else args


def lifting(
    lifted: Lifted, func: Any, args: Sequence[Any], kwargs: dict[str, Any]
) -> Callable[[], Any] | None:
    """The same call with tensors for its lifted numbers; None if it has none, or takes none."""
    name, found = _name(func), []

    def lift(value: Any) -> Any:
        if name in _BUILDERS and isinstance(value, list | tuple):
            return [lift(part) for part in value]
        if isinstance(value, float) and value in lifted:
            found.append(value)
            return lifted[value]
        return value

    given = [lift(x) for x in with_floats(func, args)]
    named = {key: lift(x) for key, x in kwargs.items()}
    if not found or kwargs.get("inplace") or "out" in kwargs:
        return None
    if "alpha" in kwargs and name in ("add", "sub"):
        return lambda: func(given[0], given[1] * named["alpha"])
    if name in _BUILDERS and isinstance(given[-1], Tensor):
        dtype = kwargs.get("dtype") or (args[0].dtype if len(args) > 1 else torch.float64)
        return lambda: given[-1].to(dtype, copy=True)
    # A whole exponent stays, since a negative base has no other.
    if name in (*_EITHER, *_BUILDERS) or (name == "pow" and not found[0].is_integer()):
        return lambda: func(*given, **named)
    if name in _FORMULAS and not func.__name__.endswith("_"):
        return lambda: _FORMULAS[name](*given, **named)
    return None


def _clamp(input: Tensor, min: Any = None, max: Any = None) -> Tensor:
    input = input if min is None else input.clamp_min(min)
    return input if max is None else input.clamp_max(max)


def _softplus(input: Tensor, beta: Any = 1.0, threshold: Any = 20.0) -> Tensor:
    scaled = input * beta
    linear = scaled > threshold
    return torch.where(linear, input, torch.where(linear, 0, scaled).exp().log1p() / beta)


def _leaky_relu(input: Tensor, negative_slope: Any = 0.01, inplace: bool = False) -> Tensor:
    return F.relu(input) * (1 - negative_slope) + input * negative_slope


_FORMULAS: dict[str, Callable[..., Tensor]] = {
    "clamp": _clamp,
    "clip": _clamp,
    "softplus": _softplus,
    "leaky_relu": _leaky_relu,
}


@functools.lru_cache(maxsize=2048)
def _name(func: Any) -> str:
    return getattr(func, "__name__", "").strip("_")
