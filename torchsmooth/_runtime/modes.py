"""The torch modes that the package's own work needs, whatever the caller has switched on."""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from . import torch_internals
from .switches import exact_products


@contextlib.contextmanager
def full_precision(device: torch.device, grad: bool) -> Iterator[None]:
    """Switch off what would round the work, or keep `torch.func` from differentiating it."""
    is_usual = not (torch.is_inference_mode_enabled() or torch_internals.has_saved_tensor_hooks())
    if is_usual and grad == torch.is_grad_enabled() and not is_autocast(device):
        with exact_products(device):  # all the rest would do nothing, at a price
            yield
        return
    with contextlib.ExitStack() as stack:
        stack.enter_context(exact_products(device))
        stack.enter_context(torch_internals.without_saved_tensor_hooks())
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        if is_autocast(device):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        stack.enter_context(torch.set_grad_enabled(grad))
        yield


def is_autocast(device: torch.device) -> bool:
    kind = device.type
    return (kind == "cpu" or torch.amp.is_autocast_available(kind)) and torch.is_autocast_enabled(
        kind
    )


def any_backward(
    device: torch.device, cotangents: Sequence[Tensor | None]
) -> contextlib.AbstractContextManager[None]:
    """For the body of a backward pass that cannot be vectorised."""
    if any(map(torch_internals.is_batched, cotangents)):
        raise RuntimeError(
            "torchsmooth does not support a vectorised backward pass (vectorize=True, "
            "is_grads_batched=True or vmap over autograd.grad). Pass vectorize=False, or call "
            "torch.autograd.grad with retain_graph=True once for each row of the Jacobian."
        )
    return full_precision(device, torch.is_grad_enabled())


def first_backward(
    device: torch.device, cotangents: Sequence[Tensor | None]
) -> contextlib.AbstractContextManager[None]:
    """The same for one that cannot be differentiated either."""
    context = any_backward(device, cotangents)
    if torch.is_grad_enabled():
        raise RuntimeError(
            "torchsmooth has second derivatives of `mean` and `cost` only: a backward pass with "
            "create_graph=True through log_likelihood, cov, std, cross_cov or a sample is not "
            "supported"
        )
    return context
