"""Steps along one direction, sized by the objective's response, so that they have no units."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .objective import Objective, Trial

_WINDOW = 100.0  # a response within this factor of the target will do
_MOST_GROWTH = 1e3
_MOST_PROBES = 20  # along one direction
_FURTHER = 3.0  # a parabola's slope grows by as much as the step


class Probe(NamedTuple):
    trial: Trial
    step: Tensor  # (n,), as the tensors rounded it
    response: float  # step' Hessian step, in size

    @property
    def scale(self) -> float:
        return self.step.norm().item() / math.sqrt(self.response)


def target_at(objective: Objective, at: Trial) -> float:
    """A response far above the gradient's rounding error, at which the objective is quadratic."""
    eps = max(objective.parameters.eps, torch.finfo(at.solution.dtype).eps)
    return (1e-6 if eps < 1e-10 else 1e-3) * max(1, abs(at.loss) / 1e4)


def probe(
    objective: Objective, at: Trial, axis: Tensor, scale: float, widest: float = math.inf
) -> Probe | None:
    """A step along a unit vector (n,) with about the target response; None if there is none.

    `scale` is a guess of `Probe.scale`, or 0, and none over `widest` is tried. A step that has to
    grow tries both sides: a logarithm has no effect towards one of them.
    """
    target = target_at(objective, at)
    size = math.sqrt(target) * scale or _first_size(objective, at, axis, target)
    short, long, nearest = 0.0, math.inf, None

    def miss(probe: Probe | None) -> float:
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
        if size > widest * math.sqrt(target):
            return None
    return nearest


def parabola(objective: Objective, at: Trial, step: Tensor) -> tuple[Tensor, Tensor] | None:
    """The multiple (n,) of a step that costs 1/2, and the Hessian times that.

    None unless the objective is a parabola along it, which it is not along a ridge. The multiple's
    rounding stays far below `step`.
    """
    length, most = step.norm().item(), 1e-4 / objective.parameters.eps
    if (found := probe(objective, at, step / length, length, most * length)) is None:
        return None
    behind, further = (objective(at.position + x * found.step, at) for x in (-1, _FURTHER))
    if behind is None or further is None:
        return None
    ahead = found.trial
    span, change = ahead.position - behind.position, ahead.gradient - behind.gradient
    bend = span @ change
    growth = 2 * span @ (further.gradient - at.gradient) / bend
    if not (abs(growth / _FURTHER - 1) < 0.1 and bend.abs() > target_at(objective, at) / _WINDOW):
        return None
    return span / bend.abs().sqrt(), change / bend.abs().sqrt()


def _first_size(objective: Objective, at: Trial, axis: Tensor, target: float) -> float:
    """It scales with the parameter's unit, so the whole search does."""
    own, slope = (at.position * axis).norm().item(), abs(at.gradient @ axis).item()
    if objective.parameters.is_scale[axis != 0].all() or not (own or slope):
        return math.sqrt(target) / 10
    return math.sqrt(target) * (own / 10 if own else 1 / slope)


def _response(objective: Objective, at: Trial, step: Tensor) -> Probe | None:
    if not step.isfinite().all() or (trial := objective(at.position + step, at)) is None:
        return None
    step = trial.position - at.position
    by_gradient = abs((trial.gradient - at.gradient) @ step).item()
    by_value = abs(trial.loss - at.loss - (at.gradient @ step).item()) - 4 * at.noise
    # Behind a clamp the gradient is flat again, and only the value shows the way there.
    return Probe(trial, step, by_value if by_value > _WINDOW * by_gradient + 1 else by_gradient)
