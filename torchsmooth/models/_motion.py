"""Motion models. The time step is a number, or a function of the step's row of `inputs`."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._capture.ready import ready
from .._inputs.arrays import as_tensor, hold
from .._inputs.checks import check_count, preview

TimeStep = float | Callable[[Tensor], Tensor]


class _Timed(nn.Module):
    """A module that requires the row of `inputs` exactly when its time step does."""

    def __init__(self, dt: TimeStep) -> None:
        super().__init__()
        if not callable(dt) and not 0 <= float(dt) < math.inf:
            raise ValueError(f"dt: expected a number of at least 0 or a function, got {dt}")
        self.dt = dt

    @property
    def requires_inputs(self) -> bool:
        return callable(self.dt)

    @property
    def ignores_inputs(self) -> bool:
        # A subclass with a `forward` of its own may have another use for them.
        return not callable(self.dt) and type(self).forward.__module__ == __name__

    def extra_repr(self) -> str:
        return (
            "" if isinstance(self.dt, nn.Module) else f"dt={getattr(self.dt, '__name__', self.dt)}"
        )

    def _step(self, u: Tensor | None) -> Any:
        if not callable(self.dt):
            return self.dt
        if u is None:
            raise TypeError(
                "u: expected the step's row of inputs, since dt is a function, got None"
            )
        return self.dt(u)


@ready
class _WhiteAcceleration(_Timed):
    """The covariance that white noise in the accelerations, and in a turn rate, adds in a step."""

    acceleration: Tensor
    turn: Tensor

    def __init__(self, dt: TimeStep, axes: int, **intensities: Any) -> None:
        super().__init__(dt)
        self.axes, self.turns = axes, "turn" in intensities
        for name, value in intensities.items():
            hold_density(self, name, value)

    def forward(self, u: Tensor | None = None) -> Tensor:
        dt = self._step(u)
        cov = white_acceleration(as_real(self.acceleration), dt, self.axes)
        if not self.turns:
            return cov
        corner = (as_real(self.turn) * dt).reshape(1, 1)
        return nn.functional.pad(cov, (0, 1, 0, 1)) + nn.functional.pad(corner, (4, 0, 4, 0))


def hold_density(module: nn.Module, name: str, value: Any) -> None:
    given = as_tensor(name, value)
    if given.ndim or not 0 <= given < math.inf:
        raise ValueError(f"{name}: expected a number of at least 0, got {preview(given)}")
    hold(module, name, value)


def white_acceleration(density: Tensor, dt: Any, axes: int) -> Tensor:
    """What it adds in a step to the covariance of so many positions, and then their velocities."""
    unit = density * torch.eye(axes, dtype=density.dtype, device=density.device)
    upper = torch.cat([unit * (dt**3 / 3), unit * (dt**2 / 2)], 1)
    return torch.cat([upper, torch.cat([unit * (dt**2 / 2), unit * dt], 1)])


def as_real(value: Tensor) -> Tensor:
    return value if value.is_floating_point() else value.double()


@ready
class ConstantVelocity(_Timed):
    """Dynamics of a state `(2 * dimensions,)`: the positions, and then the velocities.

    `dt` is a number, or a function of the step's row `(p,)` of `inputs`.

    Examples:
        >>> motion = ts.models.ConstantVelocity(dt=0.5, dimensions=1)
        >>> motion(torch.tensor([0.0, 4.0])), motion.process_noise(acceleration=1.0)().shape
        (tensor([2., 4.]), torch.Size([2, 2]))
    """

    def __init__(self, dt: TimeStep, dimensions: int = 2) -> None:
        super().__init__(dt)
        self.dimensions = check_count("dimensions", dimensions, 1)

    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        position, velocity = x.split(self.dimensions, -1)
        return torch.cat([position + self._step(u) * velocity, velocity], -1)

    def process_noise(self, acceleration: Any) -> nn.Module:
        """The matching `process_noise`, for white acceleration of this spectral density."""
        return _WhiteAcceleration(self.dt, self.dimensions, acceleration=acceleration)


@ready
class CoordinatedTurn(_Timed):
    """Dynamics of a state `(5,)`, (px, py, vx, vy, w), that turns clockwise at the rate w.

    `dt` is a number, or a function of the step's row `(p,)` of `inputs`.

    Examples:
        >>> irregular = ts.models.CoordinatedTurn(dt=lambda u: u[0])
        >>> noise = irregular.process_noise(acceleration=0.01, turn=0.1)
    """

    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        dt = self._step(u)
        px, py, vx, vy, rate = x.unbind(-1)
        half = rate * (dt / 2)
        sin, cos = half.sin(), half.cos()
        # The chord is dt sin(half) / half; a series keeps its derivatives right near zero.
        square = half * half
        small = square < 0.01
        series = 1 + square * (-1 / 6 + square * (1 / 120 + square * (square / 362880 - 1 / 5040)))
        chord = dt * torch.where(small, series, sin / torch.where(small, 1, half))
        mx, my = cos * vx + sin * vy, cos * vy - sin * vx  # the velocity half way
        turned = cos * mx + sin * my, cos * my - sin * mx
        return torch.stack([px + chord * mx, py + chord * my, *turned, rate], -1)

    def process_noise(self, acceleration: Any, turn: Any) -> nn.Module:
        """The matching `process_noise`, for these spectral densities of dv/dt and dw/dt."""
        return _WhiteAcceleration(self.dt, 2, acceleration=acceleration, turn=turn)
