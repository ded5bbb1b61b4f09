"""Strapdown navigation: a body that is moved by the readings of its own IMU."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._cost import rotations
from .._inputs.arrays import Data, as_tensor, hold
from .._inputs.checks import check_choice, check_finite
from ._motion import TimeStep, _Timed, as_real, hold_density, white_acceleration


class InertialNavigation(_Timed):
    """Dynamics of a state (position, velocity, orientation), `(10,)`, in a flat world at rest.

    The orientation is the quaternion from the body's frame to the world's, at index 6, so pass
    `state_quaternions=[6]`. The first six columns of `inputs` are the gyroscope's rates (rad/s) and
    the accelerometer's specific force, in the body's frame, over the step into that row.

    Args:
        dt: a number, or a function of the step's row `(p,)` of `inputs`.
        gravity: `(3,)`, in the world's frame. The default has z up.
        biases: whether the gyroscope's and then the accelerometer's bias follow in the state, which
            makes it `(16,)`. They are taken off the readings.

    Examples:
        >>> imu = ts.models.InertialNavigation(dt=0.01)
        >>> noise = imu.process_noise(gyroscope=1e-6, accelerometer=1e-3)
        >>> at_rest = [0.0] * 6 + [1.0, 0.0, 0.0, 0.0]
        >>> model = ts.StateSpaceModel(
        ...     imu, lambda x: x[:3], noise, 1.0, at_rest, 10.0, state_quaternions=[6]
        ... )
    """

    gravity: Tensor
    requires_inputs, ignores_inputs, required_quaternion = True, False, 6

    def __init__(
        self, dt: TimeStep, *, gravity: Data = (0.0, 0.0, -9.81), biases: bool = False
    ) -> None:
        super().__init__(dt)
        check_choice("biases", biases, (True, False))
        if (shape := tuple(as_tensor("gravity", gravity).shape)) != (3,):
            raise ValueError(f"gravity: expected a vector (3,), such as (0, 0, -9.81), got {shape}")
        hold(self, "gravity", gravity)
        check_finite("gravity", self.gravity)
        self.biases = biases

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        if x.shape[-1] != (size := 16 if self.biases else 10) or u.shape[-1] < 6:
            raise ValueError(
                f"InertialNavigation: expected a state of {size} components and at least 6 columns "
                f"of inputs, got {x.shape[-1]} and {u.shape[-1]}"
            )
        position, velocity, orientation, biases = x[..., :3], x[..., 3:6], x[..., 6:10], x[..., 10:]
        dt, readings = self._step(u), u[..., :6] - biases if self.biases else u[..., :6]
        gained = dt * (rotations.rotate(orientation, readings[..., 3:]) + self.gravity.to(x))
        turned = rotations.multiply(orientation, rotations.exp(dt * readings[..., :3]))
        moved = position + dt * (velocity + gained / 2)
        return torch.cat([moved, velocity + gained, turned, biases], -1)

    def process_noise(
        self,
        gyroscope: Any,
        accelerometer: Any,
        gyroscope_bias: Any = None,
        accelerometer_bias: Any = None,
    ) -> nn.Module:
        """The matching `process_noise`, for these spectral densities.

        Each is the square of a data sheet's noise density or bias random walk. Those of the biases
        are needed exactly if the state has them, and may be 0.
        """
        drifts = {"gyroscope_bias": gyroscope_bias, "accelerometer_bias": accelerometer_bias}
        for name, value in drifts.items():
            if (value is not None) != self.biases:
                wanted = "a number" if self.biases else "None"
                raise ValueError(
                    f"{name}: expected {wanted} with biases={self.biases}, got {value}"
                )
        given = {"accelerometer": accelerometer, "gyroscope": gyroscope}
        return _InertialNoise(self.dt, **given, **(drifts if self.biases else {}))

    def extra_repr(self) -> str:
        return ", ".join(filter(None, [super().extra_repr(), "biases=True" * self.biases]))


class _InertialNoise(_Timed):
    """White acceleration, and a random walk of the orientation and of any biases."""

    accelerometer: Tensor

    def __init__(self, dt: TimeStep, accelerometer: Any, **walks: Any) -> None:
        super().__init__(dt)
        self.walks = tuple(walks)
        for name, value in {"accelerometer": accelerometer, **walks}.items():
            hold_density(self, name, value)

    @property
    def ignores_inputs(self) -> bool:
        return not callable(self.dt)

    def forward(self, u: Tensor | None = None) -> Tensor:
        dt = self._step(u)
        motion = white_acceleration(as_real(self.accelerometer), dt, 3)
        walks = torch.cat([(as_real(getattr(self, name)) * dt).expand(3) for name in self.walks])
        own = torch.diag_embed(walks.to(motion))
        return pad(motion, (0, len(walks)) * 2) + pad(own, (6, 0) * 2)
