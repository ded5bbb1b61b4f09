"""Put questions to terms with compiled code, differentiably, and hold that code to the user's."""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .._capture.probes import slopes
from .._compiler.agreement import Mismatch, agrees, trace_away
from .._compiler.backend import Backend
from .._compiler.expression import LoweringError
from .._compiler.row_map import RowMap, apply_with_gradient
from .._cost.problem import Problem
from .._cost.term import Question, Share, Term
from .._cost.terms import Terms
from .code_store import CodeStore, store_for
from .evaluator import Evaluator
from .traced import LIMIT, TracedTerms

# What a solve asks. The largest come first, so that a refusal is quick.
_QUESTIONS: tuple[Question, ...] = ("newton", "gauss_newton", "missed", "cost")


_Compiled = TypeVar("_Compiled", bound="CompiledEvaluator")


def check_traceable(problem: Problem) -> None:
    """Raises `LoweringError` for what is plain without a trace."""
    for function in problem.terms.functions:
        if function.computation.opaque:
            raise LoweringError(
                f"{function.name} makes tensors out of torch's sight (TorchScript, "
                "torch.from_numpy or a nested torch.func transform), so a trace could go stale"
            )
        if any(x.layout != torch.strided for x in function.captured):
            raise LoweringError(f"{function.name} uses a sparse tensor")


def verified(
    problem: Problem, backend: Backend, make: Callable[[CodeStore], _Compiled]
) -> tuple[_Compiled, str]:
    """An evaluator on the problem's store, or on a new one if that is stale; and a note of that."""
    store = store_for(problem, backend)
    has_passed = store.checked_constants is not None
    try:
        return make(store), ""
    except Mismatch as error:
        if not has_passed:  # a new trace would be no better
            raise
        return make(store_for(problem, backend, renew=True)), f" (traced again: {error})"


def traced_operations(problem: Problem, store: CodeStore) -> int:
    """The scalar operations of the longest answer, by which the wait for its code can be judged.

    Nothing is compiled. Raises `LoweringError` as making a `CompiledEvaluator` would.
    """
    return _trace_all(TracedTerms(problem, store), problem.terms)


def _trace_all(traced: TracedTerms, terms: Terms) -> int:
    most = 0
    for question in (*_QUESTIONS, "for_filter") if terms.is_curved else _QUESTIONS:
        for term in terms.all:
            try:
                most = max(most, len(traced.answer(term, question).program.nodes))
            except LoweringError as error:
                raise type(error)(f"in the {term.part} {error}") from error
    return most


class CompiledEvaluator(Evaluator):
    """Takes and gives rows in the dtype of the store's back end.

    Making one traces what a solve will ask and checks it against the user's functions of today.
    That raises `LoweringError` if it cannot be done, and `Mismatch` if they differ.
    """

    def __init__(self, problem: Problem, store: CodeStore) -> None:
        super().__init__(problem.terms)
        # Only ready parts that have not changed are the same objects as on the last call.
        functions = [weakref.ref(function) for function in self.terms.functions]
        known = store.checked_constants if functions == store.checked_functions else None
        self.store, self.traced, self._like = store, TracedTerms(problem, store, known), problem.y
        self._custom_backward = any(function.custom_backward for function in self.terms.functions)
        if store.checked_constants is None:
            _trace_all(self.traced, self.terms)
        if known is None:
            store.checked_functions = []
            self._verify()
            store.checked_functions = functions

    def is_linear(self) -> bool:
        def inspect() -> bool:
            transition, observation = self.terms.transition, self.terms.observation
            answer = self.traced.answer
            return (
                self.terms.is_plain
                and transition.space.is_flat
                and not (
                    answer(transition, "newton").varies("jacobian", "previous")
                    or answer(observation, "newton").varies("curvature", "x")
                    or answer(transition, "cost").jumps("previous")
                    or answer(observation, "cost").jumps("x")
                )
            )

        return self.store.get("linear", inspect)

    def __call__(self, term: Term, question: Question, rows: list[Tensor]) -> Share:
        if not term.functions:  # a few tensor operations, which are not worth a kernel
            return super().__call__(term, question, rows)
        traced, backend, key = self.traced, self.store.backend, term.formula(question)
        answer = traced.answer(term, question)
        forward = self.store.get(("map", key), lambda: RowMap(answer.program, backend))
        tracking = torch.is_grad_enabled()
        arguments = [*rows, traced.gather_constants() if tracking else traced.constants]
        wanted = tuple(tracking and x.requires_grad for x in arguments)
        learns_fixed = tracking and any(x.requires_grad for x in traced.fixed)
        if not any(wanted) and not learns_fixed:
            return dict(zip(answer.gives, forward(*arguments), strict=True))
        if self._custom_backward or learns_fixed:
            return super().__call__(term, question, rows)  # torch alone knows these gradients
        try:
            backward = self.store.get(
                (key, wanted), lambda: RowMap(traced.pull_back(term, question, wanted), backend)
            )
        except LoweringError:
            return super().__call__(term, question, rows)
        outputs = apply_with_gradient(forward, backward, *arguments)
        return dict(zip(answer.gives, outputs, strict=True))

    def _verify(self) -> None:
        """Values are compared on every call, and derivatives when a captured tensor has changed or
        some backward pass is the user's own. Every other change is to the store's key."""
        self._compare("values", lambda f, *rows: [f(*rows)], lambda f: [f.output])
        before, constants = self.store.checked_constants, self.traced.constants
        if self._custom_backward or before is None or not torch.equal(before, constants):
            self._compare("derivatives", slopes)
            self.store.checked_constants = constants

    def _compare(
        self,
        what: str,
        evaluate: Callable[..., Sequence[Tensor]],
        known: Callable[[CapturedFunction], Sequence[Tensor]] | None = None,
    ) -> None:
        """Compare `evaluate(function, *rows)` at each function's example, compiled and in torch.

        `known` gives torch's side where it is at hand already.
        """
        functions, traced, backend = self.terms.functions, self.traced, self.store.backend
        rows = [x[None] for function in functions for x in function.example]

        def of_all(*given: Tensor) -> list[Tensor]:
            own, remaining = traced.with_constants(given[-1]).functions, iter(given)
            return [y for f in own for y in evaluate(f, *(next(remaining) for _ in f.example))]

        def build() -> RowMap:
            examples = [x.to(self._like) for x in (*rows, traced.constants)]
            return RowMap(trace_away(of_all, examples, 2 * LIMIT, traced.fixed), backend)

        def in_torch(function: CapturedFunction, dtype: torch.dtype) -> Sequence[Tensor]:
            if known is not None and dtype == function.output.dtype:
                return known(function)
            return evaluate(function, *(x[None].to(dtype) for x in function.example))

        compiled = self.store.get(what, build)
        outputs = compiled(*(x.to(backend.dtype) for x in rows), traced.constants)
        share = len(outputs) // len(functions)
        for i, function in enumerate(functions):
            found = outputs[i * share : (i + 1) * share]
            if not agrees(found, functools.partial(in_torch, function), function.output.dtype):
                raise Mismatch(f"the {what} of {function.name} differ from its compiled code's")
