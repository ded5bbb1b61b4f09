"""The torch modes that the package's own work needs, whatever the caller has switched on."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def full_precision(device: torch.device, grad: bool) -> Iterator[None]:
    """Autocast off, and inference mode off, under which `torch.func` cannot differentiate."""
    with contextlib.ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        if is_autocast(device):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        stack.enter_context(torch.set_grad_enabled(grad))
        yield


def is_autocast(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)


def first_backward(device: torch.device) -> contextlib.AbstractContextManager[None]:
    """For the body of a backward pass that cannot itself be differentiated."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            "torchsmooth has first derivatives only: a backward pass with create_graph=True, as a "
            "second derivative needs, is not supported"
        )
    return full_precision(device, grad=False)
