"""Evaluate `Terms` on many rows with tensor operations."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._problem.terms import Outputs, Terms

_CPU_ENTRIES = 2**18  # states times components at once: intermediates stay bounded, and in cache
_DEVICE_ENTRIES = 2**22
_MISSING_RULE = ("not implemented", "unsupported")


class Evaluator:
    def __init__(self, terms: Terms) -> None:
        self.terms = terms

    def is_linear(self) -> bool:
        """Only a trace can tell."""
        return False

    def __call__(self, term: str, x: Tensor, *others: Tensor) -> Outputs:
        """The method `term` of `Terms` at x (N, d); the other arguments have N rows or one."""
        try:
            return self._in_pieces(getattr(self.terms, term), x, *others)
        except RuntimeError as error:
            if not any(sign in str(error) for sign in _MISSING_RULE):
                raise
            raise ValueError(
                f"{part_of(term)}: expected a function that torch.func can differentiate twice, "
                f"got one with an operation that it cannot: {error}. Write that step with plain, "
                "dense operations."
            ) from error

    def _in_pieces(self, function: Callable[..., Outputs], x: Tensor, *others: Tensor) -> Outputs:
        piece = max(1, (_CPU_ENTRIES if x.is_cpu else _DEVICE_ENTRIES) // x.shape[1])
        if len(x) <= piece:
            return function(x, *others)
        outputs = [function(*arguments) for arguments in pieces(piece, x, *others)]
        return tuple(torch.cat(parts) for parts in zip(*outputs, strict=True))


def part_of(term: str) -> str:
    """The model's part that a term calls."""
    return "observation" if term.startswith(("loss", "observe")) else "dynamics"


def pieces(size: int, *arrays: Tensor) -> list[list[Tensor]]:
    """Split arrays of N rows or one into runs of at most `size` rows."""
    starts = range(0, max(len(arrays[0]), 1), size)
    return [[x if len(x) == 1 else x[i : i + size] for x in arrays] for i in starts]
