"""Put questions to terms on many rows, with tensor operations."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._compiler.row_map import pieces
from .._cost.closed_form import closed_form
from .._cost.term import Question, Share, Term
from .._cost.terms import Terms, call

_CPU_ENTRIES = 2**18  # of one argument at once: intermediates stay bounded, and in cache
_CPU_ROWS = 2**14  # the same for narrow rows, whose derivatives are several times as wide
_DEVICE_ENTRIES = 2**22
_FEWEST_ROWS = 32  # in a piece, or the weights would be read too often
_MISSING_RULE = ("not implemented", "unsupported")


class Evaluator:
    """An `Evaluate` for the terms of one problem. Subclasses get the same answers otherwise."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms

    def is_linear(self) -> bool:
        """Whether the cost is known to be quadratic, which only a trace can tell."""
        return False

    @staticmethod
    def in_torch(terms: Terms) -> "Evaluator":
        """One of this kind for these terms, whose `cost` autograd can follow to any order."""
        return Evaluator(terms)

    def __call__(self, term: Term, question: Question, rows: list[Tensor]) -> Share:
        try:
            if not term.functions:
                return call(term, question, rows)
            x = rows[0]
            entries = max(math.prod(row.shape[1:]) for row in rows if len(row) == len(x))
            piece = (
                min(_CPU_ENTRIES // entries, _CPU_ROWS) if x.is_cpu else _DEVICE_ENTRIES // entries
            )
            general = functools.partial(term.formula(question), term)
            return in_pieces(closed_form(term, question, x) or general, piece, rows)
        except RuntimeError as error:
            if not any(sign in str(error) for sign in _MISSING_RULE):
                raise
            raise ValueError(
                f"{term.part}: expected a function that torch.func can differentiate twice, "
                f"got one with an operation that it cannot: {error}. Write that step with plain, "
                "dense operations."
            ) from error


def in_pieces(answer: Callable[..., Share], piece: int, rows: list[Tensor]) -> Share:
    """`answer(*rows)`, for about `piece` rows at a time."""
    count = -(-len(rows[0]) // max(piece, _FEWEST_ROWS))
    if count <= 1:
        return answer(*rows)
    shares = [answer(*some) for some in pieces(-(-len(rows[0]) // count), *rows)]
    return {name: torch.cat([share[name] for share in shares]) for name in shares[0]}
