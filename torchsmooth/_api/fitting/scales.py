"""The curvature of an objective with too many parameters for a whole Hessian."""

import math

import torch
from torch import Tensor

from ..._capture.probes import irregular
from .objective import Objective, Trial
from .probing import probe, target_at

_MOST_PRODUCTS = 40
_OUT_OF_SCALE = 1e-4  # of a block's largest response: an entry below that has another unit
_IN_SCALE = 0.05
_BALANCINGS, _DRAWS = 10, 3


class Scales:
    """A `Curvature` of a scale for each coordinate, and of products with the Hessian."""

    def __init__(self, objective: Objective, at: Trial, scales: Tensor | None) -> None:
        self._objective, self._at, self.is_fine = objective, at, False
        self.scales, self._escapes = torch.zeros_like(at.position), list[Tensor]()
        for block in objective.parameters.blocks():
            axis = block * (at.gradient if at.gradient[block].any() else irregular(at.gradient))
            axis = axis / axis.abs().max()
            axis = axis / axis.norm()
            guess = 0.0 if scales is None else (scales * axis).norm().item()
            if found := probe(objective, at, axis, guess):
                self.scales[block] = found.scale
        self.scales = _balanced(objective, at, self.scales)
        self._step = -self.solve(at.gradient)

    def refine(self) -> None:
        """Conjugate gradients, each of whose steps raises the predicted gain towards Newton's."""
        at, self.is_fine = self._at, True
        left = -self.scales * at.gradient
        step, direction, first = torch.zeros_like(left), left, left @ left
        for _ in range(_MOST_PRODUCTS):
            if left @ left <= 1e-6 * first:
                break
            size = math.sqrt(target_at(self._objective, at)) / direction.norm()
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


def _balanced(objective: Objective, at: Trial, scales: Tensor) -> Tensor:
    """The scales (n,), with one for each entry if those of a block turn out to differ in unit.

    This is Ruiz's equilibration, on random products. A saturated unit of a network responds as
    faintly as a small unit does, but not in proportion, and then the blocks' scales stay.
    """
    generator = torch.Generator().manual_seed(0)
    small = math.sqrt(target_at(objective, at))

    def responses(scales: Tensor, size: float) -> Tensor:
        """(n,): the norms of the Hessian's rows in these units, or NaN."""
        squares = torch.zeros_like(scales)
        for signs in 2 * torch.randint(2, (_DRAWS, len(scales)), generator=generator) - 1:
            if (trial := objective(at.position + size * scales * signs, at)) is None:
                return squares * torch.nan
            squares += (trial.gradient - at.gradient).square() / _DRAWS
        lost = objective.parameters.eps * at.gradient.abs()
        return scales * (squares.sqrt() + lost) / size

    own, rows = scales, responses(scales, small)
    blocks = [rows[block & (rows > 0)] for block in objective.parameters.blocks()]
    if not any(len(x) and x.min() < _OUT_OF_SCALE * x.max() for x in blocks):
        return scales
    for _ in range(_BALANCINGS):
        own = torch.where(rows > 0, own / rows.sqrt(), own)
        rows = responses(own, small)
        if not ((rows > 0) & (rows < _IN_SCALE)).any():
            break
    generator.manual_seed(1)
    near = responses(own, small)
    generator.manual_seed(1)
    is_quadratic = ((responses(own, 1.0) - near).abs() <= 0.5 * near).all()
    return own if is_quadratic else scales
