"""Tell from its ATen calls whether a function is A x + b(u), with one matrix A for all rows.

Unlike a trace this follows whole storages, so it costs one call however large the state is, and is
done anew for every solve. An operation that is not listed here makes the answer no.
"""

import enum
from typing import Any

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .._runtime import torch_internals
from .._runtime.torch_internals import Arguments, Keywords, Operation
from .._runtime.trees import leaves

# Affine in all their floating-point arguments together, as every view is too.
_SUMS = frozenset(
    {
        *("add", "sub", "rsub", "neg", "sum", "mean", "cumsum", "where", "constant_pad_nd"),
        *("cat", "stack", "clone", "copy", "_to_copy", "_unsafe_view", "repeat", "flip", "roll"),
        *("index", "index_select", "gather", "index_put", "index_add", "tril", "triu"),
        *("diag_embed", "select_scatter", "slice_scatter"),
    }
)
# The position of the first of two factors.
_PRODUCTS = dict.fromkeys(("mul", "mm", "mv", "bmm", "dot", "convolution"), 0) | dict.fromkeys(
    ("addmm", "addmv", "baddbmm"), 1
)
_FILLS = frozenset({"zeros", "ones", "full", "empty"})  # take only shape and type from a tensor


class _Source(enum.Flag):
    NONE = 0
    STATE = enum.auto()
    INPUTS = enum.auto()


def is_affine(function: CapturedFunction, by_row: bool = False) -> bool:
    """Whether it is certain that its Jacobian in the state is the same for all arguments.

    With `by_row` that Jacobian may depend on the inputs.
    """
    if function.custom_backward or function.computation.opaque:
        return False
    if any(x.layout != torch.strided for x in function.captured):
        return False
    x, *inputs = (torch.stack([row.detach()] * 2) for row in function.example)
    watcher = _Watcher(x, [] if by_row else inputs)
    try:
        with torch.no_grad(), torch_internals.dispatch_mode(watcher.handle):
            function(x, *inputs)
    except Exception:  # such as a tensor without a storage; the general path can still run
        return False
    return watcher.affine


class _Watcher:
    """Knows what each storage depends on. While `affine`, all that depend on the state are so."""

    def __init__(self, x: Tensor, inputs: list[Tensor]) -> None:
        self.affine, self._dtype = True, x.dtype
        self._sources: dict[int, _Source] = {}
        self._kept: list[Tensor] = []  # so that no address is used twice
        self._mark(x, _Source.STATE)
        self._mark(inputs, _Source.INPUTS)

    def handle(self, operation: Operation, args: Arguments, kwargs: Keywords) -> Any:
        name = operation.overloadpacket.__name__.removesuffix("_")
        fills = name.removeprefix("new_").removesuffix("_like") in _FILLS
        if not self.affine or fills or operation.namespace in ("profiler", "prim"):
            return operation(*args, **kwargs)
        sources = self._sources_of((args, kwargs))
        if _Source.STATE in sources and not self._keeps_affine(operation, name, args, kwargs):
            with torch_internals.dispatch_mode(self.handle):  # inference mode leaves calls whole
                result = operation.decompose(*args, **kwargs)
            if result is not NotImplemented:
                return result
            self.affine = False
        result = operation(*args, **kwargs)
        if _Source.STATE in sources and any(x.dtype != self._dtype for x in leaves(result)):
            self.affine = False
        # A call may also write to an argument that it does not return.
        self._mark((result, args) if operation.namespace != "aten" else result, sources)
        return result

    def _keeps_affine(
        self, operation: Operation, name: str, args: Arguments, kwargs: Keywords
    ) -> bool:
        choices = [x for x in leaves((args, kwargs)) if not x.is_floating_point()]
        if operation.namespace != "aten" or self._sources_of(choices):
            return False
        if name in _PRODUCTS:
            left, right = (self._sources_of(args[_PRODUCTS[name] + i]) for i in range(2))
            return not (left and right and _Source.STATE in left | right)
        if name == "div":
            return not self._sources_of(args[1]) and kwargs.get("rounding_mode") is None
        return name in _SUMS or operation.is_view or torch.Tag.inplace_view in operation.tags

    def _sources_of(self, tree: object) -> _Source:
        found = _Source.NONE
        for tensor in leaves(tree):
            found |= self._sources.get(tensor.untyped_storage().data_ptr(), _Source.NONE)
        return found

    def _mark(self, tree: object, sources: _Source) -> None:
        for tensor in leaves(tree):
            if sources and tensor.numel():
                address = tensor.untyped_storage().data_ptr()
                self._sources[address] = self._sources_of(tensor) | sources
                self._kept.append(tensor)
