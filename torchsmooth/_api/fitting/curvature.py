"""The objective's curvature, from differences of its gradient over steps that have no units."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..._capture.probes import irregular
from .objective import Objective, Trial

_WINDOW = 100.0  # a response within this factor of the target will do
_MOST_GROWTH = 1e3
_MOST_PROBES = 20  # along one direction
_ROUGH, _FINE = 1e-4, 1e-6  # the least eigenvalues that one-sided and central differences resolve
_MOST_PRODUCTS = 40


class Curvature(Protocol):
    """What is known of the Hessian at one trial.

    Attributes:
        scales: (n,), the move of each coordinate alone that costs 1/2; zero if none does.
        is_fine: whether `newton` is good enough to certify a maximum.
    """

    scales: Tensor
    is_fine: bool

    def refine(self) -> None:
        """Make it fine."""

    def solve(self, gradient: Tensor) -> Tensor:
        """A positive definite stand-in for the inverse Hessian, times a vector (n,)."""

    def newton(self) -> Tensor:
        """The Newton step (n,) from the trial, with negative curvature taken as positive."""

    def escapes(self) -> list[Tensor]:
        """Steps (n,) that may lower the objective although the gradient says not."""


class _Probe(NamedTuple):
    trial: Trial
    step: Tensor  # (n,), as the tensors rounded it
    response: float  # step' Hessian step, in size

    @property
    def scale(self) -> float:
        return self.step.norm().item() / math.sqrt(self.response)


class Hessian:
    """All of it, for n or 2 n gradients. `matrix` is in units of `scales`."""

    def __init__(self, objective: Objective, at: Trial, scales: Tensor | None) -> None:
        """`scales` are those of an earlier trial, if there is one."""
        self._objective, self._at, self.is_fine = objective, at, False
        axes = torch.eye(len(at.position), dtype=torch.float64)
        self._probes = [_probe(objective, at, axis, scales) for axis in axes]
        self.scales = axes.new_tensor([x.scale if x else 0 for x in self._probes])
        self._decompose([at] * len(axes), _ROUGH)

    def refine(self) -> None:
        at, self.is_fine = self._at, True
        behind = [x and self._objective(at.position - x.step, at) for x in self._probes]
        self._decompose([x or at for x in behind], _FINE)

    def solve(self, gradient: Tensor) -> Tensor:
        along = (self.scales * gradient) @ self._vectors
        return self.scales * (self._vectors @ (along / self._values.abs().clamp_min(self.least)))

    def newton(self) -> Tensor:
        return -self.solve(self._at.gradient)

    def escapes(self) -> list[Tensor]:
        at = self._at
        steps = [x.step for x in self._probes if x and x.trial.loss < at.loss - 4 * at.noise - 1e-9]
        if self._values[0] < -self.least:
            downhill = 0.1 * self.scales * self._vectors[:, 0]
            steps += [downhill, -downhill]
        return steps

    def _decompose(self, behind: list[Trial], least: float) -> None:
        columns = self.scales.new_zeros(len(behind), len(behind))
        for i, (probe, other) in enumerate(zip(self._probes, behind, strict=True)):
            if probe is not None:
                span = (probe.trial.position - other.position)[i]
                columns[i] = (
                    (probe.trial.gradient - other.gradient) * self.scales * self.scales[i] / span
                )
        # Rows and columns are separate measurements, so their gap shows the error of either.
        self.least = min(max(least, 3 * (columns - columns.T).abs().max().item()), 1e-3)
        self.matrix = (columns + columns.T) / 2
        self._values, self._vectors = torch.linalg.eigh(self.matrix)


class Scales:
    """For many parameters: one scale for each of their blocks, and products with the Hessian."""

    def __init__(self, objective: Objective, at: Trial, scales: Tensor | None) -> None:
        self._objective, self._at, self.is_fine = objective, at, False
        self.scales, self._escapes = torch.zeros_like(at.position), list[Tensor]()
        for block in objective.parameters.blocks():
            axis = block * (at.gradient if at.gradient[block].any() else irregular(at.gradient))
            axis = axis / axis.abs().max()
            if probe := _probe(objective, at, axis / axis.norm(), scales):
                self.scales[block] = probe.scale
        self._step = -self.solve(at.gradient)

    def refine(self) -> None:
        """Conjugate gradients, each of whose steps raises the predicted gain towards Newton's."""
        at, self.is_fine = self._at, True
        left = -self.scales * at.gradient
        step, direction, first = torch.zeros_like(left), left, left @ left
        for _ in range(_MOST_PRODUCTS):
            if left @ left <= 1e-6 * first:
                break
            size = math.sqrt(_target(self._objective, at)) / direction.norm()
            if (trial := self._objective(at.position + size * self.scales * direction, at)) is None:
                break
            product = self.scales * (trial.gradient - at.gradient) / size
            if (bend := direction @ product) <= 0:
                self._escapes = [self.scales * direction / direction.norm()]
                break
            length = left @ left / bend
            step, before, left = step + length * direction, left, left - length * product
            direction = left + (left @ left) / (before @ before) * direction
        self._step = self.scales * step if step.any() else self._step

    def solve(self, gradient: Tensor) -> Tensor:
        return self.scales.square() * gradient

    def newton(self) -> Tensor:
        return self._step

    def escapes(self) -> list[Tensor]:
        return self._escapes


def _target(objective: Objective, at: Trial) -> float:
    """A response far above the gradient's rounding error, at which the objective is quadratic."""
    eps = max(objective.parameters.eps, torch.finfo(at.solution.dtype).eps)
    return (1e-6 if eps < 1e-10 else 1e-3) * max(1, abs(at.loss) / 1e4)


def _probe(objective: Objective, at: Trial, axis: Tensor, scales: Tensor | None) -> _Probe | None:
    """A step along a unit vector (n,) with about the `_target` response; None if there is none.

    A step that has to grow tries both sides: a logarithm has no effect towards one of them.
    """
    target = _target(objective, at)
    size = 0.0 if scales is None else math.sqrt(target) * (scales * axis).norm().item()
    size = size or _first_size(objective, at, axis, target)
    short, long, nearest = 0.0, math.inf, None

    def miss(probe: _Probe | None) -> float:
        return abs(math.log(probe.response / target)) if probe and probe.response else math.inf

    for _ in range(_MOST_PROBES):
        found = [_response(objective, at, size * axis)]
        if found[0] is None or (short and found[0].response < target / _WINDOW):
            found.append(_response(objective, at, -size * axis))
        nearest = min(nearest, *found, key=miss)
        if miss(nearest) <= math.log(_WINDOW):
            break
        response = max(x.response if x else math.inf for x in found)
        short, long = (size, long) if response < target else (short, size)
        if long < 1.1 * short:
            break
        change = math.sqrt(target / response) if response else math.inf
        size *= min(max(change, 1 / _MOST_GROWTH), _MOST_GROWTH)
        size = math.sqrt(short * long) if short and long < math.inf else size
    return nearest


def _first_size(objective: Objective, at: Trial, axis: Tensor, target: float) -> float:
    """It scales with the parameter's unit, so the whole search does."""
    own, slope = (at.position * axis).norm().item(), abs(at.gradient @ axis).item()
    if objective.parameters.is_scale[axis != 0].all() or not (own or slope):
        return math.sqrt(target) / 10
    return math.sqrt(target) * (own / 10 if own else 1 / slope)


def _response(objective: Objective, at: Trial, step: Tensor) -> _Probe | None:
    if not step.isfinite().all() or (trial := objective(at.position + step, at)) is None:
        return None
    step = trial.position - at.position
    by_gradient = abs((trial.gradient - at.gradient) @ step).item()
    by_value = abs(trial.loss - at.loss - (at.gradient @ step).item()) - 4 * at.noise
    # Behind a clamp the gradient is flat again, and only the value shows the way there.
    return _Probe(trial, step, by_value if by_value > _WINDOW * by_gradient + 1 else by_gradient)
