"""Evaluate `Terms` on many rows with compiled code, differentiably."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._kernels import machine_code
from .._kernels.lowering.expression import LoweringError
from .._kernels.lowering.kernel import Kernel, place
from .._kernels.lowering.loops import Loops
from .._kernels.lowering.trace import Program, trace
from .._problem.problem import Problem
from .._problem.terms import Outputs
from .evaluator import Evaluator, pieces

_LIMIT = 40_000  # scalar operations in one trace; beyond it tensors are as fast, without the wait
_WIDE = 100  # outputs of a row
_ROWS = 2**13  # in a backward pass each row holds its own gradient of every parameter


class Library:
    """What has been traced and compiled for one computation. It outlives calls and models."""

    def __init__(self) -> None:
        self.work_done = 0  # rows solved without it so far
        self._built: dict[Hashable, Any] = {}

    def get(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """Build once; a refusal is remembered too."""
        if key not in self._built:
            with machine_code.lock:
                try:
                    self._built[key] = self._built.get(key) or build()
                except LoweringError as error:
                    self._built[key] = str(error)
        if isinstance(self._built[key], str):
            raise LoweringError(self._built[key])
        return self._built[key]


@functools.lru_cache(maxsize=128)
def _library(key: Hashable) -> Library:
    return Library()


def library_for(problem: Problem) -> Library:
    shapes = problem.inputs.shape[2:], problem.y.shape[2:], problem.noise.shape[2:]
    return _library((problem.terms.identity, shapes))


class CompiledEvaluator(Evaluator):
    """Works in float64. Captured tensors enter as one run-time vector, `constants`."""

    def __init__(self, problem: Problem, library: Library) -> None:
        super().__init__(problem.terms)
        self.library = library
        self._captured = [x for function in self.terms.functions for x in function.captured]
        self._problem = problem
        with torch.no_grad():
            self.constants = self._flatten()

    def program(self, term: str) -> Program:
        """The trace of a term, whose last argument is `constants`."""
        return self.library.get(term, lambda: trace(self._pure(term), self._example(term), _LIMIT))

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
        if not any(wanted):
            return forward(*arguments)
        try:
            backward = self.library.get((term, wanted), lambda: self._pull_back(term, wanted))
        except LoweringError:
            return super().__call__(term, x, *others)
        return _Differentiable.apply(forward, backward, *arguments)

    def _flatten(self) -> Tensor:
        parts = [x.reshape(1, -1).double() for x in self._captured]
        return torch.cat(parts, 1) if parts else self._problem.y.new_zeros(1, 0)

    def _pure(self, term: str) -> Callable[..., Outputs]:
        def function(*arguments: Tensor) -> Outputs:
            parts = arguments[-1][0].split([x.numel() for x in self._captured] or [0])
            stand_ins = (part.view(x.shape) for part, x in zip(parts, self._captured, strict=False))
            return getattr(self.terms.replacing(stand_ins), term)(*arguments[:-1])

        return function

    def _example(self, term: str) -> list[Tensor]:
        """Arguments of one row. Their values only have to be harmless."""
        problem = self._problem
        x = self.terms.dynamics.example[0].double()[None]
        users = [f.example[1] for f in self.terms.functions[:2] if len(f.example) > 1]
        u = users[0].double()[None] if users else x.new_ones(1, problem.inputs.shape[2])
        if term.startswith("loss"):
            return [
                x,
                u,
                torch.ones_like(problem.y[0, :1]),
                problem.noise[0, :1],
                *[x] * (term == "loss_error"),
                self.constants,
            ]
        weighted = term in ("predict_pull", "predict_hessian")
        return [x, x if term == "mismatch" else u, *[x] * weighted, self.constants]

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

        cotangents = [constants.new_ones(out.shape) for out in self.program(term).outputs]
        return _Map(trace(pull_back, [*example, *cotangents, constants], _LIMIT))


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
