"""The fused engine on a GPU, where no kernel is trusted before it has matched the tensor path.

Compilers, drivers and cards differ from machine to machine. After one failure the tensor path does
all further work on that model, so a solve that is under way still gets the right answer.
"""

import functools
from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from .._capture.probes import irregular
from .._compiler.expression import LoweringError
from .._cost.problem import Problem
from .._cost.term import Curvature, Question, Share, Term
from .._runtime.warning import warn
from .code_store import CodeStore
from .compiled import CompiledEvaluator
from .engine import Adjoint, Engine, Trial
from .evaluator import Evaluator
from .float32 import MOST_ERROR, sweep_error
from .fused import FusedEngine
from .point import Measurement, Point, Step
from .probation import check_on_sample


class DeviceEvaluator(CompiledEvaluator):
    """Its traces go into fused kernels alone: a question by itself is answered on tensors.

    With `required`, a kernel that fails is an error.
    """

    def __init__(self, problem: Problem, store: CodeStore, required: bool) -> None:
        super().__init__(problem, store)
        self.required = required
        self.in_float64: Callable[[], DeviceEvaluator] | None = None

    def __call__(self, term: Term, question: Question, rows: list[Tensor]) -> Share:
        return Evaluator.__call__(self, term, question, rows)


def give_up(store: CodeStore, error: LoweringError, required: bool) -> None:
    """Remember that this model's kernels have failed, and say so."""
    is_news, store.failure = store.failure is None, str(error)
    if required:
        raise ValueError(
            f"compile: expected Triton's kernels to work, but {error}. "
            "With compile='auto' or False the model runs on the tensor path."
        ) from error
    if is_news:
        warn(f"torchsmooth takes the slower tensor path for this model: {error}", RuntimeWarning)


class DeviceEngine(FusedEngine):
    evaluate: DeviceEvaluator

    @property
    def runs_procedures(self) -> bool:  # type: ignore[override]
        return self.evaluate.store.failure is None

    def accepts(self, key: Hashable, point: Point | None, trial: Trial) -> bool:
        store = self.evaluate.store
        try:
            if store.failure is not None:
                raise LoweringError(store.failure)
            store.get(("checked", key, self.layout), lambda: check_on_sample(self, point, trial))
        except LoweringError as error:
            give_up(store, error, self.evaluate.required)
        return store.failure is None

    def in_float64(self, problem: Problem) -> Engine | None:
        if self.evaluate.in_float64 is None:
            return None
        try:
            return DeviceEngine(problem, self.evaluate.in_float64(), self.solver)
        except LoweringError:
            return None

    def screen(self, x: Tensor) -> tuple[Tensor, Tensor]:
        def trial(engine: Engine, point: Point) -> list[Tensor]:
            if isinstance(engine, FusedEngine):
                return [engine.float32_risk(point.x)[0]]
            quadratic = engine.inspect.linearise(point, "gauss_newton")
            return [sweep_error(engine, point.x, quadratic, engine.solver.chain(quadratic))]

        if not self.accepts("screen", Point(x, x), trial):
            return super().screen(x)
        error, rough = self.float32_risk(x)
        return error > MOST_ERROR, ~(error > MOST_ERROR) & ~(error + rough <= MOST_ERROR)

    def propose(
        self,
        point: Point,
        mask: Tensor,
        curvature: Curvature,
        into: Step,
        damping: Tensor | None = None,
    ) -> Step:
        def trial(engine: Engine, point: Point) -> list[Tensor]:
            shift = None if damping is None else irregular(point.x[:, 0])
            step = engine.propose(point, _all(point), curvature, Step(point), shift)
            return [step.change, step.costate, step.decrease]

        chosen = self._chosen(("propose", curvature, damping is None), point, trial)
        return chosen.propose(point, mask, curvature, into, damping)

    def measure(
        self, point: Point, mask: Tensor, step: Step | None = None, step_size: Tensor | None = None
    ) -> Measurement:
        still = step is None or step_size is None

        def trial(engine: Engine, point: Point) -> list[Tensor]:
            return [
                engine.measure(point, _all(point), *(() if still else _move(engine, point))).cost
            ]

        return self._chosen(("measure", still), point, trial).measure(point, mask, step, step_size)

    def advance(self, point: Point, mask: Tensor, step: Step, step_size: Tensor) -> None:
        def trial(engine: Engine, point: Point) -> list[Tensor]:
            engine.advance(point, _all(point), *_move(engine, point))
            return [*point.tensors()]

        self._chosen("advance", point, trial).advance(point, mask, step, step_size)

    def bend(self, point: Point, mask: Tensor, step: Step) -> Tensor:
        def trial(engine: Engine, point: Point) -> list[Tensor]:
            step = _move(engine, point)[0]
            return [step.change + engine.bend(point, _all(point), step)]

        return self._chosen("bend", point, trial).bend(point, mask, step)

    def adjoint(self, point: Point, curvature: Curvature) -> Adjoint:
        def trial(engine: Engine, point: Point) -> list[Tensor]:
            weights = irregular(point.x) * engine.problem.live.unsqueeze(-1)
            found = engine.adjoint(point, curvature)(weights, 0 * weights)
            return [found.change, found.costate, torch.where(found.definite, 0.0, torch.nan)]

        return self._chosen(("adjoint", curvature), point, trial).adjoint(point, curvature)

    def marginals(self, point: Point, curvature: Curvature) -> tuple[Tensor, Tensor]:
        def trial(engine: Engine, point: Point) -> list[Tensor]:
            cov, log_determinant = engine.marginals(point, curvature)
            return [torch.where(engine.problem.live[..., None, None], cov, 0), 1 + log_determinant]

        return self._chosen(("marginals", curvature), point, trial).marginals(point, curvature)

    def filter(self, rough: bool = False) -> tuple[Tensor, Tensor]:
        def trial(engine: Engine, point: Point) -> list[Tensor]:
            # The kernel is exact even if `rough`.
            mean, cov = engine.filter(rough and isinstance(engine, FusedEngine))
            live = engine.problem.live.unsqueeze(-1)
            return [mean * live] if rough else [mean * live, cov * live.unsqueeze(-1)]

        return self._chosen(("filter", rough), None, trial).filter(rough)

    def _chosen(self, key: Hashable, point: Point | None, trial: Trial) -> Engine:
        return self._unchecked if self.accepts(key, point, trial) else self.inspect

    @functools.cached_property
    def _unchecked(self) -> FusedEngine:
        twin = FusedEngine(self.problem, self.evaluate, self.solver)
        twin.layout, twin.data = self.layout, self.data
        return twin


def _all(point: Point) -> Tensor:
    return point.x.new_ones(len(point.x), dtype=torch.bool)


def _move(engine: Engine, point: Point) -> tuple[Step, Tensor]:
    """A step and its size, from the tensor path."""
    reference = engine.inspect
    assert isinstance(reference, Engine)
    step = reference.propose(point, _all(point), "gauss_newton", Step(point))
    return step, irregular(point.x[:, 0, 0])
