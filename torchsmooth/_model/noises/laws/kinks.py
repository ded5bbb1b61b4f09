"""Derivatives of a smooth function that is written in pieces, at the points where they meet.

At z = 0, `z.clamp(min=0) + (-z.abs()).exp().log1p()` has the slope 1 and no curvature in torch,
because `clamp` and `abs` each settle the tie in their own way. Here every tie is settled as it is
just to the right of z, and in a second run as it is just to the left. Both runs are at z itself,
so nothing is approximated: their mean has the true derivatives wherever those exist, and at a real
kink the mean of the one-sided ones.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .calls import spellings, writes

_ABS = spellings("abs", "absolute", "abs_", "absolute_")
_RELU = spellings("relu", "relu_")
_CLAMP = spellings("clamp", "clip", "clamp_min", "clamp_", "clip_", "clamp_min_")
_CLAMP_MAX = spellings("clamp_max", "clamp_max_")
_LARGER, _SMALLER = spellings("maximum", "max", "fmax"), spellings("minimum", "min", "fmin")
_SIGN = spellings("sign", "sgn")
_COMPARISONS = spellings("lt", "le", "gt", "ge")
KINKS = _ABS | _RELU | _CLAMP | _CLAMP_MAX | _LARGER | _SMALLER | _SIGN

_STEP = 2.0**-12  # relative: far above float32's rounding, and only its direction counts


def from_both_sides(elementwise: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """`elementwise(z)`, with the derivatives described above. It is run four times."""
    step = _STEP * (z.detach().abs() + 0.125)
    sides = []
    for nearby in (z.detach() + step, z.detach() - step):
        with _Ties(None) as scout:
            elementwise(nearby)
        with _Ties(iter(scout.gaps)):
            sides.append(elementwise(z))
    right, left = sides
    # At the edge of the function's domain only one side exists.
    right, left = right.where(right.isfinite(), left), left.where(left.isfinite(), right)
    return (right + left) / 2


class _Ties(TorchFunctionMode):
    """Notes a - b for each pair that is compared; or, given these gaps, settles ties by them."""

    def __init__(self, given: Iterator[Tensor] | None) -> None:
        super().__init__()
        self.gaps: list[Tensor] = []
        self._given = given

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        chooses = (func in KINKS or func in _COMPARISONS) and "out" not in kwargs
        if chooses and args and args[0].is_floating_point():
            in_place = writes(func, kwargs)
            result = self._choose(func, args[0].clone() if in_place else args[0], args[1:], kwargs)
            if result is not None:
                return args[0].copy_(result) if in_place else result
        return func(*args, **kwargs)

    def _choose(self, func: Any, x: Tensor, rest: Any, kwargs: dict[str, Any]) -> Tensor | None:
        """The call's result, or None for a form of it that compares no pair, like `x.max()`."""
        if func in _ABS:
            return self._extreme(x.abs(), x, -x, torch.gt)
        if func in _RELU:
            return self._extreme(x.relu(), x, 0.0, torch.gt)
        if func in _SIGN:
            tied, gap = self._tie(x, 0.0)
            return torch.where(tied, gap, x).sign()
        if func in _CLAMP or func in _CLAMP_MAX:
            names = ("min", "max") if func in _CLAMP else ("max",)
            bounds = {**dict(zip(names, rest, strict=False)), **kwargs}
            if (low := bounds.get("min")) is not None:
                x = self._extreme(x.clamp(min=low), x, low, torch.gt)
            if (high := bounds.get("max")) is not None:
                x = self._extreme(x.clamp(max=high), x, high, torch.lt)
            return x
        other = rest[0] if rest else kwargs.get("other")
        if func in _COMPARISONS:
            tied, gap = self._tie(x, other)
            return torch.where(tied, func(gap, 0), func(x, other))
        if not isinstance(other, Tensor):
            return None
        return self._extreme(func(x, other), x, other, torch.gt if func in _LARGER else torch.lt)

    def _extreme(self, usual: Tensor, a: Tensor, b: Any, beats: Callable[..., Tensor]) -> Tensor:
        tied, gap = self._tie(a, b)
        return torch.where(tied, torch.where(beats(gap, 0), a, b), usual)

    def _tie(self, a: Tensor, b: Any) -> tuple[Tensor, Tensor]:
        """Where a equals b here but not nearby, and a - b nearby."""
        if self._given is None:
            self.gaps.append(gap := (a - b).detach())
        else:
            gap = next(self._given)
        return (a == b) & (gap.abs() > 0), gap
