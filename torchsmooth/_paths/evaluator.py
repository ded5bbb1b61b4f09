"""Evaluate `Terms` on many rows with tensor operations."""

import torch
from torch import Tensor

from .._problem.terms import Outputs, Terms

_CPU_ENTRIES = 2**18  # states times components at once: intermediates stay bounded, and in cache
_DEVICE_ENTRIES = 2**22


class Evaluator:
    def __init__(self, terms: Terms) -> None:
        self.terms = terms

    def is_linear(self) -> bool:
        """Only a trace can tell."""
        return False

    def __call__(self, term: str, x: Tensor, *others: Tensor) -> Outputs:
        """The method `term` of `Terms` at x (N, d); the other arguments have N rows or one."""
        function = getattr(self.terms, term)
        piece = max(1, (_CPU_ENTRIES if x.is_cpu else _DEVICE_ENTRIES) // x.shape[1])
        if len(x) <= piece:
            return function(x, *others)
        outputs = [function(*arguments) for arguments in pieces(piece, x, *others)]
        return tuple(torch.cat(parts) for parts in zip(*outputs, strict=True))


def pieces(size: int, *arrays: Tensor) -> list[list[Tensor]]:
    """Split arrays of N rows or one into runs of at most `size` rows."""
    starts = range(0, max(len(arrays[0]), 1), size)
    return [[x if len(x) == 1 else x[i : i + size] for x in arrays] for i in starts]
