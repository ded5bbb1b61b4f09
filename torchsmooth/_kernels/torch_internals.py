"""Every private torch name that the package uses.

If one of the tracing names goes, lowering reports that it cannot run and the tensor path takes
over. The others fall back to doing nothing.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch


def dispatch_mode(handler: Callable[..., Any]) -> Any:
    """A context in which each ATen call goes to `handler(operation, args, kwargs)`."""
    from torch.utils._python_dispatch import TorchDispatchMode

    class Mode(TorchDispatchMode):
        def __torch_dispatch__(
            self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            return handler(operation, args, kwargs or {})

    return Mode()


def decomposition(operation: Any) -> Callable[..., Any] | None:
    """Torch's own definition of an ATen operation in terms of simpler ones."""
    from torch._decomp import decomposition_table

    return decomposition_table.get(operation)


def is_symbolic_zero(tensor: torch.Tensor) -> bool:
    """Whether this is one of autograd's zero tensors, which have no storage."""
    return tensor._is_zerotensor()


def is_distribution_check(function: Any) -> bool:
    """Whether this is the call by which `torch.distributions` validates its arguments."""
    return function is getattr(torch, "_is_all_true", None)


def uncompiled(function: Any) -> Any:
    """The module inside a `torch.compile` wrapper, which would hide its signature and its calls."""
    return getattr(function, "_orig_mod", function)


def inside_transform() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is running."""
    active = getattr(torch._C, "_are_functorch_transforms_active", bool)
    return bool(active()) or getattr(torch.autograd.forward_ad, "_current_level", -1) >= 0


def outside_dynamo(function: Callable[..., Any]) -> Callable[..., Any]:
    """`torch.compiler.disable`, without importing the compiler until the first call."""
    lazily = getattr(torch, "_disable_dynamo", torch.compiler.disable)
    return functools.wraps(function)(lazily(function))


def inside_backward() -> bool:
    """Whether autograd's engine is running the current call, for `torch.func` or for itself."""
    return torch._C._current_graph_task_id() != -1
