"""Tell, without running a function, that it still computes what it did.

That can be done for one that is closed: all it can reach are numbers, small tensors, torch, `math`,
the package's ready parts and other such functions. Anything else has to be run to find out.
"""

import builtins
import dis
import functools
import types
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor, nn

from .._runtime import small
from .._runtime.torch_internals import tensor_tables
from .ready import is_ready

_VALUES = (int, bool, str, type(None), torch.dtype, torch.device)
_LIBRARIES = ("torch", "math")
_BUILTINS = tuple(
    getattr(builtins, name)
    for name in "abs enumerate float int len list max min pow range reversed sum tuple zip".split()  # noqa: SIM905
)
_TABLES = frozenset(vars(nn.Module()))
_MOST_PARTS = 200  # beyond it a run is as quick; this also ends any recursion


class _Open(Exception):
    """Something was reached whose state cannot be listed."""


def fingerprint(function: object) -> list[Any] | None:
    """All that a closed function depends on, as values to compare; None for any other function."""
    found: list[Any] = [torch.get_default_dtype()]
    try:
        _list(function, found)
    except _Open:
        return None
    return found


def _list(value: Any, found: list[Any]) -> None:
    kind = type(value)
    found.append(kind)
    if len(found) > _MOST_PARTS:
        raise _Open
    parts: Any = ()
    if kind in _VALUES or _is_of_library(value):
        found.append(value)
    elif kind is float:
        found.append(value.hex())  # which tells the two zeros apart, and equates NaN
    elif kind in (Tensor, nn.Parameter):
        if not small.is_small(value) or value.layout is not torch.strided or vars(value):
            raise _Open
        found.append((id(value), value.dtype, value.device, value.shape, value.tolist()))
    elif kind in (tuple, list):
        parts = value
    elif kind is functools.partial:
        parts = value.func, value.args, *value.keywords.items()
    elif kind is types.FunctionType and not vars(value):
        found.append(value.__code__)
        parts = _reached_by(value)
    elif is_ready(value):
        parts = [x for name, x in vars(value).items() if name not in _TABLES]
        parts += [x for table in tensor_tables(value) for x in table.values()]
    else:
        raise _Open
    found.append(len(parts))
    for part in parts:
        _list(part, found)


def _is_of_library(value: object) -> bool:
    if type(value) is types.ModuleType:
        return value.__name__.partition(".")[0] in _LIBRARIES
    if type(value) is types.BuiltinFunctionType:  # a bound method has no module
        if (value.__module__ or "").partition(".")[0] in _LIBRARIES:
            return True
    elif type(value) is not type:
        return False
    return value in _BUILTINS


def _reached_by(function: types.FunctionType) -> list[Any]:
    scope, names = function.__globals__, _global_names(function.__code__)
    if names is None:
        raise _Open
    try:
        parts = [scope[name] if name in scope else getattr(builtins, name) for name in names]
        parts += [cell.cell_contents for cell in function.__closure__ or ()]
    except (AttributeError, ValueError):  # a name without a value yet
        raise _Open from None
    return [*parts, *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).items()]


@functools.lru_cache(maxsize=512)
def _global_names(code: Hashable) -> tuple[str, ...] | None:
    """Those that the code and the functions inside it read; None if it imports or assigns any."""
    assert isinstance(code, types.CodeType)
    steps = list(dis.get_instructions(code))
    inner = [_global_names(x) for x in code.co_consts if isinstance(x, types.CodeType)]
    if None in inner or any(x.opname in ("IMPORT_NAME", "STORE_GLOBAL") for x in steps):
        return None
    own = [x.argval for x in steps if x.opname.startswith("LOAD") and _is_global(x.opname)]
    return tuple(dict.fromkeys([*own, *(name for names in inner for name in names or ())]))


def _is_global(operation: str) -> bool:
    return "GLOBAL" in operation or "NAME" in operation
