"""The term of measurements whose loss is no sum over the outputs, as under a multivariate law."""

import dataclasses

import torch
from torch import Tensor

from .._capture.probes import irregular
from .._solvers.linalg import diagonal, symmetric, times
from . import derivatives
from .observation import Observation
from .term import Share


@dataclasses.dataclass(frozen=True)
class JointObservation(Observation):
    """A row of y (N, m) is seen whole or not at all, and the residual (N, k) may have another size.

    The penalty's `loss` is (N, 1), and its `slope` the gradient (N, k). Its Hessian is a full
    matrix, so `weight` and `second_derivative` are never asked for. That matrix is only ever
    multiplied by vectors, since k may be far larger than d.
    """

    def gauss_newton(self, x: Tensor, inputs: Tensor, y: Tensor, noise_numbers: Tensor) -> Share:
        residual, jacobian = self._linearised(x, inputs, y, noise_numbers)
        gradient, curvature = self.through(jacobian, residual, y, noise_numbers)
        return {
            "gradient": gradient,
            "curvature": never_negative(curvature),
            "rounding": self.rounding(residual, y, noise_numbers),
        }

    for_filter = gauss_newton

    def missed(
        self,
        x: Tensor,
        origin: Tensor,
        change: Tensor,
        inputs: Tensor,
        y: Tensor,
        noise_numbers: Tensor,
    ) -> Share:
        residual, jacobian, error = self._missed(x, origin, change, inputs, y, noise_numbers)
        return {"gradient": times(jacobian.mT, self.bend(error, residual, y, noise_numbers)[1])}

    def through(
        self, jacobian: Tensor, residual: Tensor, y: Tensor, numbers: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The loss's gradient (N, d) and Hessian (N, d, d) if the residual were linear in x."""
        slope, pull = derivatives.vjp(lambda r: self.penalty.slope(r, y, numbers), residual)
        bent = torch.func.vmap(pull)(jacobian.movedim(2, 0))[0].movedim(0, 2)
        return times(jacobian.mT, slope), symmetric(jacobian.mT @ bent)

    def bend(
        self, change: Tensor, residual: Tensor, y: Tensor, numbers: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The penalty's slope (N, k), and its Hessian times a `change` of the residual."""
        return derivatives.pull_back(lambda r: self.penalty.slope(r, y, numbers), residual, change)

    def rounding(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        residual, y, numbers = residual.detach(), y.detach(), numbers.detach()
        in_residual, in_loss = self.penalty.magnitudes(residual, y, numbers)
        # Uneven errors, since a softmax does not notice equal ones.
        slope, bent = self.bend(in_residual * irregular(residual[0:1]), residual, y, numbers)
        second = 0.5 * (bent.abs() * in_residual).sum(-1)
        first = (slope.abs() * in_residual).sum(-1) + in_loss.sum(-1)
        return torch.stack([second, first], -1).detach()

    def _masked(self, jacobian: Tensor, y: Tensor) -> Tensor:
        return jacobian


def never_negative(matrix: Tensor) -> Tensor:
    """Symmetric matrices (N, d, d), with as much added to the diagonal as makes them semi-definite.

    This is Gill and Murray's modified Cholesky factorisation, which needs no branches and so can be
    traced. A semi-definite matrix stays as it is, to rounding, and a diagonal one loses its signs.
    """
    limits, size = torch.finfo(matrix.dtype), matrix.shape[-1]
    index = torch.arange(size, device=matrix.device)
    largest = matrix.abs().amax((-2, -1)).unsqueeze(-1)
    largest = torch.where(largest > limits.tiny**0.5, largest, 1)
    least = limits.eps * diagonal(matrix).abs()  # under this a pivot is rounding error
    rest, total = matrix, torch.zeros_like(matrix)
    for j in range(size):
        below = torch.where(index > j, rest[..., j], 0)
        # The factor 2 keeps a semi-definite matrix of low rank away from the tie.
        needed = (below * (below / (2 * largest))).amax(-1, keepdim=True)
        pivot = torch.maximum(rest[..., j, j, None].abs(), needed + least[..., j, None])
        dropped = pivot < limits.tiny**0.5  # its derivatives would overflow
        column = torch.where(index == j, pivot, below)
        share = torch.where(dropped, 0, column / torch.where(dropped, 1, pivot))
        part = share.unsqueeze(-1) * column.unsqueeze(-2)
        rest, total = rest - part, total + part
    return total
