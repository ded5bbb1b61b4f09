"""Noises with outliers or jumps. Their numbers (N, 2, m) are 1 / scale and a shape."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._capture.function import CapturedFunction
from ..._cost.manifold import Manifold
from ..._cost.penalty import HeavyPenalty, Penalty, draw
from ..._cost.rotations import polynomial
from ..._inputs.arrays import Data, as_tensor, hold, move
from ..._inputs.batch import Batch
from ..._inputs.checks import check_positive, preview
from ..._inputs.functions import with_arguments
from ..._inputs.noise_values import by_row
from ..._inputs.parts import BoundNoise, CapturedNoise, ObservationNoise
from ..._inputs.signatures import required_arguments, unfed_argument

# lgamma(dof / 2) - lgamma((dof + 1) / 2) + log(dof / 2) / 2 in odd powers of 1 / dof. For a large
# dof the terms of the plain formula cancel, and so do the digammas of its derivative.
_NORMALISER_SERIES = (1 / 4, -1 / 24, 1 / 20, -17 / 112, 31 / 36)
_LOGARITHM_SERIES = [(-1) ** n / (n + 1) for n in range(8)]  # of log(1 + t) / t, up to t = 0.01
_GAUSSIAN_DOF = 1e18  # its square is still a float32


class StudentPenalty(HeavyPenalty):
    def loss(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return 0.5 * (numbers[:, 1] + 1) * torch.log1p(residual.square() / numbers[:, 1])

    def weight(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return (numbers[:, 1] + 1) / (numbers[:, 1] + residual.square())

    def mean_weight(self, residual: Tensor, numbers: Tensor) -> Tensor:
        t = residual.square() / numbers[:, 1]
        small = t < 0.01
        series, far = (
            polynomial(_LOGARITHM_SERIES, torch.where(small, t, 0)),
            torch.where(small, 1, t),
        )
        return (1 + 1 / numbers[:, 1]) * torch.where(small, series, far.log1p() / far)

    def log_normaliser(self, y: Tensor, numbers: Tensor) -> Tensor:
        large, half, inverse = _split_dof(numbers[:, 1])
        plain = half.lgamma() - (half + 0.5).lgamma() + half.log() / 2
        series = inverse * polynomial(_NORMALISER_SERIES, inverse.square())
        shape = math.log(2 * math.pi) / 2 + torch.where(large, series, plain)
        return torch.where(y.isnan(), 0, shape - numbers[:, 0].log())

    def expected_loss(self, numbers: Tensor) -> Tensor:
        large, half, inverse = _split_dof(numbers[:, 1])
        plain = (half + 0.5) * ((half + 0.5).digamma() - half.digamma())
        slopes = [(2 * n + 1) * term for n, term in enumerate(_NORMALISER_SERIES)]
        series = (1 + inverse) * (0.5 + inverse * polynomial(slopes, inverse.square()))
        return torch.where(large, series, plain)

    def without_tails(self, numbers: Tensor) -> Tensor:
        scale = numbers[:, :, 0]
        return torch.stack([scale, torch.full_like(scale, _GAUSSIAN_DOF)], 2)

    def sample(self, z: Tensor, numbers: Tensor, generator: torch.Generator | None) -> Tensor:
        return draw(torch.distributions.StudentT(numbers[:, 1], z, 1 / numbers[:, 0]), generator)


def _split_dof(dof: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Where the series applies, dof / 2 for the other entries, and 1 / dof for these."""
    large = dof > (100 if dof.dtype == torch.float64 else 8)
    return large, torch.where(large, 1, dof / 2), 1 / torch.where(large, dof, 1)


class HuberPenalty(HeavyPenalty):
    def loss(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        slope = self.slope(residual, y, numbers)
        return slope * (residual - 0.5 * slope)

    def slope(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return torch.where(
            residual.abs() <= numbers[:, 1], residual, numbers[:, 1] * residual.sign()
        )

    def weight(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return numbers[:, 1] / torch.maximum(residual.abs(), numbers[:, 1])

    def mean_weight(self, residual: Tensor, numbers: Tensor) -> Tensor:
        size, threshold = residual.abs(), numbers[:, 1]
        weight = threshold / torch.where(size <= threshold, threshold, size)
        return weight * (2 - weight)

    def log_normaliser(self, y: Tensor, numbers: Tensor) -> Tensor:
        centre, tails = huber_masses(numbers[:, 1])
        return torch.where(y.isnan(), 0, (centre + tails).log() - numbers[:, 0].log())

    def expected_loss(self, numbers: Tensor) -> Tensor:
        centre, tails = huber_masses(numbers[:, 1])
        return (centre / 2 + tails) / (centre + tails)

    def sample(self, z: Tensor, numbers: Tensor, generator: torch.Generator | None) -> Tensor:
        """By the inverse of the distribution function."""
        threshold = numbers[:, 1]
        centre, tails = huber_masses(threshold)
        uniform = 2 * torch.rand(z.shape, dtype=z.dtype, device=z.device, generator=generator) - 1
        mass = uniform.abs().clamp_max(1 - torch.finfo(z.dtype).eps) * (centre + tails)
        inner = math.sqrt(2) * torch.erfinv(mass / math.sqrt(2 * math.pi))
        outer = threshold - torch.log1p((centre - mass) / tails) / threshold
        return z + uniform.sign() * torch.where(mass <= centre, inner, outer) / numbers[:, 0]


def huber_masses(threshold: Tensor) -> tuple[Tensor, Tensor]:
    """The integrals of exp(-loss) inside and outside the threshold."""
    centre = math.sqrt(2 * math.pi) * torch.erf(threshold / math.sqrt(2))
    return centre, 2 / threshold * torch.exp(-threshold.square() / 2)


class _CapturedScale(CapturedNoise):
    """`values` are the scale and the shape, by name, with whether each may follow y's device."""

    def __init__(
        self,
        penalty: type[Penalty],
        values: dict[str, tuple[Any, bool]],
        row: Tensor | None,
    ) -> None:
        self._penalty, self._values = penalty, values
        if callable(scale := values["scale"][0]):
            function, arguments = with_arguments("scale", scale, row)
            self.takes_inputs, self.unfed = bool(arguments), unfed_argument(scale, 0)
            if arguments:
                self.of_inputs = CapturedFunction("scale", function, *arguments)
            else:
                constant = as_tensor("scale", function())
                self._values = values | {"scale": (constant, constant.is_cpu)}

    def bind(self, z: Tensor, batch: Batch, has_data: bool, space: Manifold) -> BoundNoise:
        overflowed, (_, shape_name) = None, self._values
        if self.of_inputs is None:
            scale = self._constant("scale", z)
        else:
            assert batch.inputs is not None
            _check_size("scale", self.of_inputs.output, z)
            scale, overflowed = by_row(self.of_inputs, batch.inputs, batch.observed())
            _check_rows(scale)
        numbers = torch.stack([1 / scale, self._constant(shape_name, z).expand_as(scale)], 2)
        return BoundNoise(self._penalty(space), numbers, overflowed)

    def _constant(self, name: str, z: Tensor) -> Tensor:
        """(1, 1, m)."""
        given, portable = self._values[name]
        value = move(name, given, z, portable)
        check_positive(name, value)
        _check_size(name, value, z)
        return value.expand(1, 1, len(z))


def _check_size(name: str, value: Tensor, z: Tensor) -> None:
    if value.shape not in ((), z.shape):
        raise ValueError(
            f"{name}: expected a number or {len(z)} of them, one for each component "
            f"of the noise, got shape {tuple(value.shape)}"
        )


def _check_rows(scale: Tensor) -> None:
    if (faults := scale <= 0).any():
        item, row, column = faults.nonzero()[0].tolist()
        raise ValueError(
            f"scale: expected positive numbers, got {scale[item, row, column].item():g}"
            + f" at row {row}"
            + f" of item {item}" * (len(scale) > 1)
        )


class _HeavyTailed(ObservationNoise):
    _penalty: type[StudentPenalty | HuberPenalty]
    is_additive = True

    def __init__(self, **values: Data) -> None:
        super().__init__()
        self._names = tuple(values)
        self._portable = not any(isinstance(value, Tensor) for value in values.values())
        for name, value in values.items():
            if name == "scale" and callable(value):
                required_arguments(name, value, 1)
                setattr(self, name, value)
            else:
                hold(self, name, value)
                check_positive(name, getattr(self, name))

    def bind(self, z: Tensor, row: Tensor | None, columns: int | None) -> CapturedNoise:
        values = {name: (getattr(self, name), self._portable) for name in self._names}
        return _CapturedScale(self._penalty, values, row)

    def extra_repr(self) -> str:
        values = ((name, getattr(self, name)) for name in self._names)
        return ", ".join(
            f"{name}={preview(x) if isinstance(x, Tensor) else getattr(x, '__name__', x)}"
            for name, x in values
            if not isinstance(x, torch.nn.Module)
        )


class StudentT(_HeavyTailed):
    """Student's t noise, each component on its own. Far outliers lose all pull.

    As the `process_noise` it lets the state jump in a few rows, and stay calm in the others.

    `scale` and `dof` are positive numbers or vectors `(m,)`; pass an `nn.Parameter` to learn one.
    `scale` may also be a module or function of the row of `inputs` that returns one of those.
    A residual r costs (dof + 1) / 2 * log(1 + (r / scale)^2 / dof).

    Examples:
        >>> noise = ts.StudentT(scale=1.0, dof=4)
        >>> model = ts.StateSpaceModel(lambda x: x, lambda x: x, 0.1, noise, [0.0], 1.0)
        >>> bool(ts.smooth(model, [0.0, 1000.0, 0.0]).mean.max() < 0.01)
        True
    """

    _penalty = StudentPenalty

    def __init__(self, scale: Data | Callable[..., Tensor], dof: Data) -> None:
        super().__init__(scale=scale, dof=dof)


class Huber(_HeavyTailed):
    """Huber's noise, each component on its own. The pull of an outlier, or of a jump, is bounded.

    `scale` and `threshold` are positive numbers or vectors `(m,)`. The cost of a residual r is
    (r / scale)^2 / 2 while |r| / scale is below `threshold`, and grows linearly beyond.
    `scale` may also be a module or function of the row of `inputs` that returns a number or `(m,)`.

    Examples:
        >>> by_accuracy = ts.Huber(scale=lambda u: u[0], threshold=1.345)
    """

    _penalty = HuberPenalty

    def __init__(self, scale: Data | Callable[..., Tensor], threshold: Data) -> None:
        super().__init__(scale=scale, threshold=threshold)
