"""Watch or adjust the torch calls of a user's function, in this thread only."""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._kernels.torch_internals import is_distribution_check
from .formulas import PLAIN


class Adapter(TorchFunctionMode):
    """Runs a function in one dtype, and with some captured tensors replaced (by `id`).

    The user's modules are not touched. Argument checks of `torch.distributions` are skipped, since
    a trial step that leaves the domain must give NaN for its own item and not an exception for all.
    """

    def __init__(self, dtype: torch.dtype, replacements: dict[int, Tensor]) -> None:
        super().__init__()
        self.dtype, self.replacements = dtype, replacements

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if is_distribution_check(func):
            return True
        if func in PLAIN:
            with self:
                return PLAIN[func](*args, **(kwargs or {}))
        if _role(func) == "reads":  # the number then shows on the tape, as any Python value does
            return func(*args, **(kwargs or {}))
        named = {key: self.adapt(value) for key, value in (kwargs or {}).items()}
        result = func(*self.adapt(args), **named)
        # Cast what is made here at once, so that later writes to it are not lost in a copy.
        return self.adapt(result) if isinstance(result, Tensor) else result

    def adapt(self, value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)([self.adapt(part) for part in value])
        if not isinstance(value, Tensor):
            return value
        value = self.replacements.get(id(value), value)
        if value.is_floating_point() and value.dtype != self.dtype:
            return value.to(self.dtype)
        return value.clone() if value.is_inference() else value


class Recorder(Adapter):
    """Notes each call with its Python arguments, and each tensor that comes from outside.

    Two runs with equal tapes compute the same function of their arguments and `captured`.
    """

    def __init__(self, arguments: list[Tensor]) -> None:
        super().__init__(arguments[0].dtype, {})
        self.tape: list[Hashable] = []
        self.captured: list[Tensor] = []  # floating point only: the others are on the tape by value
        self.needs_adapter = False
        self._seen = list(arguments)  # keeps the ids taken
        self._slots = {id(tensor): (i,) for i, tensor in enumerate(arguments)}
        self._outside: set[int] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.tape.append((func, self.describe((args, *kwargs.items()) if kwargs else args)))
        role = _role(func)
        if role == "writes" and id(args[0]) in self._outside:
            raise RuntimeError("it changes one of its own tensors in place")
        if role == "draws" and (kwargs or {}).get("training", True) and (kwargs or {}).get("p", 1):
            raise RuntimeError("it draws random numbers")
        if self.needs_adapter or is_distribution_check(func) or func in PLAIN:
            self.needs_adapter = True
            result = super().__torch_function__(func, types, args, kwargs)
        else:
            result = func(*args, **kwargs) if kwargs else func(*args)
        if isinstance(result, Tensor):
            return self._note(result)
        if isinstance(result, tuple | list):
            for part in result:
                if isinstance(part, Tensor):
                    self._note(part)
        return result

    def describe(self, value: Any) -> Hashable:
        kind = type(value)
        if kind is tuple or kind is list:
            return tuple([self._slots.get(id(part)) or self.describe(part) for part in value])
        if kind is int or kind is str or value is None:
            return value
        if isinstance(value, Tensor):
            return self._slots.get(id(value)) or self._capture(value)
        if kind is slice:
            return "slice", self.describe((value.start, value.stop, value.step))
        if isinstance(value, np.ndarray):
            return value.dtype.str, value.shape, value.tobytes()
        return repr(value)

    def _note(self, result: Tensor) -> Tensor:
        if result.dtype != self.dtype and result.is_floating_point():
            self.needs_adapter = True
            result = result.to(self.dtype)
        if id(result) not in self._slots:
            self._slots[id(result)] = (len(self._seen),)
            self._seen.append(result)
        return result

    def _capture(self, tensor: Tensor) -> Hashable:
        self._slots[id(tensor)] = (len(self._seen),)
        self._seen.append(tensor)
        self._outside.add(id(tensor))
        floating = tensor.is_floating_point()
        self.needs_adapter |= tensor.is_inference() or (floating and tensor.dtype != self.dtype)
        if floating:
            self.captured.append(tensor)
            return "captured", tensor.shape
        return tensor.dtype, tensor.shape, tuple(tensor.flatten().tolist())


@functools.lru_cache(maxsize=1024)
def _role(func: Any) -> str:
    name = getattr(func, "__name__", "")
    in_place = ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__")
    if name in ("item", "__float__", "__bool__"):
        return "reads"
    if name.startswith("rand") or ("dropout" in name and func.__module__ == "torch.nn.functional"):
        return "draws"
    if name in in_place or (name.endswith("_") and not name.endswith(("__", "requires_grad_"))):
        return "writes"
    return ""
