"""A quasi-Newton search whose metric is measured, so that it has no units."""

import collections
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .curvature import Curvature, Hessian
from .objective import Objective, Trial
from .scales import Scales

MOST_DENSE = 64  # coordinates, up to which the whole Hessian is measured
_MEMORY = 50  # pairs of L-BFGS
_LONGEST_LOG_STEP = 5.0
_SAME_PLACE = 1e-7  # a gain that leaves a measured curvature good
_MOST_TRIES = 14
_NO_EFFECT = 10.0  # the scale of a logarithm
_RUNG, _RUNGS = 2.0, 40  # of a logarithm, on the way up from a plateau


class Search:
    """Lowers an `Objective`, one `step` at a time.

    Attributes:
        best: the present trial.
        gain: what a Newton step from there predicts, after `judge`, or a `step` that did not move.
        enough: a gain that is next to nothing.
        curvature: the latest that was measured.
        refusal: that of the objective, if it cut the last line search short.
    """

    curvature: Curvature

    def __init__(self, objective: Objective) -> None:
        self.objective, self.best, self.gain = objective, objective.first, math.inf
        self.refusal: str | None = None
        self._is_dense = len(objective.parameters) <= MOST_DENSE
        self._is_scale = objective.parameters.is_scale
        is_coarse = objective.parameters.eps > 1e-10 or self.best.solution.dtype != torch.float64
        self.enough = 1e-2 if is_coarse else 1e-4
        self._aim = (1e-8 if is_coarse else 1e-12) if self._is_dense else self.enough / 1000
        self._patience = max(6, len(objective.parameters) + 2) if self._is_dense else _MEMORY
        self._pairs: collections.deque[tuple[Tensor, Tensor]] = collections.deque(maxlen=_MEMORY)
        self._age, self._gained = self._patience, math.inf  # since the curvature was measured
        self._may_be_collinear = True  # until a singular Hessian turns out to be just that

    def step(self) -> bool:
        """Returns whether it has moved; if not, the search is over."""
        if self._age >= self._patience:
            is_first = self.best is self.objective.first
            self._measure()
            if is_first and self._has_plateau() and self._move(self._off_a_plateau(self.best)):
                return True
            if not is_first and self._has_ridge() and self._move(self._off_a_ridge()):
                return True
        while True:
            direction = self._direction()
            if self.gain > self._aim and self._move(self._along(direction)):
                return True
            if self._gained > _SAME_PLACE:
                self._measure()
            elif not self.curvature.is_fine:
                self.curvature.refine()
                self._pairs.clear()
                self._age = 0
            elif self._move(next(self._escapes(), None)):
                return True
            elif changed := self.objective.review(self.best, self.gain > self.enough):
                self._restart(changed)
                self._measure()
            else:
                return False

    def judge(self) -> None:
        """Set `gain` after the last step that was allowed. It is certified only if it is small."""
        if self._age >= self._patience and not self._pairs:
            self._measure()
        if self._is_dense and self._gained > _SAME_PLACE:
            self._measure()
        self._direction()
        if self.gain <= self.enough:
            if self._gained > _SAME_PLACE:
                self._measure()
            if not self.curvature.is_fine:
                self.curvature.refine()
            self._pairs.clear()
            self._direction()
            for trial in self._escapes():
                self.gain = max(self.gain, self.best.loss - trial.loss)
            if changed := self.objective.review(self.best, is_stuck=False):
                self._restart(changed)
                self.judge()

    def _measure(self) -> None:
        scales = self.curvature.scales if hasattr(self, "curvature") else None
        self.curvature = (Hessian if self._is_dense else Scales)(self.objective, self.best, scales)
        self._age, self._gained = 0, 0.0
        if isinstance(self.curvature, Hessian):
            self._pairs.clear()
            if self._may_be_collinear and self.curvature.is_singular:
                self.curvature.refine()
                self._may_be_collinear = self.curvature.is_sharpened

    def _restart(self, trial: Trial) -> None:
        self.best, self._age, self._gained = trial, self._patience, math.inf
        self._pairs.clear()

    def _direction(self) -> Tensor:
        """The two loops of L-BFGS around the measured curvature. Sets `gain`."""
        left, weights = self.best.gradient, []
        for step, change in reversed(self._pairs):
            weights.append(step @ left / (step @ change))
            left = left - weights[-1] * change
        direction = self.curvature.solve(left)
        if self._pairs and not self._is_dense:
            step, change = self._pairs[-1]
            direction = direction * (step @ change) / (change @ self.curvature.solve(change))
        for step, change in self._pairs:
            direction = direction + (weights.pop() - change @ direction / (step @ change)) * step
        direction = -direction if self._pairs or self._age else self.curvature.newton()
        self.gain = -(self.best.gradient @ direction).item() / 2
        return direction

    def _move(self, trial: Trial | None) -> bool:
        if trial is None:
            return False
        step, change = trial.position - self.best.position, trial.gradient - self.best.gradient
        if step @ change > 0:
            self._pairs.append((step, change))
        gained = self.best.loss - trial.loss
        self._age += 1
        predicted = -(self.best.gradient @ step).item()  # for a gain that rounding hides
        self._gained += gained if gained > trial.noise else abs(predicted)
        self.best = trial
        if changed := self.objective.follow(trial):
            self._restart(changed)
        return True

    def _along(self, direction: Tensor) -> Trial | None:
        """A line search. Where the loss cannot resolve the gain, the slope decides."""
        best, slope, self.refusal = self.best, -2 * self.gain, None
        size = min(1, self._longest(direction))
        for number in range(_MOST_TRIES if self.gain > self.enough / 100 else 1):
            trial = self.objective(best.position + size * direction, best)
            if trial is None:
                size, self.refusal = size * max(0.25 ** (number + 1), 0.01), self.objective.refusal
                continue
            rise, is_flatter = trial.loss - best.loss, abs(trial.gradient @ direction) < -slope / 2
            if rise < min(1e-4 * size * slope, -best.noise) or (rise <= best.noise and is_flatter):
                return trial if number else self._extended(trial, size * direction)
            if -size * slope < best.noise / 100:
                break
            size *= min(max(-slope * size / (2 * (rise - slope * size) or 1), 0.01), 0.5)
        return None

    def _extended(self, trial: Trial, step: Tensor) -> Trial:
        """Go on for as long as the objective falls steeply, as it does along a logarithm."""
        best, size, longest = self.best, 1.0, self._longest(step)
        while (
            trial.gradient @ step < (0.3 * best.gradient @ step).clamp_max(0)
            and 1.5 * size < longest
        ):
            size = min(3 * size, longest)
            further = self.objective(best.position + size * step, trial)
            if further is None or not further.loss < trial.loss:
                break
            trial = further
        return trial

    def _escapes(self) -> Iterator[Trial]:
        """Better trials that the gradient does not point to."""
        yield from filter(None, map(self._beyond, self.curvature.escapes()))
        yield from filter(None, [self._off_a_plateau(self.best)])
        if self._has_ridge() or self._has_plateau():
            yield from filter(None, [self._off_a_ridge()])

    def _beyond(self, step: Tensor) -> Trial | None:
        """The trial after a step off a saddle or a plateau, if that gains anything."""
        trial = self.objective(self.best.position + step, self.best)
        if trial is None or not trial.loss < self.best.loss - 4 * self.best.noise - 1e-9:
            return None
        return self._extended(trial, step)

    def _has_plateau(self) -> bool:
        scales = self.curvature.scales[self._is_scale]
        return bool(((scales == 0) | (scales > _NO_EFFECT)).any())

    def _off_a_plateau(self, foot: Trial) -> Trial | None:
        """A variance that is far too small has no effect, and its gradient is rounding error."""
        for i in self._is_scale.nonzero()[:MOST_DENSE]:
            position, top = foot.position.clone(), foot
            for _ in range(_RUNGS):
                position[i] += _RUNG
                if (trial := self.objective(position, top)) is None or trial.loss > top.loss + 1:
                    break
                top = trial if trial.loss < top.loss else top
            if top.loss < self.best.loss - 1e-3 - 4 * self.best.noise:
                self._gained, self._age = math.inf, self._patience
                return top
        return None

    def _has_ridge(self) -> bool:
        return isinstance(self.curvature, Hessian) and self.curvature.is_narrow

    def _off_a_ridge(self) -> Trial | None:
        """Other parameters may have made up for such a variance, as a root near 1 does."""
        if not self._is_dense or self._is_scale.all() or not self._is_scale.any():
            return None
        first = self.objective.first
        foot = self.objective(self.best.position.where(self._is_scale, first.position), first)
        return foot and self._off_a_plateau(foot)

    def _longest(self, direction: Tensor) -> float:
        """A variance that is thrown far down has no gradient to come back by."""
        reach = (direction * self._is_scale).abs().max().item()
        return _LONGEST_LOG_STEP / reach if reach else 1e30
