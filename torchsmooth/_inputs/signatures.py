"""Which arguments a user's function takes."""

import inspect
from collections.abc import Callable
from inspect import Parameter
from types import FunctionType
from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor, nn

from .._runtime.torch_internals import uncompiled

_known: WeakKeyDictionary[FunctionType, list[Parameter]] = WeakKeyDictionary()


def required_arguments(name: str, function: Any, most: int) -> int:
    """How many positional arguments a module or function cannot do without."""
    if not callable(function):
        raise TypeError(f"{name}: expected a module or function, got {type(function).__name__}")
    parameters = _parameters(function)
    if parameters is None:
        return 1
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    count = sum(p.default is p.empty for p in positional)
    if count > most:
        raise TypeError(f"{name}: expected at most {most} required arguments, got {count}")
    if getattr(function, "requires_inputs", False):  # a ready part, whose time step decides
        return most
    return count or int(any(p.kind == p.VAR_POSITIONAL for p in parameters))


def with_optional_inputs(function: Any, position: int) -> Callable[..., Tensor] | None:
    """`function` as one that is given the row of `inputs`, if it has a place for that.

    That is an argument at `position` which is called `u` or `inputs` and defaults to None.
    """
    wanted = (_parameters(function) or [])[position : position + 1]
    if not wanted or wanted[0].name not in ("u", "inputs") or wanted[0].default is not None:
        return None
    if getattr(function, "ignores_inputs", False):  # a ready part with a constant time step
        return None
    if wanted[0].kind != Parameter.KEYWORD_ONLY:
        return function
    return lambda *rows: function(*rows[:-1], **{wanted[0].name: rows[-1]})


def unfed_argument(function: Any, position: int) -> Parameter | None:
    """The argument at `position`, if it is named for the inputs but has a default of its own."""
    for found in (_parameters(function) or [])[position : position + 1]:
        if found.name in ("u", "inputs") and found.default is not None:
            return None if found.default is Parameter.empty else found
    return None


def _parameters(function: Any) -> list[Parameter] | None:
    """None for a built-in function, such as torch.sin."""
    function = uncompiled(function)
    target = function.forward if isinstance(function, nn.Module) else function
    if schema := getattr(target, "schema", None):  # TorchScript
        return [
            Parameter(
                a.name if a.name.isidentifier() else "x",
                Parameter.POSITIONAL_OR_KEYWORD,
                default=a.default_value if a.has_default_value() else Parameter.empty,
            )
            for a in schema.arguments
            if a.name != "self"
        ]
    plain = getattr(target, "__func__", target)
    if type(plain) is FunctionType and not vars(plain):  # nothing but its code shapes the signature
        if plain not in _known:
            _known[plain] = list(inspect.signature(plain).parameters.values())
        bound = plain is not target and _known[plain][0].kind != Parameter.VAR_POSITIONAL
        return _known[plain][bound:]
    try:
        return list(inspect.signature(target).parameters.values())
    except (TypeError, ValueError):
        return None
