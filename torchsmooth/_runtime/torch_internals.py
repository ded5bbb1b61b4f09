"""Every private torch name that the package uses.

If one of the tracing names goes, there is one warning and the tensor path takes over. The others
fall back to doing nothing.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch

from .warning import warn_of_slow_path

# What a mode is called with: a torch function or ATen overload, and whatever it was given.
Operation = Any
Arguments = Any
Keywords = Any

_DYNAMO = "torch._dynamo"  # importing it takes a second, and without it nothing is being compiled


def can_watch() -> bool:
    """Whether torch has what `dispatch_mode` needs. Its first no is a warning."""
    has_mode = hasattr(sys.modules.get("torch.utils._python_dispatch"), "TorchDispatchMode")
    if not (found := has_mode and hasattr(torch._C, "_current_graph_task_id")):
        warn_of_slow_path(f"torch {torch.__version__} has no dispatch modes that it can use")
    return found


def dispatch_mode(handler: Callable[..., Any]) -> Any:
    """A context in which each ATen call goes to `handler(operation, args, kwargs)`."""
    if not can_watch():
        raise RuntimeError("torch has no dispatch modes")
    from torch.utils._python_dispatch import TorchDispatchMode

    class Mode(TorchDispatchMode):
        @classmethod
        def _should_skip_dynamo(cls) -> bool:
            return _DYNAMO in sys.modules

        def __torch_dispatch__(
            self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            return handler(operation, args, kwargs or {})

    return Mode()


def decomposition(operation: Any) -> Callable[..., Any] | None:
    """Torch's own definition of an ATen operation in terms of simpler ones."""
    try:
        from torch._decomp import decomposition_table
    except ImportError:
        return None
    return decomposition_table.get(operation)


def is_symbolic_zero(tensor: torch.Tensor) -> bool:
    """Whether this is one of autograd's zero tensors, which have no storage."""
    return getattr(tensor, "_is_zerotensor", bool)()


def is_distribution_check(function: Any) -> bool:
    """Whether this is the call by which `torch.distributions` validates its arguments."""
    return function is getattr(torch, "_is_all_true", None)


def uncompiled(function: Any) -> Any:
    """The module inside a `torch.compile` wrapper, which would hide its signature and its calls."""
    if isinstance(function, torch.nn.Module):
        inner = function._modules.get("_orig_mod") if "_orig_mod" in function._modules else None
        return function if inner is None else inner
    return getattr(function, "_torchdynamo_orig_callable", function)


def is_compiled(function: object) -> bool:
    """Whether calling this enters `torch.compile`."""
    own = getattr(function, "__dict__", {})
    return "_torchdynamo_orig_callable" in own or own.get("_compiled_call_impl") is not None


def tensor_tables(module: torch.nn.Module) -> tuple[Any, Any]:
    """The mappings that hold a module's own buffers and its own parameters."""
    return module._buffers, module._parameters


def has_hooks(module: torch.nn.Module) -> bool:
    """Whether calling a module may run more than its `forward`; true if torch no longer tells."""
    kinds = "forward_hooks", "forward_pre_hooks", "backward_hooks", "backward_pre_hooks"
    return any(
        getattr(module, f"_{kind}", True)
        or getattr(torch.nn.modules.module, f"_global_{kind}", True)
        for kind in kinds
    )


def version(tensor: torch.Tensor) -> int:
    """A count of the writes to a tensor."""
    return 0 if tensor.is_inference() else tensor._version


def is_batched(value: object) -> bool:
    """Whether this is a tensor that `vmap` maps over, or a cotangent of a vectorised Jacobian."""
    names = "is_batchedtensor", "is_legacy_batchedtensor"
    tests = [getattr(torch._C._functorch, name, lambda _: False) for name in names]
    return isinstance(value, torch.Tensor) and any(test(value) for test in tests)


def is_symbolic(value: object) -> bool:
    """Whether this stands for a tensor, without its values, while a graph is being captured."""
    return type(value).__name__ in ("Proxy", "FakeTensor", "FunctionalTensor")


def all_gradients_enabled() -> contextlib.AbstractContextManager[None]:
    """Both reverse and forward mode, as `inside_custom_function` needs."""
    usual = torch.is_grad_enabled() and _is_forward_mode_enabled()
    return contextlib.nullcontext() if usual else _enabling_all_gradients()


@contextlib.contextmanager
def _enabling_all_gradients() -> Iterator[None]:
    forward = getattr(torch.autograd.forward_ad, "_set_fwd_grad_enabled", contextlib.nullcontext)
    with torch.enable_grad(), forward(True):
        yield


def inside_custom_function() -> bool:
    """Whether the `forward` of an `autograd.Function` is running: it turns forward mode off."""
    return not _is_forward_mode_enabled()


_is_forward_mode_enabled = getattr(torch._C, "_is_fwd_grad_enabled", bool)


def has_saved_tensor_hooks() -> bool:
    top = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", lambda _: None)
    return top(True) is not None


@contextlib.contextmanager
def without_saved_tensor_hooks() -> Iterator[None]:
    """Lift the hooks of `checkpoint` or `save_on_cpu`, under which `torch.func` refuses to run."""
    autograd, lifted = torch._C._autograd, []
    top = getattr(autograd, "_top_saved_tensors_default_hooks", lambda _: None)
    try:
        while (hooks := top(True)) is not None:
            autograd._pop_saved_tensors_default_hooks()
            lifted.append(hooks)
        yield
    finally:
        for hooks in reversed(lifted):
            autograd._push_saved_tensors_default_hooks(*hooks)


def inside_transform() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is running."""
    active = getattr(torch._C, "_are_functorch_transforms_active", bool)
    return bool(active()) or getattr(torch.autograd.forward_ad, "_current_level", -1) >= 0


def is_leaf_or_its_view(tensor: torch.Tensor) -> bool:
    """Whether its graph saves no tensor, so that any number of backward passes can run through."""
    return tensor.is_leaf or (tensor._base is not None and tensor._base.is_leaf)


def outside_dynamo(function: Callable[..., Any]) -> Callable[..., Any]:
    """`torch.compiler.disable`, without importing the compiler."""
    disabled = getattr(torch, "_disable_dynamo", torch.compiler.disable)(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (disabled if _DYNAMO in sys.modules else function)(*args, **kwargs)

    return call


def run_backward(outputs: Any, weights: Any, sources: Any, create_graph: bool) -> Any:
    """`torch.autograd.grad` on tuples, which keeps the graph and allows unused sources.

    It leaves out the check of the weights' shapes, which imports SymPy, and compiled autograd.
    """
    engine = getattr(torch.autograd.graph, "_engine_run_backward", None)
    compiled = sys.modules.get(f"{_DYNAMO}.compiled_autograd")
    # In torch 2.6 each switch loses a reference to False, which in the end aborts Python 3.11.
    if not getattr(compiled, "compiled_autograd_enabled", True):
        compiled = None
    with getattr(compiled, "_disable", contextlib.nullcontext)():
        if engine is None:
            return torch.autograd.grad(outputs, sources, weights, True, create_graph, True, True)
        return engine(outputs, weights, True, create_graph, sources, True, accumulate_grad=False)


def first_vmap_lock() -> Any:
    """The lock that torch holds while a process's first `vmap` loads its rules, or None."""
    modules = (sys.modules.get(f"torch._functorch.{name}") for name in ("vmap", "predispatch"))
    return next(filter(None, (getattr(x, "DECOMPOSITIONS_LOCK", None) for x in modules)), None)


def weight_norm_kernels() -> list[Callable[..., Any]]:
    """The function `(v, g, dim)` behind both forms of weight norm, if torch still has it."""
    return [torch._weight_norm] if hasattr(torch, "_weight_norm") else []


def skip_validation(law: torch.distributions.Distribution) -> None:
    """Turn off the checks in this one law's `log_prob`."""
    vars(law)["_validate_args"] = False


def summary_writer_thread(writer: Any) -> Any:
    """The thread that writes a `SummaryWriter`'s events; None if the writer is closed."""
    try:
        return writer.file_writer.event_writer._async_writer._worker
    except AttributeError:
        return None


def open_summary_writer(writer: Any) -> None:
    """Give a closed `SummaryWriter` a new file and thread, as its next event would."""
    getattr(writer, "_get_file_writer", bool)()


def inside_backward() -> bool:
    """Whether autograd's engine is running the current call, for `torch.func` or for itself."""
    return torch._C._current_graph_task_id() != -1
