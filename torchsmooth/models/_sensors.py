"""Sensors at known places, for a state that starts with its position."""

from typing import Any

import torch
from torch import Tensor, nn

from .._capture.ready import ready
from .._inputs.arrays import hold
from .._inputs.checks import check_finite


class _Sensors(nn.Module):
    sensors: Tensor

    def __init__(self, sensors: Any) -> None:
        super().__init__()
        hold(self, "sensors", sensors)
        check_finite("sensors", self.sensors)
        if self.sensors.ndim != 2:
            raise ValueError(
                f"sensors: expected one row for each sensor, got shape {tuple(self.sensors.shape)}"
            )

    def _offsets(self, x: Tensor) -> Tensor:
        return x[..., None, : self.sensors.shape[1]] - self.sensors.to(x)


@ready
class Bearings(_Sensors):
    """The direction `(m,)` of the position from each of `sensors` `(m, 2)`, in radians from x.

    List the outputs in the model's `observation_angles`, so that their residuals wrap.

    Examples:
        >>> ts.models.Bearings([[0.0, 0.0]])(torch.ones(2)).rad2deg().tolist()
        [45.0]
    """

    def __init__(self, sensors: Any) -> None:
        super().__init__(sensors)
        if self.sensors.shape[1] != 2:
            raise ValueError(f"sensors: expected shape (m, 2), got {tuple(self.sensors.shape)}")

    def forward(self, x: Tensor) -> Tensor:
        east, north = self._offsets(x).unbind(-1)
        return torch.atan2(north, east)


@ready
class Ranges(_Sensors):
    """The distance `(m,)` from each of `sensors` `(m, n)` to the state's first n components.

    Examples:
        >>> ts.models.Ranges([[0.0, 0.0]])(torch.tensor([3.0, 4.0])).tolist()
        [5.0]
    """

    def forward(self, x: Tensor) -> Tensor:
        square = self._offsets(x).square().sum(-1)
        away = square > 0  # on a sensor the slope is taken as zero, not NaN
        return torch.where(away, torch.where(away, square, 1).sqrt(), square)
