"""Evaluate `Terms` on many rows with compiled code, differentiably."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._kernels.lowering.expression import LoweringError
from .._kernels.lowering.kernel import Kernel, place
from .._kernels.lowering.loops import Loops
from .._kernels.lowering.trace import Program
from .._problem.functions import Function
from .._problem.probes import irregular, slopes
from .._problem.problem import Problem
from .._problem.terms import Outputs, Terms
from .agreement import Mismatch, agrees, checked_trace, trace_away
from .evaluator import Evaluator, pieces
from .library import Library

_LIMIT = 40_000  # scalar operations in one trace; beyond it tensors are as fast, without the wait
_WIDE = 100  # outputs of a row
_ROWS = 2**13  # in a backward pass each row holds its own gradient of every parameter


class CompiledEvaluator(Evaluator):
    """Works in float64, on traces that are made in the dtype of `problem`, as torch would run it.

    Captured tensors enter as one run-time vector, `constants`.
    """

    def __init__(self, problem: Problem, library: Library) -> None:
        super().__init__(problem.terms)
        self.library, self._problem = library, problem
        functions = self.terms.functions
        self._captured = [x for function in functions for x in function.captured]
        self._fixed = [x for function in functions for x in function.fixed]
        self._custom_backward = any(function.custom_backward for function in functions)
        with torch.no_grad():
            self.constants = self._flatten()

    def program(self, term: str) -> Program:
        """The trace of a term, whose last argument is `constants`."""
        # A bend is rounding error alone where h is linear, and it cannot move the answer.
        tracer = trace_away if term == "loss_error" else checked_trace
        return self.library.get(
            term, lambda: tracer(self._pure(term), self._example(term), _LIMIT, self._fixed)
        )

    def verify(self) -> None:
        """Raise `Mismatch` unless the library's code computes the user's functions of today.

        Values are compared on every call, and derivatives when a captured tensor has changed or
        some backward pass is the user's own. Every other change is to the library's key.
        """
        self._compare("values", lambda f, *rows: [f(*rows)], lambda f: [f.output])
        before = self.library.checked_constants
        if self._custom_backward or before is None or not torch.equal(before, self.constants):
            self._compare("derivatives", slopes)
            self.library.checked_constants = self.constants

    def is_linear(self) -> bool:
        def inspect() -> bool:
            dynamics, loss = self.program("predict_hessian"), self.program("loss_exact")
            curved = dynamics.varies(1, 0) or loss.varies(1, 0)
            jumps = any(self.program(term).jumps(0) for term in ("predict", "loss"))
            return not (self.terms.state_angles or curved or jumps)

        return self.library.get("linear", inspect)

    def __call__(self, term: str, x: Tensor, *others: Tensor) -> Outputs:
        forward = self.library.get(("map", term), lambda: _Map(self.program(term)))
        constants = self._flatten() if torch.is_grad_enabled() else self.constants
        arguments = (x, *others, constants)
        wanted = tuple(torch.is_grad_enabled() and a.requires_grad for a in arguments)
        learns_fixed = torch.is_grad_enabled() and any(x.requires_grad for x in self._fixed)
        if not any(wanted) and not learns_fixed:
            return forward(*arguments)
        if self._custom_backward or learns_fixed:
            return super().__call__(term, x, *others)  # torch alone knows these gradients
        try:
            backward = self.library.get((term, wanted), lambda: self._pull_back(term, wanted))
        except LoweringError:
            return super().__call__(term, x, *others)
        return _Differentiable.apply(forward, backward, *arguments)

    def _compare(
        self,
        what: str,
        evaluate: Callable[..., Sequence[Tensor]],
        known: Callable[[Function], Sequence[Tensor]] | None = None,
    ) -> None:
        """Compare `evaluate(function, *rows)` at each function's example, compiled and in torch."""
        functions = self.terms.functions
        rows = [x[None] for function in functions for x in function.example]

        def of_all(functions: Sequence[Function], rows: Sequence[Tensor]) -> list[Tensor]:
            given = iter(rows)
            return [y for f in functions for y in evaluate(f, *(next(given) for _ in f.example))]

        def build() -> _Map:
            def pure(*given: Tensor) -> list[Tensor]:
                return of_all(self._with_constants(given[-1]).functions, given[:-1])

            examples = [x.to(self._problem.y) for x in (*rows, self.constants)]
            return _Map(trace_away(pure, examples, 2 * _LIMIT, self._fixed))

        def in_torch(function: Function, dtype: torch.dtype) -> Sequence[Tensor]:
            if known is not None and dtype == function.output.dtype:
                return known(function)
            return evaluate(function, *(x[None].to(dtype) for x in function.example))

        outputs = self.library.get(what, build)(*(x.double() for x in rows), self.constants)
        share = len(outputs) // len(functions)
        for i, function in enumerate(functions):
            found = [x.numpy() for x in outputs[i * share : (i + 1) * share]]
            if not agrees(found, functools.partial(in_torch, function), function.output.dtype):
                raise Mismatch(f"the {what} of {function.name} differ from its compiled code's")

    def _flatten(self) -> Tensor:
        parts = [x.reshape(1, -1).double() for x in self._captured]
        return torch.cat(parts, 1) if parts else self._problem.y.new_zeros(1, 0).double()

    def _with_constants(self, constants: Tensor) -> Terms:
        """The terms with the parts of `constants` (1, n) in place of the captured tensors."""
        parts = constants[0].split([x.numel() for x in self._captured] or [0])
        pairs = zip(parts, self._captured, strict=False)
        return self.terms.replacing(part.view(x.shape) for part, x in pairs)

    def _pure(self, term: str) -> Callable[..., Outputs]:
        return lambda *given: getattr(self._with_constants(given[-1]), term)(*given[:-1])

    def _example(self, term: str) -> list[Tensor]:
        """Arguments of one row. Their values have to be harmless, and should hide nothing."""
        problem = self._problem
        x = self.terms.dynamics.example[0][None]
        users = [f.example[1] for f in self.terms.functions[:2] if len(f.example) > 1]
        u = users[0][None] if users else x.new_ones(1, problem.inputs.shape[2])
        other = irregular(x)
        if term.startswith("loss"):
            y = irregular(problem.y[0, :1])
            rows = [x, u, y, problem.noise[0, :1], *[other] * (term == "loss_error")]
        else:
            weighted = term in ("predict_pull", "predict_hessian")
            rows = [x, other if term == "mismatch" else u, *[other] * weighted]
        return [part.detach().to(problem.y) for part in (*rows, self.constants)]

    def _pull_back(self, term: str, wanted: tuple[bool, ...]) -> _Map:
        """Maps (arguments but the last, cotangents, constants) to the wanted gradients."""
        *example, constants = self._example(term)
        function, count = self._pure(term), len(example)

        def pull_back(*given: Tensor) -> Outputs:
            arguments = [*given[:count], given[-1]]

            def of_wanted(*values: Tensor) -> Outputs:
                fresh = iter(values)
                return function(
                    *(next(fresh) if w else a for a, w in zip(arguments, wanted, strict=True))
                )

            chosen = [a for a, w in zip(arguments, wanted, strict=True) if w]
            return torch.func.vjp(of_wanted, *chosen)[1](given[count:-1])

        outputs = self.program(term).outputs
        cotangents = [irregular(constants.new_empty(x.shape)) for x in outputs]
        examples = [*example, *cotangents, constants]
        return _Map(checked_trace(pull_back, examples, _LIMIT, self._fixed))


class _Map:
    """A program as a kernel in which each row is an item. The last argument is shared."""

    def __init__(self, program: Program) -> None:
        loops = Loops()
        *rows, shared = program.inputs
        arguments = [loops.load(f"in{i}", x.shape) for i, x in enumerate(rows)]
        once = loops.add_pass()
        outputs = program(*arguments, loops.shared(f"in{len(rows)}", shared.shape))
        for i, output in enumerate(outputs):
            once.store(f"out{i}", output)
        # Wide outputs are mostly zeros, and moving them out of SIMD lanes costs more than it saves.
        self._wide = len(once.stores) > _WIDE
        if self._wide:
            once.stores = [entry for entry in once.stores if entry[2] != 0]
        self._kernel = Kernel(loops, simd=not self._wide)
        self._shapes = [output.shape[1:] for output in outputs]

    def __call__(self, *arguments: Tensor) -> Outputs:
        count = len(arguments[0])
        make = arguments[0].new_zeros if self._wide else arguments[0].new_empty
        outputs = tuple(make(count, *shape) for shape in self._shapes)
        arrays = {f"in{i}": place(x.contiguous()) for i, x in enumerate(arguments)}
        arrays.update((f"out{i}", place(x)) for i, x in enumerate(outputs))
        if count:
            self._kernel(np.arange(count, dtype=np.int64), 1, arrays)
        return outputs


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, forward: _Map, backward: _Map, *arguments: Tensor) -> Outputs:
        ctx.pull_back = backward
        ctx.save_for_backward(*arguments)
        return forward(*arguments)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        *rows, constants = arguments = ctx.saved_tensors
        needs = ctx.needs_input_grad[2:]
        wanted = [x for x, need in zip(arguments, needs, strict=True) if need]
        parts = [
            [
                gradient.sum(0, keepdim=True) if len(x) == 1 else gradient
                for x, gradient in zip(wanted, ctx.pull_back(*piece), strict=True)
            ]
            for piece in pieces(_ROWS, *rows, *cotangents, constants)
        ]
        gradients = (
            torch.cat(part).sum_to_size(x.shape)
            for x, part in zip(wanted, zip(*parts, strict=True), strict=True)
        )
        return None, None, *(next(gradients) if need else None for need in needs)
