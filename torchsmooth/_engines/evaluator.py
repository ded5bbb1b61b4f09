"""Put questions to terms on many rows, with tensor operations."""

import torch
from torch import Tensor

from .._compiler.row_map import pieces
from .._cost.term import Question, Share, Term
from .._cost.terms import Terms, call

_CPU_ENTRIES = 2**18  # states times components at once: intermediates stay bounded, and in cache
_DEVICE_ENTRIES = 2**22
_MISSING_RULE = ("not implemented", "unsupported")


class Evaluator:
    """An `Evaluate` for the terms of one problem. Subclasses get the same answers otherwise."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms

    def is_linear(self) -> bool:
        """Whether the cost is known to be quadratic, which only a trace can tell."""
        return False

    def __call__(self, term: Term, question: Question, rows: list[Tensor]) -> Share:
        try:
            return (
                _in_pieces(term, question, rows) if term.functions else call(term, question, rows)
            )
        except RuntimeError as error:
            if not any(sign in str(error) for sign in _MISSING_RULE):
                raise
            raise ValueError(
                f"{term.part}: expected a function that torch.func can differentiate twice, "
                f"got one with an operation that it cannot: {error}. Write that step with plain, "
                "dense operations."
            ) from error


def _in_pieces(term: Term, question: Question, rows: list[Tensor]) -> Share:
    x = rows[0]
    piece = max(1, (_CPU_ENTRIES if x.is_cpu else _DEVICE_ENTRIES) // x.shape[1])
    if len(x) <= piece:
        return call(term, question, rows)
    shares = [call(term, question, some) for some in pieces(piece, *rows)]
    return {name: torch.cat([share[name] for share in shares]) for name in shares[0]}
