"""What a fused kernel knows at the row that it is at: the data, and the terms' answers."""

from typing import NamedTuple

import torch

from .._compiler.algebra import diag, solve_lower, zeros
from .._compiler.expression import Array, apply, array, is_nan, where
from .._compiler.inline import Formula, inline
from .._compiler.loops import Loops, Pass
from .._cost.term import Question, Term
from .._cost.terms import Terms
from .traced import TracedTerms

Answers = dict[str, Array]  # a `Share` of one row, in scalars
_SUMMED = "loss", "gradient", "curvature", "rounding"


class Layout(NamedTuple):
    """What a kernel assumes of a problem, beside its terms."""

    pattern: tuple[tuple[bool, ...], ...]  # the entries of the roots that may be non-zero
    varying: frozenset[str]  # the arrays that differ between items or rows
    constrained: bool
    skewed: bool  # whether a root has a pivot that is tiny beside the entries below it


class KernelRow:
    """Starts a kernel, whose `loops` the functions of `sweeps` then fill.

    Attributes:
        first, live: whether this is row 0, and whether it is no padding.
        L, reciprocals: the row's root, and those of its diagonal, with a one at a zero column.
        constrained: the zero columns, as `row_formulas` takes them.
    """

    def __init__(self, terms: Terms, traced: TracedTerms, layout: Layout) -> None:
        self.loops, self.layout, self.space = Loops(), layout, terms.transition.space
        self.size, self._terms, self._traced = self.space.size, terms, traced
        self._dtype = traced.store.backend.dtype
        self.is_curved = terms.is_curved
        self.eps = torch.finfo(self._dtype).eps
        self.first = self.loops.first
        self.live = apply("lt", self.loops.row, self.loops.own("lengths"))
        prior, process = self._root("prior_root"), self._root("process_root")
        self.L, self.reciprocals, zero = (
            where(self.first, a, b) for a, b in zip(prior, process, strict=True)
        )
        self.constrained = zero if layout.constrained else None

    def vector(self, name: str, previous: bool = False) -> Array:
        """This row of an array (B, T, d), or the one before."""
        return self.loops.load(name, (self.size,), previous)

    def formula(self, formula: Formula, *arguments: Array) -> Array:
        """A function that is written in torch, such as those of `row_formulas`."""
        return inline(formula, self._dtype, *arguments)

    def links(self, question: Question, **given: Array) -> Answers:
        """The prior's answer in row 0, and the transition's in the others.

        What reaches the row before is meaningless in row 0: masking it there would hide the
        constant entries of the Jacobian in every row.
        """
        prior, transition = (self._ask(term, question, given)[0] for term in self._terms.links)
        neutral = {"loss": 0.0, "curvature": 0.0, "frame": diag(zeros(self.size) + 1.0)}
        prior = neutral | prior
        both = prior.keys() & transition.keys()
        return transition | {x: where(self.first, prior[x], transition[x]) for x in sorted(both)}

    def measurements(self, question: Question, **given: Array) -> Answers:
        """The sum of the measurements' answers, each zero in a row where nothing is seen."""
        totals: Answers = {}
        for term in self._terms.measurements:
            answers, read = self._ask(term, question, given)
            seen = apply("lt", 0.0, sum(apply("not", is_nan(read["y"])))) if "y" in read else 1.0
            for name in (name for name in _SUMMED if name in answers):
                totals[name] = totals.get(name, 0.0) + where(seen, answers[name], 0.0)
        return totals

    def limits(self, question: Question, **given: Array) -> tuple[Answers, Array]:
        """The answer of the `Limits`, and the numbers that they have now."""
        assert self._terms.limits is not None
        answers, read = self._ask(self._terms.limits, question, given)
        return answers, read["limit_numbers"]

    def whiten(self, residual: Array) -> Array:
        return solve_lower(self.L, self.reciprocals, residual)

    def total(self, sweep: Pass, term: Array) -> Array:
        """The sum of `term` over the live rows so far."""
        return sweep.sum(where(self.live, term, 0.0))

    def damping(self) -> Array:
        return diag(self.loops.own("damping", (self.size,)))

    def data(self, name: str, shape: tuple[int, ...]) -> Array:
        """This row of one of the problem's arrays."""
        if name not in self.layout.varying:
            return self.loops.shared(name, shape)
        return (self.loops.own if name.startswith("prior") else self.loops.load)(name, shape)

    def _ask(self, term: Term, question: Question, given: Answers) -> tuple[Answers, Answers]:
        """The term's answer, and what it has read."""
        program, reads, gives = self._traced.answer(term, question)
        *unknowns, constants = program.inputs
        read = {
            name: given[name] if name in given else self.data(name, unknown.shape[1:])
            for name, unknown in zip(reads, unknowns, strict=True)
        }
        outputs = program(*read.values(), self.loops.shared("constants", constants.shape))
        return {name: output[0] for name, output in zip(gives, outputs, strict=True)}, read

    def _root(self, name: str) -> tuple[Array, Array, Array]:
        root = where(array(self.layout.pattern), self.data(name, (self.size, self.size)), 0.0)
        pivots = root.diagonal()
        zero = apply("eq", pivots, 0.0) if self.layout.constrained else zeros(self.size)
        return root, apply("div", 1.0, pivots + zero), zero
