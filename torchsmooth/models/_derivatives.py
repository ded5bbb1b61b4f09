"""The derivatives of the ready parts, written out for the tensor path.

Each class is a `Local`, whose rows are on the last axis. The tests hold them to autograd.
"""

import functools

import torch
from torch import Tensor

from .._cost.closed_form import FORMULAS, Formula
from ._motion import ConstantVelocity, CoordinatedTurn
from ._sensors import Bearings, Ranges


class _Drift:
    """`ConstantVelocity`."""

    def __init__(self, dt: float, x: Tensor) -> None:
        self.dt = dt
        position, velocity = x.chunk(2)
        self.value = torch.cat([position.add(velocity, alpha=dt), velocity])

    def jacobian(self) -> Tensor:
        size, count = self.value.shape
        matrix = torch.eye(size, dtype=self.value.dtype, device=self.value.device)
        matrix.diagonal(size // 2).fill_(self.dt)
        return matrix.unsqueeze(-1).expand(-1, -1, count)

    def curvature(self, weights: Tensor) -> Tensor:
        return weights.new_zeros(()).expand(len(weights), *weights.shape)


class _Turn:
    """`CoordinatedTurn`.

    With a = w dt / 2 the velocity turns by a to `middle`, and by a again to `end`. The position
    moves by `chord` times `middle`, where chord = dt sin(a) / a.
    """

    def __init__(self, dt: float, x: Tensor) -> None:
        px, py, vx, vy, rate = x.contiguous().unbind()
        self.dt, self.angle = dt, rate * (dt / 2)
        self.sin, self.cos = self.angle.sin(), self.angle.cos()
        self.sinc = (self.sin / self.angle).nan_to_num_(1.0)
        self.chord = dt * self.sinc
        self.middle = mx, my = self._turned(vx, vy)
        self.end = self._turned(mx, my)
        moved = px.addcmul(self.chord, mx), py.addcmul(self.chord, my)
        self.value = torch.stack([*moved, *self.end, rate])

    def jacobian(self) -> Tensor:
        (mx, my), (ex, ey), (along, across) = self.middle, self.end, self._by_rate
        ahead, aside = self.chord * self.cos, self.chord * self.sin
        cos, sin = self._turned(self.cos, self.sin, -1)  # of the whole turn
        zero, one = torch.zeros_like(cos), torch.ones_like(cos)
        return _matrix(
            [one, zero, ahead, aside, (along * mx).addcmul_(across, my)],
            [zero, one, -aside, ahead, (along * my).addcmul_(across, mx, value=-1)],
            [zero, zero, cos, sin, self.dt * ey],
            [zero, zero, -sin, cos, -self.dt * ex],
            [zero, zero, zero, zero, one],
        )

    def curvature(self, weights: Tensor) -> Tensor:
        dt, (mx, my), (along, across) = self.dt, self.middle, self._by_rate
        px, py, vx, vy, _ = weights.unbind()
        vx, vy = self._turned(vx, vy, -1)
        # The weighted slope in w is (sx, sy) . middle, and its own slope is (bx, by) . middle.
        sx = (along * px).addcmul_(across, py, value=-1).sub_(vy, alpha=dt)
        sy = (along * py).addcmul_(across, px).add_(vx, alpha=dt)
        inward = (self.sinc + self._sinc_slope).mul_(-(dt**3) / 2)
        bx = (inward * px).addcmul_(along, py, value=-dt).sub_(vx, alpha=dt**2)
        by = (inward * py).addcmul_(along, px, value=dt).sub_(vy, alpha=dt**2)
        column = torch.stack([*self._turned(sx, sy, -1), (bx * mx).addcmul_(by, my)])
        hessian = weights.new_zeros(5, *weights.shape)
        hessian[2:, 4] = hessian[4, 2:] = column
        return hessian

    def _turned(self, x: Tensor, y: Tensor, sign: int = 1) -> tuple[Tensor, Tensor]:
        """The vector (x, y) turned clockwise by `sign` times a."""
        first = (self.cos * x).addcmul_(self.sin, y, value=sign)
        return first, (self.cos * y).addcmul_(self.sin, x, value=-sign)

    @functools.cached_property
    def _sinc_slope(self) -> Tensor:
        """The derivative of sin(a) / a, over a. Near zero its formula cancels."""
        square = self.angle.square()
        series = ((square / 45360 - 1 / 840) * square + 1 / 30) * square - 1 / 3
        return torch.where(square < 0.01, series, (self.cos - self.sinc) / square)

    @functools.cached_property
    def _by_rate(self) -> tuple[Tensor, Tensor]:
        """The position's slope in w, as multiples of `middle` and of its clockwise normal."""
        return (self._sinc_slope * self.angle).mul_(self.dt**2 / 2), self.chord * (self.dt / 2)


class _Directions:
    """`Bearings`. On a sensor the slope is zero and the curvature NaN, as torch has them."""

    def __init__(self, sensors: Tensor, x: Tensor) -> None:
        self.east, self.north = _offsets(sensors, x).unbind(1)
        self.value = torch.atan2(self.north, self.east)

    def jacobian(self) -> Tensor:
        return torch.stack(self._slopes, 1).masked_fill_(self._square.unsqueeze(1) == 0, 0)

    def curvature(self, weights: Tensor) -> Tensor:
        by_east, by_north = self._slopes
        pure = (weights * by_east * by_north).sum(0).mul_(2)
        mixed = (weights * (by_east - by_north) * (by_east + by_north)).sum(0)
        return _matrix([-pure, mixed], [mixed, pure])

    @functools.cached_property
    def _square(self) -> Tensor:
        return self.east.square().addcmul_(self.north, self.north)

    @functools.cached_property
    def _slopes(self) -> tuple[Tensor, Tensor]:
        return -self.north / self._square, self.east / self._square


class _Distances:
    """`Ranges`. On a sensor the derivatives are those of the squared distance, as in `forward`."""

    def __init__(self, sensors: Tensor, x: Tensor) -> None:
        self.offsets = _offsets(sensors, x)
        self.value = self.offsets.square().sum(1).sqrt()

    def jacobian(self) -> Tensor:
        return self.offsets * self._reciprocal.unsqueeze(1)

    def curvature(self, weights: Tensor) -> Tensor:
        unit, weights = self.jacobian(), weights * self._reciprocal
        hessian = -((weights.unsqueeze(1) * unit).unsqueeze(1) * unit.unsqueeze(2)).sum(0)
        hessian.diagonal().add_(weights.sum(0).unsqueeze(-1))
        return hessian

    @functools.cached_property
    def _reciprocal(self) -> Tensor:
        return self.value.reciprocal().masked_fill_(self.value == 0, 2)


def _offsets(sensors: Tensor, x: Tensor) -> Tensor:
    """(m, k, N): from each of `sensors` (m, k) to the positions."""
    return x[: sensors.shape[1]].contiguous() - sensors.unsqueeze(-1)


def _matrix(*rows: list[Tensor]) -> Tensor:
    return torch.stack([entry for row in rows for entry in row]).unflatten(0, (len(rows), -1))


def _motion(kind: type, part: ConstantVelocity | CoordinatedTurn, like: Tensor) -> Formula | None:
    """None if the time step is a function or a tensor."""
    return functools.partial(kind, part.dt) if isinstance(part.dt, int | float) else None


def _sensor(kind: type, part: Bearings | Ranges, like: Tensor) -> Formula | None:
    """None for a state so short that `forward` broadcasts it."""
    sensors = part.sensors.to(like)
    return functools.partial(kind, sensors) if sensors.shape[1] <= like.shape[1] else None


FORMULAS[ConstantVelocity] = functools.partial(_motion, _Drift)
FORMULAS[CoordinatedTurn] = functools.partial(_motion, _Turn)
FORMULAS[Bearings] = functools.partial(_sensor, _Directions)
FORMULAS[Ranges] = functools.partial(_sensor, _Distances)
