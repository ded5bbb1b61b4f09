"""The package's own parts, which need not be run again while their attributes stay the same.

A user's function can depend on anything, so it runs on every call. These are known to read nothing
but their own numbers and tensors.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .._runtime import small
from .._runtime.torch_internals import has_hooks, tensor_tables

_Class = TypeVar("_Class", bound=type)
_Found = TypeVar("_Found")
_MOST_REMEMBERED = 64
_TABLES = frozenset(vars(nn.Module()))

_forwards: dict[type, object] = {}  # by exact class, since a subclass may compute something else
_remembered: dict[Hashable, tuple[Any, object]] = {}


def ready(part: _Class) -> _Class:
    """Declare that a module's `forward` is a function of its arguments and attributes alone."""
    _forwards[part] = part.forward  # type: ignore[attr-defined]
    return part


def is_ready(part: object) -> bool:
    """Whether calling it runs the `forward` that was declared, and nothing else."""
    declared = _forwards.get(type(part))
    if declared is None or not isinstance(part, nn.Module) or declared is not type(part).forward:
        return False
    return "forward" not in vars(part) and not has_hooks(part)


def unless_unchanged(part: Any, find: Callable[[], _Found], name: str, *given: Tensor) -> _Found:
    """`find()`, or what it gave before for this ready part and these very, read-only tensors.

    The result must carry no graph, so a part that learns is always run.
    """
    if not is_ready(part) or torch.is_inference_mode_enabled():
        return find()
    settings = [x for key, x in vars(part).items() if key not in _TABLES]
    tensors = [x for table in tensor_tables(part) for x in table.values()]
    plain = all(type(x) in (float, int, bool) for x in settings)
    if not plain or not all(_is_constant(x) for x in tensors):
        return find()
    values = [(id(x), x.dtype, x.device, x.shape, *small.numbers(x)) for x in tensors]
    key = id(part), name, torch.get_default_dtype(), *map(id, given), *settings, *values
    if (known := _remembered.get(key)) is None:
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        known = _remembered[key] = find(), (part, given, tensors)  # which keeps their ids taken
    return known[0]


def _is_constant(tensor: object) -> bool:
    return type(tensor) is Tensor and not tensor.requires_grad and small.is_small(tensor)
