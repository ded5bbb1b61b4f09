"""The terms that tie each state to a prediction: the prior in row 0, and the dynamics after it."""

import dataclasses
from collections.abc import Hashable, Iterator
from typing import Self

from torch import Tensor

from .._capture.function import CapturedFunction
from . import derivatives
from .manifold import Manifold
from .rows import Rows
from .term import Share, Term


@dataclasses.dataclass(frozen=True)
class Prior(Term):
    """e[0] = x[0] - prior_mean."""

    role, part = "prior", "prior_mean"
    space: Manifold

    def rows(self, live: Tensor, y: Tensor) -> Rows:
        return Rows(live[:, :1], after=live.shape[1] - 1, everywhere=True)

    def cost(self, x: Tensor, prior_mean: Tensor) -> Share:
        return {"prediction": prior_mean.expand_as(x), "residual": self.space.minus(x, prior_mean)}

    predict = for_filter = missed = cost
    gauss_newton = newton = lagrangian = cost  # nothing is earlier

    @property
    def computation(self) -> Hashable:
        return self.space


@dataclasses.dataclass(frozen=True)
class Transition(Term):
    """e[k] = x[k] - f(x[k-1], u[k]), for k >= 1."""

    role, part = "transition", "dynamics"
    space: Manifold
    dynamics: CapturedFunction

    def rows(self, live: Tensor, y: Tensor) -> Rows:
        return Rows(live[:, 1:], before=1)

    def predict(self, previous: Tensor, inputs: Tensor) -> Share:
        return {"prediction": self._of_state(inputs)(previous)}

    def cost(self, x: Tensor, previous: Tensor, inputs: Tensor) -> Share:
        return {"residual": self.space.minus(x, self._of_state(inputs)(previous))}

    missed = cost

    def gauss_newton(self, x: Tensor, previous: Tensor, inputs: Tensor) -> Share:
        """With the `prediction` too, from which a filter goes on."""
        value, jacobian = derivatives.jacobian(self._of_state(inputs), previous)
        return {"prediction": value, "residual": self.space.minus(x, value), "jacobian": jacobian}

    for_filter = gauss_newton

    def newton(self, x: Tensor, previous: Tensor, inputs: Tensor, costate: Tensor) -> Share:
        function = self._of_state(inputs)
        value, jacobian, hessian = derivatives.weighted_hessian(function, previous, -costate)
        residual = self.space.minus(x, value)
        return {"residual": residual, "jacobian": jacobian, "earlier_curvature": hessian}

    def lagrangian(self, x: Tensor, previous: Tensor, inputs: Tensor, costate: Tensor) -> Share:
        """The gradient in x itself is the costate, which is left to the caller."""
        value, pulled = derivatives.pull_back(self._of_state(inputs), previous, -costate)
        return {"residual": self.space.minus(x, value), "earlier_gradient": pulled}

    @property
    def functions(self) -> tuple[CapturedFunction, ...]:
        return (self.dynamics,)

    @property
    def computation(self) -> Hashable:
        return self.space, self.dynamics.computation

    def replacing(self, tensors: Iterator[Tensor]) -> Self:
        return dataclasses.replace(self, dynamics=self.dynamics.replacing(tensors))

    def _of_state(self, inputs: Tensor) -> derivatives.Rowwise:
        return lambda previous: self.dynamics(previous, inputs).reshape(previous.shape)
