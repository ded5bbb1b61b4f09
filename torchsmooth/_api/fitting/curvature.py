"""The objective's curvature, from differences of its gradient over steps that have no units."""

from typing import Protocol

import torch
from torch import Tensor

from .objective import Objective, Trial
from .probing import parabola, probe

_ROUGH, _FINE = 1e-4, 1e-6  # the least eigenvalues that one-sided and central differences resolve
_WEAK = 0.05  # an eigenvalue where all should be 1
_NARROW = 1e-3
_LONG = 1e4  # beyond any direction that differences along the axes resolve
_ROUNDS = 5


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


class Hessian:
    """All of it, for n or 2 n gradients, and a few more for each direction that is nearly flat.

    Attributes:
        mixing: (n, n), a basis in units of `scales`. It is the identity unless `is_sharpened`.
        matrix: (n, n), in that basis, with a 1 for each coordinate that has no scale.
        least: the smallest eigenvalue that differs from zero.
    """

    def __init__(self, objective: Objective, at: Trial, scales: Tensor | None) -> None:
        """`scales` are those of an earlier trial, if there is one."""
        self._objective, self._at, self.is_fine, self.is_sharpened = objective, at, False, False
        self.mixing = axes = torch.eye(len(at.position), dtype=torch.float64)
        guesses = [0.0] * len(axes) if scales is None else scales.tolist()
        self._probes = [probe(objective, at, *pair) for pair in zip(axes, guesses, strict=True)]
        self.scales = axes.new_tensor([x.scale if x else 0 for x in self._probes])
        self._decompose([at] * len(axes), _ROUGH)

    @property
    def is_singular(self) -> bool:
        return bool(self._values[0].abs() < self.least)

    @property
    def is_narrow(self) -> bool:
        """Whether some coordinates can nearly make up for each other."""
        return self.is_sharpened or bool(self._values[0] < _NARROW)

    def refine(self) -> None:
        at, self.is_fine = self._at, True
        behind = [x and self._objective(at.position - x.step, at) for x in self._probes]
        self._decompose([x or at for x in behind], _FINE)
        for left in reversed(range(_ROUNDS)):
            if not self._sharpen(may_measure=left > 0):
                break

    def solve(self, gradient: Tensor) -> Tensor:
        directions = self.mixing @ self._vectors
        along = (self.scales * gradient) @ directions
        return self.scales * (directions @ (along / self._values.abs().clamp_min(self.least)))

    def newton(self) -> Tensor:
        return -self.solve(self._at.gradient)

    def escapes(self) -> list[Tensor]:
        at = self._at
        steps = [x.step for x in self._probes if x and x.trial.loss < at.loss - 4 * at.noise - 1e-9]
        if self._values[0] < -self.least:
            downhill = 0.1 * self.scales * (self.mixing @ self._vectors[:, 0])
            steps += [downhill, -downhill]
        return steps

    def _decompose(self, behind: list[Trial], least: float) -> None:
        columns = self.scales.new_zeros(len(behind), len(behind))
        for i, (found, other) in enumerate(zip(self._probes, behind, strict=True)):
            if found is not None:
                span = (found.trial.position - other.position)[i]
                change = found.trial.gradient - other.gradient
                columns[i] = change * self.scales * self.scales[i] / span
        # Rows and columns are separate measurements, so their gap shows the error of either.
        self.least = min(max(least, 3 * (columns - columns.T).abs().max().item()), 1e-3)
        self._adopt(self.mixing, columns + torch.diag(self.scales == 0))

    def _sharpen(self, may_measure: bool) -> bool:
        """Measure along the directions that seem flat. Returns whether any of them is not.

        Parameters that are nearly collinear, such as an intercept and the slope on a calendar year,
        leave an eigenvalue that differences along the axes cannot tell from zero.
        """
        is_open = self._values.abs() < (_WEAK if self.is_sharpened else self.least)
        mixing = self.mixing @ self._vectors
        lengths = mixing.norm(dim=0)
        mixing = mixing / torch.where(is_open, lengths, self._values.abs().sqrt())
        changes, is_measured = torch.zeros_like(mixing), torch.zeros_like(is_open)
        for j in is_open.nonzero()[:, 0].tolist() if may_measure else ():
            if found := parabola(self._objective, self._at, self.scales * mixing[:, j]):
                mixing[:, j] = (found[0] / self.scales).nan_to_num(0.0)
                changes[j], is_measured[j] = found[1] * self.scales, True
        self.is_sharpened |= bool(is_measured.any())
        if self.is_sharpened:
            rows = changes @ mixing * (is_measured + 2 * ~is_open)  # `_adopt` halves a lone entry
            # A straight ridge may have passed for a long direction. No step should keep that part.
            is_straight = is_open & ~is_measured & (lengths > _LONG)
            ridge = torch.linalg.qr(mixing[:, is_straight]).Q
            mixing = torch.where(is_straight, mixing, mixing - ridge @ (ridge.T @ mixing))
            self._adopt(mixing, rows + torch.diag(self._values.sign() * ~is_open))
        return bool(is_measured.any())

    def _adopt(self, mixing: Tensor, matrix: Tensor) -> None:
        self.mixing, self.matrix = mixing, (matrix + matrix.T) / 2
        self._values, self._vectors = torch.linalg.eigh(self.matrix)
