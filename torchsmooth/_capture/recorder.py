"""Write down what a user's function computes, in one run of it."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime import torch_internals
from .adapter import Adapter, is_special, role, substitute
from .faults import DIFFERENTIATES, DRAWS
from .numbers import Lifted, lifting, with_floats

_PRODUCTS = (  # how their names begin
    *("linear", "bilinear", "matmul", "rmatmul", "mm", "mv", "bmm", "addmm", "addmv", "einsum"),
    *("tensordot", "conv", "rnn", "gru", "lstm", "multi_head"),
)


class Capture(NamedTuple):
    """A tensor that the function reads, and that is neither an argument nor made by it."""

    tensor: Tensor
    used: Tensor  # what the run got for it: the tensor itself, or a copy
    before: Tensor  # the value of `used` when it was first read
    version: int

    def was_written(self) -> bool:
        changed = torch_internals.version(self.used) != self.version
        return changed or not identical(self.used, self.before)


class Recorder(Adapter):
    """Notes each call with its Python arguments on `tape`, and each `Capture`.

    Real floating-point tensors are on the tape by shape, and all others by value. The values of its
    floats are in `numbers`. Equal tapes and numbers are strong evidence of the same computation,
    but no proof, so compiled code is also checked.
    """

    def __init__(
        self, arguments: list[Tensor], replacements: dict[int, Tensor], lifted: Lifted
    ) -> None:
        super().__init__(arguments[0].dtype, replacements, None, frozenset(replacements), lifted)
        self.tape: list[Hashable] = []
        self.numbers: list[float] = []
        self.captures: list[Capture] = []
        self.needs_adapter = bool(replacements or lifted)
        self.custom_backward = False  # whether a derivative is Python code that no tape shows
        self.multiplies = False  # whether it takes a matrix product
        self._seen = list(arguments)  # keeps the ids taken
        self._slots = {id(tensor): (i,) for i, tensor in enumerate(arguments)}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if kwargs or self.needs_adapter or not _is_ordinary(func):
            return self._record(func, types, args, kwargs or {})
        # The same in fewer steps, for the usual call: on known tensors and floats.
        slots, shown = self._slots, []
        for argument in args:
            if (slot := slots.get(id(argument))) is None and type(argument) is not float:
                return self._record(func, types, args, {})
            shown.append(slot or float)
        if float in shown:
            self.numbers += [x for x in args if type(x) is float]
        self.tape.append((func, tuple(shown)))
        self.custom_backward |= torch_internals.inside_custom_function()
        result = func(*args)
        if type(result) is not Tensor or result.dtype is not self.dtype:
            return self._noted(self._in_own_dtype(result, func, types, args, {}))
        if id(result) not in slots:
            self._take_slot(result)
        return result

    def _record(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        kind = role(func)
        if self.lifted and (call := lifting(self.lifted, func, args, kwargs)):
            with self:
                return call()
        shown = with_floats(func, args)
        self.tape.append((func, self.describe((shown, *kwargs.items()) if kwargs else shown)))
        if kind == "draws" and kwargs.get("training", True) and kwargs.get("p", 1):
            raise RuntimeError(DRAWS)
        if kind == "differentiates" and not torch_internals.inside_transform():
            raise RuntimeError(DIFFERENTIATES)
        self.custom_backward |= kind == "hooks" or torch_internals.inside_custom_function()
        self.multiplies |= is_product(func)
        if not self.needs_adapter and is_special(func):
            checks = torch_internals.is_distribution_check(func)
            self.needs_adapter = checks or substitute(func, args) is not None
        if self.needs_adapter:
            return self._noted(super().__torch_function__(func, types, args, kwargs))
        return self._noted(self._in_own_dtype(func(*args, **kwargs), func, types, args, kwargs))

    def _in_own_dtype(self, result: Any, *call: Any) -> Any:
        if isinstance(result, Tensor) and self.cast(result) is not result:
            self.needs_adapter = True
            # A new tensor is made again, since rounding to another dtype has lost digits.
            return super().__torch_function__(*call)
        return result

    def _noted(self, result: Any) -> Any:
        for part in result if isinstance(result, tuple | list) else (result,):
            if isinstance(part, Tensor) and id(part) not in self._slots:
                self._take_slot(part)
        return result

    def describe(self, value: Any) -> Hashable:
        """What stands on the tape for an argument."""
        kind = type(value)
        if kind is int or kind is str or value is None:
            return value
        if isinstance(value, float):
            self.numbers.append(value)
            return float
        if isinstance(value, tuple | list):
            return tuple([self._slots.get(id(part)) or self.describe(part) for part in value])
        if isinstance(value, Tensor):
            return self._slots.get(id(value)) or self._capture(value)
        if kind is slice:
            return "slice", self.describe((value.start, value.stop, value.step))
        if hasattr(kind, "__array__"):  # its repr would leave digits and entries out
            array = np.asarray(value)
            return array.dtype.str, array.shape, array.tobytes()
        return getattr(value, "__code__", None) or repr(value)

    def _take_slot(self, tensor: Tensor) -> None:
        self._slots[id(tensor)] = (len(self._seen),)
        self._seen.append(tensor)

    def _capture(self, tensor: Tensor) -> Hashable:
        self._take_slot(tensor)
        used = tensor  # one copy serves the whole run, so that writes to it are seen
        if self.replacements or tensor.dtype is not self.dtype or tensor.is_inference():
            with torch.enable_grad():
                used = self.adapt(tensor)
        if used is not tensor:
            self.replacements[id(tensor)], self.needs_adapter = used, True
            self._slots[id(used)] = self._slots[id(tensor)]
        before = detached_copy(used)
        self.captures.append(Capture(tensor, used, before, torch_internals.version(used)))
        if tensor.is_floating_point() or tensor.is_meta:
            return "captured", tensor.shape
        return tensor.dtype, tensor.shape, tuple(before.to_dense().flatten().tolist())


@functools.lru_cache(maxsize=2048)
def is_product(func: Any) -> bool:
    return getattr(func, "__name__", "").strip("_").startswith(_PRODUCTS)


@functools.lru_cache(maxsize=2048)
def _is_ordinary(func: Any) -> bool:
    return not (is_special(func) or is_product(func))


def detached_copy(tensor: Tensor) -> Tensor:
    return (tensor.detach() if tensor.requires_grad else tensor).clone()


def identical(a: Tensor, b: Tensor) -> bool:
    """Equality, with NaN equal to NaN."""
    if a.is_meta or b.is_meta:
        return a.shape == b.shape
    if a.layout is not torch.strided or b.layout is not torch.strided:
        a, b = a.to_dense(), b.to_dense()
    return torch.equal(a, b) or (a.shape == b.shape and torch.allclose(a, b, 0, 0, equal_nan=True))
