"""Take a network's derivatives layer by layer, and hold them to torch's own."""

import contextlib
import weakref
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._capture.function import Computation
from .._capture.probes import irregular, slopes
from .._cost.layered import Layered, layered
from .._cost.term import Question, Share, Term
from .._cost.terms import Terms
from .._layerwise.network import Expansion, Network
from .._layerwise.record import NotLayered, Rewrites, record
from .._solvers.linalg import symmetric, times
from .evaluator import Evaluator, in_pieces

_CPU_ENTRIES = 2**20  # in the Jacobians of the widest layer, for all rows of a piece
_DEVICE_ENTRIES = 2**26
_WITH_JACOBIANS = "newton", "gauss_newton", "for_filter"
_AWAY = 0.97  # a network is recorded at this multiple of the point where it is checked

# For each computation, the kinds of recording that have passed the check.
_checked: weakref.WeakKeyDictionary[Computation, set[object]] = weakref.WeakKeyDictionary()


class LayerwiseEvaluator(Evaluator):
    """Values come from the user's functions themselves, and so does all that has no layer."""

    def __init__(self, terms: Terms) -> None:
        super().__init__(terms)
        self._recordings = Recordings(terms)

    def __call__(self, term: Term, question: Question, rows: list[Tensor]) -> Share:
        share = None
        if question in _WITH_JACOBIANS or "origin" in term.reads(question):
            share = self._recordings.answer(term, question, rows)
        return super().__call__(term, question, rows) if share is None else share


class Recordings:
    """The terms of one problem as networks, each recorded when it is first needed.

    Args:
        rewrites: see `record`.
        variant: makes the network to use, if any, from a checked one.
    """

    def __init__(
        self,
        terms: Terms,
        rewrites: Rewrites | None = None,
        variant: Callable[[Network], Network | None] = lambda network: network,
    ) -> None:
        self._rewrites, self._variant = rewrites or {}, variant
        self._layered = {term.role: layered(term) for term in terms.all}
        self._networks: dict[object, Network | None] = {}

    def answer(
        self, term: Term, question: Question, rows: list[Tensor], spare: Tensor | None = None
    ) -> Share | None:
        """None if there is no network. `spare` (N or 1, n) is the variant's further row."""
        own, x = self._layered[term.role], rows[0]
        if not (len(x) and hasattr(own, question)) or own is None:
            return None
        if (network := self.network(term, question, rows)) is None:
            return None
        if torch.is_grad_enabled():  # a backward pass frees the graph of the constants
            network = self._recorded(own, term, question, rows) or network

        def answer(*some: Tensor) -> Share:
            def expand(x: Tensor, others: Sequence[Tensor], order: int) -> Expansion:
                return Expansion(network, x, others, order, some[-1])

            return getattr(own, question)(expand, *some[:-1])

        piece = (_CPU_ENTRIES if x.is_cpu else _DEVICE_ENTRIES) // (x.shape[1] * network.width)
        return in_pieces(answer, piece, [*rows, x if spare is None else spare])

    def network(self, term: Term, question: Question, rows: list[Tensor]) -> Network | None:
        """None if the function cannot be recorded, or if the recording gives other numbers."""
        own, key = self._layered[term.role], (term.role, rows[0].dtype)
        if key not in self._networks:
            self._networks[key] = None
            if own is not None and not term.functions[0].custom_backward:
                with torch.no_grad(), contextlib.suppress(NotLayered, RuntimeError):
                    self._networks[key] = self._recorded(own, term, question, rows)
        return self._networks[key]

    def _recorded(
        self, own: Layered, term: Term, question: Question, rows: list[Tensor]
    ) -> Network | None:
        x, *others = own.examples(dict(zip(term.reads(question), rows, strict=True)))
        network = record(own.function, [_AWAY * x, *others], self._rewrites)
        variant = self._variant(network)
        passed = _checked.setdefault(term.functions[0].computation, set())
        if variant is not None and (key := (own.kind, x.dtype, bool(self._rewrites))) not in passed:
            if not _agrees(network, own, x, others):
                return None
            passed.add(key)
        return variant


def _agrees(network: Network, own: Layered, x: Tensor, others: list[Tensor]) -> bool:
    expansion = Expansion(network, x, others, order=2)
    weights = irregular(expansion.value)
    bend = times(symmetric(expansion.curvature(weights)), irregular(x))
    found = expansion.value, expansion.slope.pull(weights), bend
    wanted = own.function(x, *others), *slopes(own.function, x, *others)
    share, least = torch.finfo(x.dtype).eps ** 0.5, wanted[1].abs().max() / 100
    return all(
        bool((a - b).abs().max() <= share * (least + b.abs().max()))
        for a, b in zip(found, wanted, strict=True)
    )
