"""The term of the measurements, for any `Penalty`."""

import dataclasses
from collections.abc import Hashable, Iterator
from typing import Self

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .._solvers.linalg import times
from . import derivatives
from .manifold import Manifold
from .penalty import Penalty
from .rows import Rows
from .term import Share, Term


@dataclasses.dataclass(frozen=True)
class Observation(Term):
    """loss[k] = the penalty of h(x[k], u[k]) against y[k], in each row where anything is seen."""

    role, part = "observation", "observation"
    function: CapturedFunction
    penalty: Penalty
    states: Manifold | None = None  # if they have rotations

    def rows(self, live: Tensor, y: Tensor) -> Rows:
        return Rows(~y.isnan().all(-1))

    def predict(self, x: Tensor, inputs: Tensor) -> Share:
        return {"prediction": self._observe(self.unpack(x), inputs)}

    def cost(self, x: Tensor, inputs: Tensor, y: Tensor, noise_numbers: Tensor) -> Share:
        residual = self.residual_function(inputs, y, noise_numbers)(self.unpack(x))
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
        function, at = self.around(self.residual_function(inputs, y, noise_numbers), x)
        gradient, pull, residual = derivatives.vjp(
            lambda at: self._gradient(function, at, y, noise_numbers), at, has_aux=True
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
        residual, jacobian, error = self._missed(x, origin, change, inputs, y, noise_numbers)
        weight = self.penalty.weight(residual, y, noise_numbers)
        return {"gradient": times(jacobian.mT, weight * error)}

    def lagrangian(self, x: Tensor, inputs: Tensor, y: Tensor, noise_numbers: Tensor) -> Share:
        function = self.residual_function(inputs, y, noise_numbers)
        gradient, residual = self._gradient(lambda x: function(self.unpack(x)), x, y, noise_numbers)
        return {"loss": self.penalty.loss(residual, y, noise_numbers).sum(-1), "gradient": gradient}

    def log_normaliser(self, y: Tensor, noise_numbers: Tensor) -> Share:
        return {"loss": self.penalty.log_normaliser(y, noise_numbers).sum(-1)}

    @property
    def functions(self) -> tuple[CapturedFunction, ...]:
        return self.function, *self.penalty.functions

    @property
    def computation(self) -> Hashable:
        return self.function.computation, self.penalty, self.states

    def replacing(self, tensors: Iterator[Tensor]) -> Self:
        function = self.function.replacing(tensors)
        return type(self)(function, self.penalty.replacing(tensors), self.states)

    def unpack(self, x: Tensor) -> Tensor:
        return x if self.states is None else self.states.unpack(x)

    def around(
        self, function: derivatives.Rowwise, x: Tensor
    ) -> tuple[derivatives.Rowwise, Tensor]:
        """See `Manifold.around`."""
        return (function, x) if self.states is None else self.states.around(function, x)

    def draw_noise(
        self,
        x: Tensor,
        inputs: Tensor,
        z: Tensor,
        numbers: Tensor,
        generator: torch.Generator | None,
    ) -> Tensor:
        """A draw (N, m) around z, of the noise at the states x."""
        return self.penalty.sample(z, numbers, generator)

    def _observe(self, x: Tensor, inputs: Tensor) -> Tensor:
        outputs = self.function(x, inputs).reshape(len(x), self.function.output.numel())
        return self.penalty.space.pack(outputs)

    def residual_function(self, inputs: Tensor, y: Tensor, numbers: Tensor) -> derivatives.Rowwise:
        """From the unpacked states (N, d) to the penalty's residual (N, m)."""
        return lambda x: self.penalty.residual(self._observe(x, inputs), y, numbers)

    def _linearised(
        self, x: Tensor, inputs: Tensor, y: Tensor, numbers: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The residual and its Jacobian (N, m, d), whose rows are zero where y is missing."""
        function = self.residual_function(inputs, y, numbers)
        residual, jacobian = derivatives.jacobian(*self.around(function, x))
        return residual, self._masked(jacobian, y)

    def _masked(self, jacobian: Tensor, y: Tensor) -> Tensor:
        return torch.where(y.isnan().unsqueeze(-1), 0, jacobian)

    def _missed(
        self, x: Tensor, origin: Tensor, change: Tensor, inputs: Tensor, y: Tensor, numbers: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`_linearised` at the origin, and by how much that misses the residual at x."""
        residual, jacobian = self._linearised(origin, inputs, y, numbers)
        reached = self.residual_function(inputs, y, numbers)(self.unpack(x))
        return residual, jacobian, reached - residual - times(jacobian, change)

    def _gradient(
        self, function: derivatives.Rowwise, at: Tensor, y: Tensor, numbers: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gradient (N, d) of the loss, and the residual, which is `function(at)`."""
        residual, pull = derivatives.vjp(function, at)
        return pull(self.penalty.slope(residual, y, numbers))[0], residual

    def rounding(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        """The share of that name."""
        residual, y, numbers = residual.detach(), y.detach(), numbers.detach()
        in_residual, in_loss = self.penalty.magnitudes(residual, y, numbers)
        second = 0.5 * self.penalty.weight(residual, y, numbers) * in_residual.square()
        first = self.penalty.slope(residual, y, numbers).abs() * in_residual + in_loss
        return torch.stack([second.sum(-1), first.sum(-1)], -1).detach()


def has_rotations(term: Observation) -> bool:
    """Whether its function reads or returns a quaternion."""
    return term.states is not None or bool(term.penalty.space.rotations)
