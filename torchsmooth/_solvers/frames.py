"""Bring a residual that is curved in its own row's state into the form of a `Quadratic`.

Such a residual is e + G^-1 dx[k] - F dx[k-1] to first order, and its Hessian has a term
dx[k]' X dx[k-1]. The sweep solves for G^-1 dx[k] instead, which leaves the root L as it is, so Q
may be singular. The cross term then completes the square:

    W[k-1] += F' X + X' F - X' Q X;   g[k-1] -= X' e;   F -= Q X

Both changes are exact. Only the minimiser and the chain have to be taken back.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import symmetric, times


def completed_square(jacobian: Tensor, cross: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """The new F, and what the row before gains in W. `spread` is Q X. Kernels trace this too."""
    half = (jacobian - spread / 2).mT @ cross
    return jacobian - spread, half + half.mT


class Frames(NamedTuple):
    """What lies between a model in the states' own changes and the `Quadratic` that is solved."""

    frame: Tensor  # G (B, T, d, d); the identity in padded rows
    cross: Tensor | None  # G' X (B, T, d, d); zero in row 0 and in padded rows

    def matrices(self, jacobian: Tensor, curvature: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
        """F and W for the sweep, given Q (B or 1, T, d, d)."""
        if self.cross is not None:
            jacobian, added = completed_square(jacobian, self.cross, cov @ self.cross)
            curvature = curvature + added.roll(-1, 1)
        return jacobian @ self.frame.roll(1, 1), symmetric(self.frame.mT @ curvature @ self.frame)

    def gradient(self, gradient: Tensor, residual: Tensor) -> Tensor:
        """g for the sweep."""
        if self.cross is not None:
            gradient = gradient - times(self.cross.mT, residual).roll(-1, 1)
        return times(self.frame.mT, gradient)

    def minimiser(self, change: Tensor, costate: Tensor) -> tuple[Tensor, Tensor]:
        """Those of the model itself, from the sweep's."""
        change = times(self.frame, change)
        if self.cross is None:
            return change, costate
        return change, costate - times(self.cross, change.roll(1, 1))

    def marginals(self, cov: Tensor, log_determinant: Tensor) -> tuple[Tensor, Tensor]:
        """Those of the model itself, from the sweep's."""
        stretch = torch.linalg.slogdet(self.frame)[1].sum(1)
        return symmetric(self.frame @ cov @ self.frame.mT), log_determinant - 2 * stretch

    def recursion(self, gain: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """A `Chain`'s gain and root for the states' own changes."""
        before = torch.linalg.inv_ex(self.frame)[0].roll(1, 1)
        return self.frame @ gain @ before, self.frame @ root
