"""An engine for the same problem with its functions' kinks rounded off, by a width for each item.

The settings travel as two more columns of `inputs`, so that they follow every selection of items.
"""

import weakref

import torch
from torch import Tensor

from .._capture.function import Computation
from .._cost.layered import layered
from .._cost.term import Curvature, Question, Share, Term
from .._cost.terms import Terms
from .._layerwise import kinks
from .engine import Engine
from .evaluator import Evaluator
from .known_states import GuardedEvaluator
from .layerwise import LayerwiseEvaluator, Recordings
from .point import Point, Step
from .tensor import TensorEngine

_smooth: weakref.WeakSet[Computation] = weakref.WeakSet()  # known to have nothing to round


class RoundedEvaluator(Evaluator):
    """A term that cannot be recorded keeps its kinks."""

    def __init__(self, terms: Terms) -> None:
        super().__init__(terms)
        self._plain = LayerwiseEvaluator(terms)
        self._recordings = Recordings(terms, kinks.AS_MAXIMA, kinks.rounded)

    @staticmethod
    def in_torch(terms: Terms) -> Evaluator:
        return RoundedEvaluator(terms)

    def has_kinks(self, term: Term, question: Question, rows: list[Tensor]) -> bool:
        return self._recordings.network(term, question, rows) is not None

    def __call__(self, term: Term, question: Question, rows: list[Tensor]) -> Share:
        if "inputs" not in (reads := term.reads(question)):
            return self._plain(term, question, rows)
        place, rows = reads.index("inputs"), list(rows)
        rows[place], settings = rows[place][:, :-2], rows[place][:, -2:]
        share = self._recordings.answer(term, question, rows, settings.detach())
        return self._plain(term, question, rows) if share is None else share


class _RoundedEngine(TensorEngine):
    def propose(
        self,
        point: Point,
        mask: Tensor,
        curvature: Curvature,
        into: Step,
        damping: Tensor | None = None,
    ) -> Step:
        """A safe step needs the curvature of the convex kinks, which Gauss-Newton's lacks."""
        settings = self.problem.inputs[:, 0, -2:].detach()
        if curvature == "gauss_newton" and (rounded := mask & (settings[:, 0] > 0)).any():
            without_ridges = rounded_engine(self, settings * settings.new_tensor([1, 0]))
            without_ridges.propose(point, rounded, "newton", into, damping)
            mask = mask & (~rounded | into.decrease.isnan())
        return super().propose(point, mask, curvature, into, damping)


def find_kinks(engine: Engine, x: Tensor) -> RoundedEvaluator | None:
    """None unless some function has kinks that can be rounded. x (B, T, d) gives the shapes."""
    problem = engine.problem
    terms = [
        t for t in problem.terms.all if layered(t) and t.functions[0].computation not in _smooth
    ]
    if not terms or isinstance(engine.evaluate, GuardedEvaluator):
        return None
    evaluate, found = RoundedEvaluator(problem.terms), False
    for term in terms:
        arrays = (
            x if name in ("x", "previous") else getattr(problem, name)
            for name in term.reads("cost")
        )
        if evaluate.has_kinks(term, "cost", [array[0, :1] for array in arrays]):
            found = True
        else:
            _smooth.add(term.functions[0].computation)
    return evaluate if found else None


def rounded_engine(
    engine: Engine, settings: Tensor, evaluate: RoundedEvaluator | None = None
) -> TensorEngine:
    """`settings` (B, 2) are those of `kinks.rounded`. They replace any that `engine` has."""
    problem = engine.problem
    inputs = problem.inputs
    if isinstance(engine.evaluate, RoundedEvaluator):
        inputs, evaluate = inputs[..., :-2], engine.evaluate
    parts = inputs.expand(len(settings), -1, -1), settings[:, None].expand(-1, inputs.shape[1], -1)
    problem = problem.replace(inputs=torch.cat(parts, 2))
    return _RoundedEngine(problem, evaluate or RoundedEvaluator(problem.terms), engine.solver)
