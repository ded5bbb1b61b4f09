"""The term of the measurements, for any `Penalty`."""

import dataclasses
from collections.abc import Hashable, Iterator
from typing import Self

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .._solvers.linalg import times
from . import derivatives
from .penalty import Penalty
from .rows import Rows
from .term import Share, Term


@dataclasses.dataclass(frozen=True)
class Observation(Term):
    """loss[k] = the penalty of h(x[k], u[k]) against y[k], in each row where anything is seen."""

    role, part = "observation", "observation"
    function: CapturedFunction
    penalty: Penalty

    def rows(self, live: Tensor, y: Tensor) -> Rows:
        return Rows(~y.isnan().all(-1))

    def predict(self, x: Tensor, inputs: Tensor) -> Share:
        return {"prediction": self._observe(x, inputs)}

    def cost(self, x: Tensor, inputs: Tensor, y: Tensor, noise_numbers: Tensor) -> Share:
        residual = self.residual_function(inputs, y, noise_numbers)(x)
        return {"loss": self.penalty.loss(residual, y, noise_numbers).sum(-1)}

    def gauss_newton(self, x: Tensor, inputs: Tensor, y: Tensor, noise_numbers: Tensor) -> Share:
        residual, jacobian = self._linearised(x, inputs, y, noise_numbers)
        slope = self.penalty.slope(residual, y, noise_numbers)
        weight = self.penalty.weight(residual, y, noise_numbers)
        return {
            "gradient": (slope.unsqueeze(-1) * jacobian).sum(1),
            "curvature": jacobian.mT @ (weight.unsqueeze(-1) * jacobian),
            "rounding": self.rounding(residual, y, noise_numbers),
        }

    for_filter = gauss_newton

    def newton(self, x: Tensor, inputs: Tensor, y: Tensor, noise_numbers: Tensor) -> Share:
        gradient, pull, residual = derivatives.vjp(
            lambda x: self._gradient(x, inputs, y, noise_numbers), x, has_aux=True
        )
        return {
            "gradient": gradient,
            "curvature": derivatives.pull_basis(pull, x)[0],
            "rounding": self.rounding(residual, y, noise_numbers),
        }

    def missed(
        self,
        x: Tensor,
        origin: Tensor,
        change: Tensor,
        inputs: Tensor,
        y: Tensor,
        noise_numbers: Tensor,
    ) -> Share:
        residual, jacobian = self._linearised(origin, inputs, y, noise_numbers)
        error = (
            self.residual_function(inputs, y, noise_numbers)(x) - residual - times(jacobian, change)
        )
        weight = self.penalty.weight(residual, y, noise_numbers)
        return {"gradient": times(jacobian.mT, weight * error)}

    def lagrangian(self, x: Tensor, inputs: Tensor, y: Tensor, noise_numbers: Tensor) -> Share:
        gradient, residual = self._gradient(x, inputs, y, noise_numbers)
        return {"loss": self.penalty.loss(residual, y, noise_numbers).sum(-1), "gradient": gradient}

    def log_normaliser(self, y: Tensor, noise_numbers: Tensor) -> Share:
        return {"loss": self.penalty.log_normaliser(y, noise_numbers).sum(-1)}

    @property
    def functions(self) -> tuple[CapturedFunction, ...]:
        return self.function, *self.penalty.functions

    @property
    def computation(self) -> Hashable:
        return self.function.computation, self.penalty

    def replacing(self, tensors: Iterator[Tensor]) -> Self:
        return type(self)(self.function.replacing(tensors), self.penalty.replacing(tensors))

    def _observe(self, x: Tensor, inputs: Tensor) -> Tensor:
        return self.function(x, inputs).reshape(len(x), self.function.output.numel())

    def residual_function(self, inputs: Tensor, y: Tensor, numbers: Tensor) -> derivatives.Rowwise:
        """From the states (N, d) to the penalty's residual (N, m)."""
        return lambda x: self.penalty.residual(self._observe(x, inputs), y, numbers)

    def _linearised(
        self, x: Tensor, inputs: Tensor, y: Tensor, numbers: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The residual and its Jacobian (N, m, d), whose rows are zero where y is missing."""
        residual, jacobian = derivatives.jacobian(self.residual_function(inputs, y, numbers), x)
        return residual, torch.where(y.isnan().unsqueeze(-1), 0, jacobian)

    def _gradient(
        self, x: Tensor, inputs: Tensor, y: Tensor, numbers: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gradient (N, d) of the loss, and the residual."""
        residual, pull = derivatives.vjp(self.residual_function(inputs, y, numbers), x)
        return pull(self.penalty.slope(residual, y, numbers))[0], residual

    def rounding(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        """The share of that name."""
        residual, y, numbers = residual.detach(), y.detach(), numbers.detach()
        in_residual, in_loss = self.penalty.magnitudes(residual, y, numbers)
        second = 0.5 * self.penalty.weight(residual, y, numbers) * in_residual.square()
        first = self.penalty.slope(residual, y, numbers).abs() * in_residual + in_loss
        return torch.stack([second.sum(-1), first.sum(-1)], -1).detach()
