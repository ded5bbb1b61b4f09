"""Recognise the torch calls that a `TorchFunctionMode` is handed."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

_IN_PLACE_OPERATORS = (
    "__setitem__",
    "__iadd__",
    "__isub__",
    "__imul__",
    "__itruediv__",
    "__ipow__",
)


def spellings(*names: str) -> frozenset[Any]:
    """Torch's functions, methods and operators of these names."""
    homes = (torch, torch.special, functional, Tensor)
    forms = [form for name in names for form in (name, f"__{name}__")]
    return frozenset(getattr(home, form) for home in homes for form in forms if hasattr(home, form))


def writes(func: Any, kwargs: dict[str, Any]) -> bool:
    """Whether the call changes one of its arguments."""
    name = getattr(func, "__name__", "")
    by_name = name in _IN_PLACE_OPERATORS or (name.endswith("_") and not name.endswith("__"))
    return by_name or kwargs.get("out") is not None or bool(kwargs.get("inplace"))


def tensors_in(value: Any) -> Iterator[Tensor]:
    """The tensors in nested tuples and lists."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, tuple | list):
        for part in value:
            yield from tensors_in(part)
