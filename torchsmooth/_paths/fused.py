"""The compiled path for small states: each operation of `Engine` is one kernel call."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._kernels.lowering.kernel import Kernel, Place, place
from .._kernels.quadratic import Minimiser
from . import sweeps
from .compiled import CompiledEvaluator
from .engine import REFINEMENTS, Engine, Point, Step

_SKEWED = 1e4  # an entry of a root over the pivot above it
_CANCELLED = 1e6  # beyond this factor an adjoint is refined


class FusedEngine(Engine):
    evaluate: CompiledEvaluator

    def propose(
        self, point: Point, step: Step, mask: Tensor, exact: bool, damping: Tensor | None = None
    ) -> None:
        if len(items := _items(mask)):
            given = {} if damping is None else {"damping": damping}
            self._run((sweeps.propose, exact), items, self._places(point, step), **given)

    def measure(self, point: Point, step: Step, size: Tensor | None, mask: Tensor) -> Tensor:
        totals = point.x.new_zeros(len(mask), 3)
        if len(items := _items(mask)):
            given = {"totals": totals} if size is None else {"totals": totals, "size": size}
            self._run((sweeps.measure, size is not None), items, self._places(point, step), **given)
        return totals

    def advance(self, point: Point, step: Step, size: Tensor, mask: Tensor) -> None:
        if len(items := _items(mask)):
            self._run((sweeps.advance,), items, self._places(point, step), size=size)

    def bend(self, point: Point, step: Step, mask: Tensor) -> Tensor:
        items, bend = _items(mask), _large(*point.x.shape)
        self._run((sweeps.bend,), items, self._places(point, step), bend=bend)
        return torch.from_numpy(bend.numpy()[items])

    def adjoint(self, point: Point, exact: bool) -> Callable[[Tensor, Tensor], Minimiser]:
        def solve(gradient: Tensor, residual: Tensor) -> Minimiser:
            step = Step(point.x)
            given = {"gradient": gradient.contiguous(), "residual": residual.contiguous()}
            self._run((sweeps.adjoint, exact), None, self._places(point, step), **given)
            if len(items := (step.summary.numpy()[:, 0, 1] > _CANCELLED).nonzero()[0]):
                places = self._places(point, step)
                for _ in range(REFINEMENTS):
                    self._run((sweeps.refine_adjoint, exact), items, places, **given)
            return Minimiser(step.change, step.costate, ~step.decrease.isnan())

        return solve

    def marginals(self, point: Point, exact: bool) -> tuple[Tensor, Tensor]:
        x = point.x
        cov, log_determinant = _large(*x.shape, x.shape[2]), x.new_empty(len(x))
        given = {"x": x, "costate": point.costate, "cov": cov, "log_determinant": log_determinant}
        self._run((sweeps.marginals, exact), None, self._data, **given)
        return cov, log_determinant

    def filter(self, with_cov: bool) -> tuple[Tensor, Tensor]:
        """The extended Kalman filter's means (B, T, d), and its covariances if asked for."""
        shape = self.problem.shape
        x, cov = _large(*shape), _large(*shape, shape[2] * with_cov)
        self._run((sweeps.extended_filter, with_cov), None, self._data, x=x, cov=cov)
        return x, cov

    def _run(
        self, what: tuple[Any, ...], items: Any, places: dict[str, Place], **given: Tensor
    ) -> None:
        """`what` is a function of `sweeps` and its options; no `items` means all."""
        kernel = self._kernels.get(what)
        if kernel is None:
            build, *options = what
            kernel = self._kernels[what] = self.evaluate.library.get(
                (what, self._layout),
                lambda: Kernel(build(sweeps.Row(self.evaluate.program, self._layout), *options)),
            )
        count, steps, _ = self.problem.y.shape
        items = np.arange(count, dtype=np.int64) if items is None else items
        kernel(items, steps, places | {name: place(x) for name, x in given.items()})

    def _places(self, point: Point, step: Step) -> dict[str, Place]:
        """A run passes the same point and step again and again, so the step remembers them."""
        owner, known, places = step.memo
        if owner is not self or known is not point:
            names = "x", "costate", "change", "new_costate", "summary"
            tensors = *point, step.change, step.costate, step.summary
            places = self._data | dict(zip(names, map(place, tensors), strict=True))
            step.memo = self, point, places
        return places

    @functools.cached_property
    def _kernels(self) -> dict[Any, Kernel]:
        return {}

    @functools.cached_property
    def _data(self) -> dict[str, Place]:
        problem = self.problem
        names = ("y", "inputs", "noise", "prior_mean", "prior_root", "process_root")
        tensors = {name: getattr(problem, name).contiguous() for name in names}
        tensors["lengths"], tensors["damping"] = problem.lengths.double(), problem.y.new_zeros(1)
        return {
            name: place(x) for name, x in (*tensors.items(), ("constants", self.evaluate.constants))
        }

    @functools.cached_property
    def _layout(self) -> sweeps.Layout:
        problem = self.problem
        size = problem.shape[2]
        pattern = np.tri(size, dtype=bool)
        if not problem.learned_correlation:
            prior, process = (
                x.numpy().any((0, 1)) for x in (problem.prior_root, problem.process_root)
            )
            pattern = prior | process | np.eye(size, dtype=bool)
        names = ("noise", "prior_root", "process_root")
        varying = frozenset(name for name in names if getattr(problem, name).shape[:2] != (1, 1))
        skewed = pattern.sum() > size and any(
            map(_is_skewed, (problem.prior_root, problem.process_root))
        )
        entries = tuple(pattern.ravel().tolist())
        return sweeps.Layout(size, entries, varying, problem.singular, bool(skewed))


def _is_skewed(root: Tensor) -> bool:
    entries = root.numpy()
    return bool((np.abs(entries) > _SKEWED * entries.diagonal(0, -2, -1)[..., None, :]).any())


def _items(mask: Tensor) -> Any:
    return mask.numpy().nonzero()[0]


def _large(*shape: int) -> Tensor:
    """NumPy asks for huge pages, which are several times faster to fill for the first time."""
    return torch.from_numpy(np.empty(shape))
