"""Ways to make an entry of the table of formulas.

A formula's own torch calls are substituted too, so it must not call the function that it stands
in for. Where torch's kernel is right for some arguments, it reaches it as `aten.<name>`.
"""

import functools
import types
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Table = dict[Callable[..., Any], Callable[..., Any]]

aten = torch.ops.aten


def run_body(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Run one of torch's Python functions, with the calls inside it substituted.

    A mode otherwise sees the outermost call alone. This keeps torch's checks of the arguments.
    """
    if hasattr(torch.overrides, "redispatch_function"):
        return torch.overrides.redispatch_function(function, (), args, kwargs)
    return _without_dispatch(function)(*args, **kwargs)


@functools.cache
def _without_dispatch(function: Callable[..., Any]) -> Callable[..., Any]:
    """For older torch: a copy whose first lines find no mode to hand the call to."""
    tests = (f"has_torch_function{kind}" for kind in ("", "_unary", "_variadic"))
    names = function.__globals__ | dict.fromkeys(tests, lambda *_: False)
    twin = types.FunctionType(
        function.__code__, names, None, function.__defaults__, function.__closure__
    )
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin


def opened(*functions: Callable[..., Any]) -> Table:
    """Entries for Python functions of torch that only call one that has a formula."""
    return {function: functools.partial(run_body, function) for function in functions}


# ATen operations that take the arguments of the torch function of the same name.
_EXPORTED = (
    *("layer_norm", "native_layer_norm", "batch_norm", "instance_norm", "_weight_norm", "mish"),
    *("rnn_tanh", "rnn_relu", "gru", "lstm", "scaled_dot_product_attention", "bilinear"),
    *("rnn_tanh_cell", "rnn_relu_cell", "gru_cell", "lstm_cell", "hardsigmoid", "sinc"),
)


def as_exported(table: Table) -> Table:
    """The same formulas for the ATen operations that a module from `torch.export` calls."""
    entries: Table = {}
    for function, formula in table.items():
        name = getattr(function, "__name__", "")
        own = function is getattr(torch, name, None) or not hasattr(torch, name)
        if name in _EXPORTED and own:
            packet = getattr(aten, name)
            entries[packet.default if "default" in packet.overloads() else packet.input] = formula
    return entries


def in_place(formula: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """The form of `formula` that overwrites its first argument."""
    return lambda input, *args, **kwargs: input.copy_(formula(input.clone(), *args, **kwargs))
