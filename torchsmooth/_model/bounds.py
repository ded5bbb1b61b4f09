"""The bounds of a model's states."""

import math
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from .._inputs.arrays import hold

_FREE = {"lower": -math.inf, "upper": math.inf}


class Bounds(nn.Module):
    """Holds the pair `(lower, upper)` for `to` and `state_dict`, and unpacks as that pair."""

    lower: Tensor | None
    upper: Tensor | None

    def __init__(self, pair: Any) -> None:
        super().__init__()
        if not isinstance(pair, tuple | list | Bounds) or len(ends := list(pair)) != 2:
            raise TypeError(f"bounds: expected a pair (lower, upper), got {pair!r}")
        for name, value in zip(("lower", "upper"), ends, strict=True):
            if value is None:
                self.register_buffer(name, None)
                continue
            if isinstance(value, list | tuple):  # None is a free component here too
                value = [_FREE[name] if x is None else x for x in value]
            try:
                hold(self, name, value)
            except TypeError as error:
                raise TypeError(f"bounds: {error}") from None

    def __iter__(self) -> Iterator[Tensor | None]:
        return iter((self.lower, self.upper))

    def __getitem__(self, index: int) -> Tensor | None:
        return (self.lower, self.upper)[index]

    def extra_repr(self) -> str:
        return ", ".join(str(x if x is None else x.tolist()) for x in self)
