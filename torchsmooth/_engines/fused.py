"""The engine for small states on the compiled path: each operation is one call of a kernel."""

import functools
from collections.abc import Callable, Hashable, Sized
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._compiler.backend import Binding, Kernel
from .._compiler.loops import Loops
from .._compiler.procedure import Procedure
from .._cost.problem import Problem
from .._cost.term import Curvature
from .._runtime.small import by_value
from .._solvers.quadratic import Minimiser
from . import sweeps
from .compiled import CompiledEvaluator
from .engine import REFINEMENTS, Adjoint, Engine
from .kernel_row import KernelRow, Layout
from .point import Measurement, Point, Step
from .tensor import TensorEngine

LARGEST_FUSED = 12  # state size; the unrolled sweep grows with its cube

_SKEWED = 1e4  # an entry of a root over the pivot above it
_CANCELLED = 1e6  # beyond this factor an adjoint is refined
_BY_ITEM = ("y", "inputs", "prior_mean")  # arrays of the problem that always have strides
_OFTEN_SHARED = ("noise_numbers", "prior_root", "process_root")  # these are read once if they are
# So are these, which most problems lack.
_OPTIONAL = ("process_numbers", "bound_values", "limit_numbers", "spread", "least_spread")
# A function of `sweeps`, and its options.
_Sweep = tuple[Callable[..., Loops], *tuple[Hashable, ...]]


class FusedEngine(Engine):
    """Its problem is in the dtype of the evaluator's back end. `Engine` describes the methods."""

    evaluate: CompiledEvaluator
    runs_procedures = True

    @functools.cached_property
    def inspect(self) -> TensorEngine:
        return TensorEngine(self.problem, self.evaluate, self.solver)

    def propose(
        self,
        point: Point,
        mask: Tensor,
        curvature: Curvature,
        into: Step,
        damping: Tensor | None = None,
    ) -> Step:
        given, size = {}, self.problem.shape[2]
        if damping is not None:
            given["damping"] = damping.expand(-1, size).unsqueeze(1).contiguous()
        self._run((sweeps.propose, curvature, damping is not None), mask, point, into, **given)
        return into

    def measure(
        self, point: Point, mask: Tensor, step: Step | None = None, step_size: Tensor | None = None
    ) -> Measurement:
        given = {"totals": point.x.new_zeros(len(mask), 3), "new_costate": (step or point).costate}
        if step is not None and step_size is not None:
            given |= {"change": step.change, "step_size": step_size}
        self._run(
            (sweeps.measure, "straight" if "change" in given else "still"),
            mask,
            point,
            None,
            **given,
        )
        return Measurement(*given["totals"].unbind(1))

    def _advance_states(self, point: Point, mask: Tensor, step: Step, step_size: Tensor) -> None:
        self._run((sweeps.advance, "straight"), mask, point, step, step_size=step_size)

    def bend(self, point: Point, mask: Tensor, step: Step) -> Tensor:
        bend = self.evaluate.store.backend.empty(*step.change.shape)
        self._run((sweeps.bend,), mask, point, step, bend=bend, totals=bend.new_empty(len(bend)))
        return bend.index_select(0, mask.nonzero()[:, 0])

    def adjoint(self, point: Point, curvature: Curvature) -> Adjoint:
        if self.problem.terms.is_curved:  # one more such kernel would cost more than it saves
            return self.inspect.adjoint(point, curvature)

        def solve(gradient: Tensor, residual: Tensor) -> Minimiser:
            step = Step(point)
            given = {"gradient": self.arranged(gradient), "residual": self.arranged(residual)}
            self._run((sweeps.adjoint, curvature), None, point, step, **given)
            cancelled = step.summary[:, 0, 1] > _CANCELLED
            for _ in range(REFINEMENTS):
                self._run((sweeps.refine_adjoint, curvature), cancelled, point, step, **given)
            return Minimiser(step.change, step.costate, ~step.decrease.isnan())

        return solve

    def marginals(self, point: Point, curvature: Curvature) -> tuple[Tensor, Tensor]:
        if self.problem.terms.is_curved:
            return self.inspect.marginals(point, curvature)
        count, steps, size = self.problem.shape
        cov = self.evaluate.store.backend.empty(count, steps, size, size)
        given = {"cov": cov, "log_determinant": point.x.new_empty(count)}
        self._run((sweeps.marginals, curvature), None, point, None, **given)
        return cov.contiguous(), given["log_determinant"]

    def filter(self, rough: bool = False) -> tuple[Tensor, Tensor]:
        shape, empty = self.problem.shape, self.evaluate.store.backend.empty
        x, cov = empty(*shape), empty(*shape, 0 if rough else shape[2])
        self._run((sweeps.extended_filter, not rough), None, None, None, x=x, cov=cov)
        return (x, cov) if rough else (x.contiguous(), cov.contiguous())

    def float32_risk(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(B,) each: `sweep_error` at x, and 1 where the values miss their derivatives."""
        totals = x.new_empty(len(x), 2)
        self._run((sweeps.float32_risk,), None, None, None, x=x, totals=totals)
        return totals[:, 0], totals[:, 1]

    def arranged(self, x: Tensor) -> Tensor:
        return self.evaluate.store.backend.arranged(x)

    def run_procedure(
        self, procedure: Procedure, point: Point, step: Step, arrays: dict[str, Tensor]
    ) -> None:
        """Run it on all items. The keys of its calls are functions of `sweeps` with options."""
        store, (count, steps, _) = self.evaluate.store, self.problem.y.shape
        bound = self._bound(point, step, arrays)
        build = functools.partial(store.backend.runnable, procedure, list(bound))
        store.get((procedure, self.layout), build)(count, steps, bound, self._kernel)

    def _run(
        self,
        sweep: _Sweep,
        mask: Tensor | None,
        point: Point | None,
        step: Step | None,
        **arrays: Tensor,
    ) -> None:
        """Run on the masked items, or on all. The kernel finds its arrays by name."""
        backend, (count, steps, _) = self.evaluate.store.backend, self.problem.y.shape
        items: Sized = backend.select(count if mask is None else mask)
        if len(items):
            self._kernel(sweep)(items, steps, self._bound(point, step, arrays))

    def _bound(
        self, point: Point | None, step: Step | None, arrays: dict[str, Tensor]
    ) -> dict[str, Binding]:
        if point is not None:
            arrays.update(x=point.x, costate=point.costate)
        if step is not None:
            arrays.update(change=step.change, new_costate=step.costate, summary=step.summary)
        bind = self.evaluate.store.backend.bind
        return self.data | {name: bind(x) for name, x in arrays.items()}

    def _kernel(self, sweep: Hashable) -> Kernel:
        store, (write, *options) = self.evaluate.store, cast("_Sweep", sweep)

        def build() -> Kernel:
            row = KernelRow(self.problem.terms, self.evaluate.traced, self.layout)
            return store.backend.kernel(write(row, *options))

        return store.get((sweep, self.layout), build)

    @functools.cached_property
    def data(self) -> dict[str, Binding]:
        """The problem's arrays, as kernels take them."""
        problem, backend = self.problem, self.evaluate.store.backend
        names = (*_BY_ITEM, *_maybe_shared(problem))
        arrays = {name: backend.arranged(getattr(problem, name)) for name in names}
        arrays["lengths"] = problem.lengths.to(backend.dtype)
        arrays["constants"] = self.evaluate.traced.constants
        return {name: backend.bind(x) for name, x in arrays.items()}

    @functools.cached_property
    def layout(self) -> Layout:
        """What its kernels assume. That of a larger problem with the same arrays serves too."""
        problem = self.problem
        prior, process = (by_value(_form, x) for x in (problem.prior_root, problem.process_root))
        varying = [x for x in _maybe_shared(problem) if getattr(problem, x).shape[:2] != (1, 1)]
        return _layout_of(
            prior, process, problem.learned_correlation, problem.constrained, *varying
        )


def _maybe_shared(problem: Problem) -> tuple[str, ...]:
    return *_OFTEN_SHARED, *(name for name in _OPTIONAL if getattr(problem, name) is not None)


class _Form(NamedTuple):
    """That of a root, over all items and rows."""

    filled: tuple[tuple[bool, ...], ...]
    skewed: bool


def _form(root: Tensor) -> _Form:
    if root.shape[:2] == (1, 1):  # a stream's prior is new on every call, and lists are quicker
        rows = root.tolist()[0][0]
        skews = (abs(x) > _SKEWED * rows[j][j] for row in rows for j, x in enumerate(row))
        return _Form(tuple(tuple(map(bool, row)) for row in rows), any(skews))
    size = root.abs()
    skewed = (size > _SKEWED * torch.diagonal(root, 0, -2, -1).unsqueeze(-2)).any()
    return _Form(tuple(map(tuple, (size.amax((0, 1)) != 0).tolist())), bool(skewed))


@functools.lru_cache(maxsize=256)
def _layout_of(
    prior: _Form, process: _Form, may_fill: bool, constrained: bool, *varying: str
) -> Layout:
    pattern = tuple(
        tuple(
            i == j or (j < i and (may_fill or prior.filled[i][j] or x)) for j, x in enumerate(row)
        )
        for i, row in enumerate(process.filled)
    )
    skewed = prior.skewed or process.skewed
    return Layout(pattern, frozenset([*_BY_ITEM, *varying]), constrained, skewed)
