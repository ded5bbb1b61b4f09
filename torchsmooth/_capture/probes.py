"""Cheap looks at a function's derivatives, along arbitrary but fixed directions.

`function` maps rows (1, n), and is differentiated in its first argument.
"""

from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from .._runtime.pull_backs import pull_back
from .._runtime.torch_internals import dispatch_mode

Rowwise = Callable[..., Tensor]


def irregular(like: Tensor) -> Tensor:
    """Numbers between 0.5 and 1 with no pattern, always the same, shaped as `like`."""
    steps = torch.arange(1, like.numel() + 1, dtype=like.dtype, device=like.device)
    return (0.5 + (steps * 0.309016994) % 0.5).view(like.shape)


def near(state: Tensor) -> Tensor:
    """A point beside `state`, which is often zero, where too many functions look alike."""
    return state + 0.1 * irregular(state) * torch.where(state == 0, 1, state.abs().clamp_max(1))


def slopes(function: Rowwise, first: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient (1, n) of a weighted sum of the outputs, and its Hessian times a vector."""
    with torch.enable_grad():
        first = first.detach().requires_grad_()
        value = function(first, *others)
        gradient = _pull(value, irregular(value), first)
        return gradient.detach(), _pull(gradient, irregular(gradient), first).detach()


def backward_tape(function: Rowwise, *rows: Tensor) -> Hashable:
    """The ATen calls that `slopes` makes, with their Python numbers."""
    calls = []

    def plain(value: Any) -> Hashable:
        if isinstance(value, list | tuple):
            return tuple(map(plain, value))
        return value.shape if isinstance(value, Tensor) else repr(value)

    def note(operation: Any, args: Any, kwargs: Any) -> Any:
        calls.append((operation, plain((args, *kwargs.items()))))
        return operation(*args, **kwargs)

    with dispatch_mode(note):
        slopes(function, *rows)
    return tuple(calls)


def has_second_derivatives(function: Rowwise, first: Tensor, *others: Tensor) -> bool:
    """Whether autograd can follow a custom backward pass. Where it cannot, it sees a zero."""
    with torch.enable_grad():
        x = first.detach().requires_grad_()
        value = function(x, *others)
        weights, direction = irregular(value).requires_grad_(), irregular(x)
        gradient = _pull(value, weights, x)
        # A gradient is linear in its weights, so pulling it back to them gives the slope again.
        terms = gradient * direction, _pull(gradient, direction, weights) * weights
    if _differ(terms[0].sum(), terms[1].sum(), terms[0].abs().sum()):
        return False
    step = torch.finfo(first.dtype).eps ** (1 / 3) * first.abs().mean()
    points = [first + sign * step * direction for sign in (1, -1)]
    values = [(function(x, *others) * weights).sum() for x in points]
    if _differ((values[0] - values[1]) / (2 * step), terms[0].sum(), terms[0].abs().sum()):
        return True  # the gradient is not the value's on purpose, so differences prove nothing
    ahead, behind = (slopes(function, x, *others)[0] for x in points)
    bend = slopes(function, first, *others)[1]
    scale = bend.abs().max() + gradient.abs().max() / first.abs().mean()
    return not _differ((ahead - behind) / (2 * step), bend, scale)


def _differ(a: Tensor, b: Tensor, scale: Tensor) -> bool:
    return bool(((a - b).abs() > torch.finfo(a.dtype).eps ** 0.3 * scale).any())


def _pull(value: Tensor, weights: Tensor, source: Tensor) -> Tensor:
    return pull_back([value], [weights], [source])[0]
