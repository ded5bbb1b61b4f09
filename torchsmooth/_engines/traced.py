"""Trace the terms of a problem, with the tensors that they capture as one run-time argument."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._capture.probes import irregular
from .._compiler.agreement import checked_trace, trace_away
from .._compiler.expression import LoweringError
from .._compiler.trace import Program
from .._cost.problem import Problem
from .._cost.term import Question, Term
from .._cost.terms import Terms, call
from .._runtime.pull_backs import vjp
from .code_store import CodeStore

LIMIT = 40_000  # scalar operations in one trace; beyond it tensors are as fast, without the wait
_AS_THEY_ARE = "noise_numbers", "process_numbers", "bound_values"  # arrays, as examples
_ZERO_AT_FIRST = "limit_numbers", "spread", "least_spread"


class TracedAnswer(NamedTuple):
    """A term's answer to a question at one row."""

    program: Program  # from what it reads, and then `constants`, to what it gives
    reads: tuple[str, ...]
    gives: tuple[str, ...]

    def varies(self, share: str, argument: str) -> bool:
        return self.program.varies(self.gives.index(share), self.reads.index(argument))

    def jumps(self, argument: str) -> bool:
        return self.program.jumps(self.reads.index(argument))


class TracedTerms:
    """Traces are made in the dtype of `problem`, as torch would run it, and kept in `store`.

    Attributes:
        constants: (1, n), today's values of all captured tensors, in the back end's dtype.
        fixed: the tensors whose values are part of the traces.
    """

    def __init__(self, problem: Problem, store: CodeStore, constants: Tensor | None = None) -> None:
        self.store, self._problem, self._captured = store, problem, problem.terms.captured
        self.fixed = [x for function in problem.terms.functions for x in function.fixed]
        if constants is None:
            constants = self.gather_constants([x.detach() for x in self._captured])
        self.constants = constants

    def answer(self, term: Term, question: Question) -> TracedAnswer:
        """Raises `LoweringError` if it cannot be traced, or the trace gives other numbers."""

        def build() -> TracedAnswer:
            gives: list[str] = []
            # A bend is rounding error alone where h is linear, and it cannot move the answer.
            tracer = trace_away if "origin" in term.reads(question) else checked_trace
            pure, examples = self._pure(term, question, gives), self._examples(term, question)
            program = tracer(pure, examples, LIMIT, self.fixed)
            if self.store.backend.work(program) > LIMIT:
                raise LoweringError(f"it takes over {LIMIT:,} scalar operations a step")
            return TracedAnswer(program, term.reads(question), tuple(gives))

        return self.store.get(term.formula(question), build)

    def pull_back(self, term: Term, question: Question, wanted: Sequence[bool]) -> Program:
        """From (what it reads, cotangents, constants) to the `wanted` arguments' gradients."""
        *example, constants = self._examples(term, question)
        function, count = self._pure(term, question, []), len(example)

        def pull_back(*given: Tensor) -> tuple[Tensor, ...]:
            arguments = [*given[:count], given[-1]]

            def of_wanted(*values: Tensor) -> tuple[Tensor, ...]:
                fresh = iter(values)
                return function(
                    *(next(fresh) if w else a for a, w in zip(arguments, wanted, strict=True))
                )

            chosen = [a for a, w in zip(arguments, wanted, strict=True) if w]
            return vjp(of_wanted, *chosen)[1](given[count:-1])

        outputs = self.answer(term, question).program.outputs
        cotangents = [irregular(constants.new_empty(x.shape)) for x in outputs]
        return checked_trace(pull_back, [*example, *cotangents, constants], LIMIT, self.fixed)

    def gather_constants(self, values: list[Tensor] | None = None) -> Tensor:
        """`constants` anew, with gradients to the captured tensors."""
        dtype = self.store.backend.dtype
        parts = [x.reshape(1, -1).to(dtype) for x in values or self._captured]
        return torch.cat(parts, 1) if parts else self._problem.y.new_empty(1, 0, dtype=dtype)

    def with_constants(self, constants: Tensor) -> Terms:
        """The terms with the parts of `constants` (1, n) in place of the captured tensors."""
        parts = constants[0].split([x.numel() for x in self._captured] or [0])
        pairs = zip(parts, self._captured, strict=False)
        return self._problem.terms.replacing(part.view(x.shape) for part, x in pairs)

    def _pure(
        self, term: Term, question: Question, gives: list[str]
    ) -> Callable[..., tuple[Tensor, ...]]:
        """The answer as a function of tensors alone. Calling it lists its outputs in `gives`."""

        def pure(*given: Tensor) -> tuple[Tensor, ...]:
            own = getattr(self.with_constants(given[-1]), term.role) if term.functions else term
            share = call(own, question, list(given[:-1]))
            gives[:] = share
            return tuple(share.values())

        return pure

    def _examples(self, term: Term, question: Question) -> list[Tensor]:
        """Arguments of one row. Their values have to be harmless, and should hide nothing."""
        problem, terms = self._problem, self._problem.terms
        x = problem.space.pack(terms.transition.dynamics.example[0][None])
        of_state = (f for term in terms.all for f in term.functions[:1])
        rows = [f.example[1][None] for f in (*of_state, *terms.functions) if len(f.example) > 1]
        arrays = {name: value[0, :1] for name, value in problem.tensors().items()}
        known = {
            **dict.fromkeys(("x", "previous", "origin"), x),
            "inputs": rows[0] if rows else x.new_ones(1, problem.inputs.shape[2]),
            "stage": irregular(x.new_empty(1, 2)),
            "y": irregular(problem.y[0, :1]),
            **{name: arrays[name] for name in _AS_THEY_ARE if name in arrays},
            **{name: irregular(arrays[name]) for name in _ZERO_AT_FIRST if name in arrays},
        }
        if problem.space.rotations and "previous" in term.reads(question):
            known["x"] = x + 0.1  # or, at rest, the residual would be rounding error alone
        examples = [known.get(name, irregular(x)) for name in term.reads(question)]
        return [part.detach().to(problem.y) for part in (*examples, self.constants)]
