"""The compiled path for small states: each operation of `Engine` is one kernel call."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from .._kernels.lowering.kernel import Kernel
from .._kernels.lowering.loops import Loops
from .._kernels.quadratic import Minimiser
from . import sweeps
from .compiled import CompiledEvaluator
from .engine import Engine, Point, Step


class FusedEngine(Engine):
    evaluate: CompiledEvaluator

    def propose(
        self, point: Point, step: Step, mask: Tensor, exact: bool, damping: Tensor | None = None
    ) -> None:
        arrays = _arrays(point, step)
        if damping is not None:
            arrays["damping"] = damping
        self._run(mask, arrays, sweeps.propose, exact, False)

    def measure(self, point: Point, step: Step, size: Tensor | None, mask: Tensor) -> Tensor:
        totals = point.x.new_zeros(len(mask), 3)
        arrays = {**_arrays(point, step), "totals": totals}
        if size is not None:
            arrays["size"] = size
        self._run(mask, arrays, sweeps.measure, size is not None)
        return totals

    def advance(self, point: Point, step: Step, size: Tensor, mask: Tensor) -> None:
        _, steps, components = point.x.shape
        if len(items := mask.numpy().nonzero()[0]):
            _advance(components)(items, steps, {**_arrays(point, step), "size": size})

    def adjoint(self, point: Point, exact: bool) -> Callable[[Tensor, Tensor], Minimiser]:
        def solve(gradient: Tensor, residual: Tensor) -> Minimiser:
            step = Step(point.x)
            given = {"gradient": gradient.contiguous(), "residual": residual.contiguous()}
            self._run(None, _arrays(point, step) | given, sweeps.propose, exact, True)
            return Minimiser(step.change, step.costate, ~step.decrease.isnan())

        return solve

    def marginals(self, point: Point, exact: bool) -> tuple[Tensor, Tensor]:
        x = point.x
        cov, log_determinant = x.new_empty(*x.shape, x.shape[2]), x.new_empty(len(x))
        arrays = {"x": x, "costate": point.costate, "cov": cov, "log_determinant": log_determinant}
        self._run(None, arrays, sweeps.marginals, exact)
        return cov, log_determinant

    def filter(self, with_cov: bool) -> tuple[Tensor, Tensor]:
        """The extended Kalman filter's means (B, T, d), and its covariances if asked for."""
        shape, y = self.problem.shape, self.problem.y
        x, cov = y.new_empty(shape), y.new_empty((*shape, shape[2]) if with_cov else 0)
        self._run(None, {"x": x, "cov": cov}, sweeps.extended_filter, with_cov)
        return x, cov

    def _run(
        self, mask: Tensor | None, arrays: dict[str, Tensor], build: Callable[..., Loops], *how: Any
    ) -> None:
        count, steps, _ = self.problem.shape
        items = np.arange(count, dtype=np.int64) if mask is None else mask.numpy().nonzero()[0]
        if len(items):
            kernel = self.evaluate.library.get(
                (build, how, self._layout),
                lambda: Kernel(build(sweeps.Row(self.evaluate.program, self._layout), *how)),
            )
            kernel(items, steps, self._data | arrays)

    @functools.cached_property
    def _data(self) -> dict[str, Tensor]:
        problem = self.problem
        names = ("y", "inputs", "noise", "prior_mean", "prior_root", "process_root")
        return {
            **{name: getattr(problem, name).detach().contiguous() for name in names},
            "lengths": problem.lengths.double(),
            "constants": self.evaluate.constants,
            "damping": problem.y.new_zeros(1),
        }

    @functools.cached_property
    def _layout(self) -> sweeps.Layout:
        problem, data = self.problem, self._data
        size = problem.shape[2]
        pattern = np.tri(size, dtype=bool)
        if not problem.learned_correlation:
            prior, process = (data[n].numpy().any((0, 1)) for n in ("prior_root", "process_root"))
            pattern = prior | process | np.eye(size, dtype=bool)
        names = ("noise", "prior_root", "process_root")
        varying = frozenset(name for name in names if data[name].shape[:2] != (1, 1))
        return sweeps.Layout(size, tuple(pattern.ravel().tolist()), varying, problem.singular)


def _arrays(point: Point, step: Step) -> dict[str, Tensor]:
    return {
        "x": point.x,
        "costate": point.costate,
        "change": step.change,
        "new_costate": step.costate,
        "summary": step.summary,
    }


@functools.cache
def _advance(size: int) -> Kernel:
    return Kernel(sweeps.advance(size))
