"""The prior and the dynamics, where the residual is no plain difference from the prediction.

That is so for rotations, and under a `ProcessNoise`. Beside those of any `Share` they give:

    frame      (N, d, d)  G, the derivative of this row's change by its residual
    curvature  (N, d, d)  the Hessian in this row's change
    cross      (N, d, d)  that in this row's change and the one before

`_solvers/frames.py` turns these into an ordinary `Quadratic`.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._capture.function import CapturedFunction
from . import derivatives
from .links import Prior, Transition
from .process import Jump, ProcessNoise
from .term import Share


@dataclasses.dataclass(frozen=True)
class CurvedPrior(Prior):
    """For states with rotations."""

    def gauss_newton(self, x: Tensor, prior_mean: Tensor) -> Share:
        share = self.cost(x, prior_mean)
        return share | {"frame": self.space.slope_of_plus(share["residual"])}

    def newton(self, x: Tensor, prior_mean: Tensor, costate: Tensor) -> Share:  # type: ignore[override]
        def residual(change: Tensor) -> Tensor:
            return self.space.between(self.space.near(x, change), self.space.unpack(prior_mean))

        hessian = derivatives.weighted_hessian(residual, torch.zeros_like(x), costate)[2]
        return self.gauss_newton(x, prior_mean) | {"curvature": hessian}

    def lagrangian(self, x: Tensor, prior_mean: Tensor, costate: Tensor) -> Share:  # type: ignore[override]
        residual, pulled = derivatives.pull_back(
            lambda x: self.space.minus(x, prior_mean), x, costate
        )
        return {"residual": residual, "gradient": pulled - costate}


@dataclasses.dataclass(frozen=True)
class CurvedTransition(Transition):
    """The residual is the change from f(x[k-1], u[k]) to x[k], as `noise` reshapes it."""

    noise: ProcessNoise | None = None

    def predict(self, previous: Tensor, inputs: Tensor) -> Share:
        return {"prediction": self.space.pack(self._of_state(inputs)(self.space.unpack(previous)))}

    def cost(  # type: ignore[override]
        self, x: Tensor, previous: Tensor, inputs: Tensor, process_numbers: Tensor
    ) -> Share:
        jump = self._jump(x, previous, inputs, process_numbers)
        return self._named(self._reshaped(jump))

    missed = cost  # type: ignore[assignment]

    def for_filter(  # type: ignore[override]
        self, x: Tensor, previous: Tensor, inputs: Tensor, process_numbers: Tensor
    ) -> Share:
        """As for a plain transition, expanded at the prediction, with the noise's `frame`."""
        space = self.space
        value, jacobian = derivatives.jacobian_between(
            self._of_state(inputs), previous, space, space
        )
        share = {"prediction": value, "residual": space.minus(x, value), "jacobian": jacobian}
        if self.noise is None:
            return share
        still = Jump(torch.zeros_like(x), space.unpack(previous), inputs, process_numbers)
        return share | {"frame": self.noise.frame(still)}

    def gauss_newton(  # type: ignore[override]
        self, x: Tensor, previous: Tensor, inputs: Tensor, process_numbers: Tensor
    ) -> Share:
        function, size = self._of_changes(x, previous, inputs, process_numbers), self.space.size
        jacobian = derivatives.jacobian(function, x.new_zeros(len(x), 2 * size))
        jump = self._jump(x, previous, inputs, process_numbers)
        share, slope = self._first_order(*jacobian, jump), jacobian[1]
        if slope.shape[1] > size:  # see `VaryingGaussian`
            logs = slope[:, size:, size:]
            return share | {"earlier_curvature": logs.mT @ logs}
        if self.noise is None or (stiffening := self.noise.stiffening(jump)) is None:
            return share
        return share | self._blocks(slope.mT @ (stiffening.unsqueeze(-1) * slope))

    def reweighted(
        self, x: Tensor, previous: Tensor, inputs: Tensor, process_numbers: Tensor
    ) -> Share:
        """The model of `gauss_newton` without a `cross`, as a filter needs. Its costate differs."""
        share = self.gauss_newton(x, previous, inputs, process_numbers)
        if "cross" not in share or self.noise is None:
            return share
        stiffening = self.noise.stiffening(self._jump(x, previous, inputs, process_numbers))
        assert stiffening is not None
        factor = (1 + stiffening / process_numbers[:, 0].square()).sqrt()
        return {
            "residual": share["residual"] / factor,
            "jacobian": share["jacobian"] * factor.unsqueeze(-1),
            "frame": share["frame"] / factor.unsqueeze(-2),
        }

    def newton(  # type: ignore[override]
        self, x: Tensor, previous: Tensor, inputs: Tensor, process_numbers: Tensor, costate: Tensor
    ) -> Share:
        function = self._of_changes(x, previous, inputs, process_numbers)
        zero = x.new_zeros(len(x), 2 * self.space.size)
        jump = self._jump(x, previous, inputs, process_numbers)
        weights = costate if self.noise is None else self.noise.weights(jump, costate)
        value, slope, hessian = derivatives.weighted_hessian(function, zero, weights)
        return self._first_order(value, slope, jump) | self._blocks(hessian)

    def lagrangian(  # type: ignore[override]
        self, x: Tensor, previous: Tensor, inputs: Tensor, process_numbers: Tensor, costate: Tensor
    ) -> Share:
        def reshaped(x: Tensor, previous: Tensor) -> Tensor:
            return self._reshaped(self._jump(x, previous, inputs, process_numbers))

        value, pull = derivatives.vjp(reshaped, x, previous)
        own, earlier = pull(pad(costate, (0, value.shape[1] - costate.shape[1]), value=1.0))
        return self._named(value) | {"gradient": own - costate, "earlier_gradient": earlier}

    def log_normaliser(self, y: Tensor, process_numbers: Tensor) -> Share:
        if self.noise is None:
            return {}
        return {"loss": self.noise.log_normaliser(process_numbers).sum(-1).expand(len(y))}

    @property
    def functions(self) -> tuple[CapturedFunction, ...]:
        return self.dynamics, *(self.noise.functions if self.noise else ())

    @property
    def computation(self) -> Hashable:
        return self.space, self.dynamics.computation, self.noise and self.noise.computation

    def replacing(self, tensors: Iterator[Tensor]) -> Self:
        dynamics = self.dynamics.replacing(tensors)
        return type(self)(self.space, dynamics, self.noise and self.noise.replacing(tensors))

    def _jump(self, x: Tensor, previous: Tensor, inputs: Tensor, numbers: Tensor) -> Jump:
        return self._between(self.space.unpack(x), self.space.unpack(previous), inputs, numbers)

    def _between(self, x: Tensor, previous: Tensor, inputs: Tensor, numbers: Tensor) -> Jump:
        """`_jump` for unpacked states."""
        error = self.space.between(x, self._of_state(inputs)(previous))
        return Jump(error, previous, inputs, numbers)

    def _reshaped(self, jump: Jump) -> Tensor:
        return jump.error if self.noise is None else self.noise.reshaped(jump)

    def _of_changes(
        self, x: Tensor, previous: Tensor, inputs: Tensor, numbers: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """`_reshaped` as a function of both rows' changes (N, 2d), this row's first."""

        def reshaped(changes: Tensor) -> Tensor:
            own, earlier = changes.chunk(2, -1)
            states = self.space.near(x, own), self.space.near(previous, earlier)
            return self._reshaped(self._between(*states, inputs, numbers))

        return reshaped

    def _named(self, reshaped: Tensor) -> Share:
        residual, rest = reshaped[:, : self.space.size], reshaped[:, self.space.size :]
        return {"residual": residual} | ({"loss": rest.sum(-1)} if rest.shape[1] else {})

    def _first_order(self, reshaped: Tensor, slope: Tensor, jump: Jump) -> Share:
        size, frame = self.space.size, self.space.slope_of_plus(jump.error)
        if self.noise is not None:
            frame = frame @ self.noise.frame(jump)
        share = {
            "residual": reshaped[:, :size],
            "jacobian": -slope[:, :size, size:],
            "frame": frame,
        }
        if reshaped.shape[1] == size:
            return share
        return share | {"earlier_gradient": slope[:, size:, size:].sum(1)}

    def _blocks(self, hessian: Tensor) -> Share:
        size = self.space.size
        return {
            "curvature": hessian[:, :size, :size],
            "cross": hessian[:, :size, size:],
            "earlier_curvature": hessian[:, size:, size:],
        }
