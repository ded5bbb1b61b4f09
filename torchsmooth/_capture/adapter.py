"""Adjust the torch calls of a user's function, in this thread only."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._runtime.torch_internals import is_batched, is_distribution_check
from .formulas import PLAIN
from .numbers import Lifted, lifting

_COMPLEX = {torch.float32: torch.complex64, torch.float64: torch.complex128}


class Adapter(TorchFunctionMode):
    """Runs a function in one dtype, with plain formulas, and with some captured tensors replaced.

    The user's modules are not touched. Argument checks of `torch.distributions` are skipped, since
    a trial step that leaves the domain must give NaN for its own item and not an exception for all.

    Args:
        dtype: that of all real arithmetic.
        replacements: what to use for a tensor, by its `id`.
        reported: the dtype that tensors claim to have. A function that reads `finfo(x.dtype)` then
            stays the same function when it is run with more digits.
        written: the ids of the replaced tensors that the function writes to.
        lifted: the tensors that stand in for some Python numbers.
    """

    def __init__(
        self,
        dtype: torch.dtype,
        replacements: dict[int, Tensor],
        reported: torch.dtype | None = None,
        written: frozenset[int] = frozenset(),
        lifted: Lifted | None = None,
    ) -> None:
        super().__init__()
        self.dtype, self.replacements = dtype, replacements
        self.reported, self.written = reported or dtype, written
        self.lifted = lifted or {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, kind = kwargs or {}, role(func)
        if is_distribution_check(func):
            return True
        if self.lifted and (call := lifting(self.lifted, func, args, kwargs)):
            with self:
                return call()
        if formula := substitute(func, args):
            with self:
                return formula(*args, **kwargs)
        if kind == "reads" and id(args[0]) not in self.written:
            return func(*args, **kwargs)  # the number shows on the tape, as any Python value does
        if kind == "casts":
            func, args = Tensor.to, (*args, self.dtype)
        result = func(*self.adapt(args), **{key: self.adapt(x) for key, x in kwargs.items()})
        if result is self.dtype:
            return self.reported
        # Cast what is made here at once, so that later writes to it are not lost in a copy.
        return self.cast(result) if isinstance(result, Tensor) else result

    def adapt(self, value: Any) -> Any:
        """An argument of a torch call, as that call should get it."""
        if isinstance(value, Tensor):
            return self.cast(self.replacements.get(id(value), value))
        if isinstance(value, tuple | list) and type(value) is not torch.Size:
            return (list if isinstance(value, list) else tuple)([self.adapt(x) for x in value])
        return self.dtype if value is torch.float32 or value is torch.float64 else value

    def cast(self, tensor: Tensor) -> Tensor:
        """`tensor` itself if it can be used as it is."""
        if tensor.dtype != self.dtype:
            if tensor.is_floating_point():
                return tensor.to(self.dtype)
            if tensor.is_complex():
                tensor = tensor.to(_COMPLEX.get(self.dtype, tensor.dtype))
        stranded = tensor.is_inference() and not torch.is_inference_mode_enabled()
        return tensor.clone() if stranded else tensor


def substitute(func: Any, args: Any) -> Callable[..., Any] | None:
    """What to call in place of this torch function, if anything."""
    if role(func) == "builds" and args and isinstance(args[-1], list | tuple):
        entries = _entries(args[-1])
        # Entries that depend on the state stay an error, which says what to write.
        if any(x.is_floating_point() for x in entries) and not any(map(is_batched, entries)):
            return functools.partial(_stacked, entries[0])
    if role(func) == "raises" and type(args[-1] if args else None) in (int, float):
        return None  # torch's own power is right for a plain exponent, and too common to slow down
    return PLAIN.get(func)


@functools.lru_cache(maxsize=2048)
def is_special(func: Any) -> bool:
    """Whether an `Adapter` might do more with this torch function than cast its arguments."""
    return bool(role(func)) or func in PLAIN or is_distribution_check(func)


def _entries(nested: Any) -> list[Tensor]:
    if isinstance(nested, list | tuple):
        return [entry for part in nested for entry in _entries(part)]
    return [nested] if isinstance(nested, Tensor) else []


def _stacked(like: Tensor, *args: Any, dtype: torch.dtype | None = None, **_: Any) -> Tensor:
    """`torch.tensor([[1, dt], [0, 1]])`, such that it follows the tensor `dt` and its gradient."""

    def build(part: Any) -> Tensor:
        if isinstance(part, Tensor):
            return part.reshape(()).double()
        if not _entries(part):
            return torch.as_tensor(part, dtype=torch.float64, device=like.device)
        return torch.stack([build(entry) for entry in part])

    return build(args[-1]).to(dtype or (args[0].dtype if len(args) > 1 else torch.float64))


_ROLES = {
    "reads": ("item", "tolist", "numpy", "__array__", "__float__", "__int__", "__bool__"),
    "casts": ("float", "double"),
    "builds": ("tensor", "as_tensor", "asarray", "new_tensor"),
    "raises": ("pow", "__pow__"),
    "hooks": ("register_hook",),
    "differentiates": ("grad", "backward"),
}


@functools.lru_cache(maxsize=2048)
def role(func: Any) -> str:
    """A key of `_ROLES`, "draws" for random numbers, or "" for an ordinary torch function."""
    name = getattr(func, "__name__", "")
    if name.startswith("rand") or ("dropout" in name and func.__module__ == "torch.nn.functional"):
        return "draws"
    return next((kind for kind, names in _ROLES.items() if name in names), "")
