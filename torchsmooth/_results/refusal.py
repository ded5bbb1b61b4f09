"""Tensors whose backward pass raises, where a derivative would be wrong or a silent zero."""

from typing import Any

import torch
from torch import Tensor


def not_a_minimum(what: str) -> str:
    """Why `what` has no gradient, for `without_gradient`."""
    return (
        f"{what} is not a MAP estimate and has no gradient. Use smooth with a MAP method, "
        "such as 'auto', or detach the result."
    )


def without_gradient(value: Tensor, message: str) -> Tensor:
    """`value`, such that a backward pass through it raises `message` and gives no silent zero."""
    return refusing(value.detach().requires_grad_(), message)


def refusing(value: Tensor, message: str) -> Tensor:
    """`value`, such that a gradient to anything that it depends on raises `message`."""
    return _Refusal.apply(value, message) if value.requires_grad else value


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, message: str) -> Tensor:
        ctx.message = message
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> None:
        raise RuntimeError(ctx.message)
