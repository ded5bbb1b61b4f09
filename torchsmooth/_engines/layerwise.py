"""Take a network's derivatives layer by layer, and hold them to torch's own."""

import functools
import weakref

import torch
from torch import Tensor

from .._capture.function import Computation
from .._capture.probes import irregular, slopes
from .._cost.layered import Layered, layered
from .._cost.term import Question, Share, Term
from .._cost.terms import Terms
from .._layerwise.network import Expansion, Network
from .._layerwise.record import NotLayered, record
from .._solvers.linalg import symmetric, times
from .evaluator import Evaluator, in_pieces

_CPU_ENTRIES = 2**20  # in the Jacobians of the widest layer, for all rows of a piece
_DEVICE_ENTRIES = 2**26
_AWAY = 0.97  # a network is recorded at this multiple of the point where it is checked

# For each computation, the kinds of term and dtypes for which a recording has passed the check.
_checked: weakref.WeakKeyDictionary[Computation, set[object]] = weakref.WeakKeyDictionary()


class LayerwiseEvaluator(Evaluator):
    """Values come from the user's functions themselves, and so does all that has no layer."""

    def __init__(self, terms: Terms) -> None:
        super().__init__(terms)
        self._layered = {term.role: layered(term) for term in terms}
        self._networks: dict[object, Network | None] = {}

    def __call__(self, term: Term, question: Question, rows: list[Tensor]) -> Share:
        own, x = self._layered[term.role], rows[0]
        if own is None or not hasattr(own, question) or not len(x):
            return super().__call__(term, question, rows)
        key = term.role, x.dtype
        if key not in self._networks:
            with torch.no_grad():
                self._networks[key] = _checked_network(own, term, question, rows)
        if (network := self._networks[key]) is None:
            return super().__call__(term, question, rows)
        if torch.is_grad_enabled():  # a backward pass frees the graph of the constants
            network = record(own.function, _examples(own, term, question, rows))
        piece = (_CPU_ENTRIES if x.is_cpu else _DEVICE_ENTRIES) // (x.shape[1] * network.width)
        return in_pieces(functools.partial(getattr(own, question), network), piece, rows)


def _examples(own: Layered, term: Term, question: Question, rows: list[Tensor]) -> list[Tensor]:
    return own.examples(dict(zip(term.reads(question), rows, strict=True)))


def _checked_network(
    own: Layered, term: Term, question: Question, rows: list[Tensor]
) -> Network | None:
    """None if the function cannot be recorded, or if the recording gives other numbers."""
    function = term.functions[0]
    if function.custom_backward:
        return None
    x, *others = _examples(own, term, question, rows)
    passed, key = _checked.setdefault(function.computation, set()), (own.kind, x.dtype)
    try:
        network = record(own.function, [_AWAY * x, *others])
        if key not in passed and not _agrees(network, own, x, others):
            return None
    except (NotLayered, RuntimeError):
        return None
    passed.add(key)
    return network


def _agrees(network: Network, own: Layered, x: Tensor, others: list[Tensor]) -> bool:
    expansion = Expansion(network, x, others, curved=True)
    weights = irregular(expansion.value)
    bend = times(symmetric(expansion.curvature(weights)), irregular(x))
    found = expansion.value, expansion.slope.pull(weights), bend
    wanted = own.function(x, *others), *slopes(own.function, x, *others)
    share, least = torch.finfo(x.dtype).eps ** 0.5, wanted[1].abs().max() / 100
    return all(
        bool((a - b).abs().max() <= share * (least + b.abs().max()))
        for a, b in zip(found, wanted, strict=True)
    )
