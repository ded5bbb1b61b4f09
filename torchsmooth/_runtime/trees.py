"""The tensors among the arguments or results of a torch call."""

from collections.abc import Callable
from typing import Any

from torch import Tensor


def map_tensors(function: Callable[[Tensor], Any], tree: object) -> Any:
    """The same nesting of lists, tuples and dicts, with `function` applied to each tensor."""
    if isinstance(tree, Tensor):
        return function(tree)
    if isinstance(tree, dict):
        return {key: map_tensors(function, value) for key, value in tree.items()}
    return [map_tensors(function, x) for x in tree] if isinstance(tree, list | tuple) else tree


def leaves(tree: object) -> list[Tensor]:
    """The tensors, in the order in which `map_tensors` visits them."""
    found: list[Tensor] = []
    map_tensors(found.append, tree)
    return found
