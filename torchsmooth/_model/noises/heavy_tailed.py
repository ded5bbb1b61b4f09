"""Observation noises that tolerate outliers. Their numbers (N, 2, m) are 1 / scale and a shape."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._cost.manifold import Manifold
from ..._cost.penalty import Penalty, draw
from ..._inputs.arrays import Data, hold, move
from ..._inputs.checks import check_positive, preview
from ..._inputs.parts import ObservationNoise

# lgamma(dof / 2) - lgamma((dof + 1) / 2) + log(dof / 2) / 2 in odd powers of 1 / dof. For a large
# dof the terms of the plain formula cancel, and so do the digammas of its derivative.
_NORMALISER_SERIES = (1 / 4, -1 / 24, 1 / 20, -17 / 112, 31 / 36)


class _StudentPenalty(Penalty):
    def loss(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return 0.5 * (numbers[:, 1] + 1) * torch.log1p(residual.square() / numbers[:, 1])

    def weight(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return (numbers[:, 1] + 1) / (numbers[:, 1] + residual.square())

    def log_normaliser(self, y: Tensor, numbers: Tensor) -> Tensor:
        large, half, inverse = _split_dof(numbers[:, 1])
        plain = half.lgamma() - (half + 0.5).lgamma() + half.log() / 2
        series = inverse * _polynomial(_NORMALISER_SERIES, inverse.square())
        shape = math.log(2 * math.pi) / 2 + torch.where(large, series, plain)
        return torch.where(y.isnan(), 0, shape - numbers[:, 0].log())

    def expected_loss(self, numbers: Tensor) -> Tensor:
        large, half, inverse = _split_dof(numbers[:, 1])
        plain = (half + 0.5) * ((half + 0.5).digamma() - half.digamma())
        slopes = [(2 * n + 1) * term for n, term in enumerate(_NORMALISER_SERIES)]
        series = (1 + inverse) * (0.5 + inverse * _polynomial(slopes, inverse.square()))
        return torch.where(large, series, plain)

    def sample(self, z: Tensor, numbers: Tensor, generator: torch.Generator | None) -> Tensor:
        return draw(torch.distributions.StudentT(numbers[:, 1], z, 1 / numbers[:, 0]), generator)


def _split_dof(dof: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Where the series applies, dof / 2 for the other entries, and 1 / dof for these."""
    large = dof > (100 if dof.dtype == torch.float64 else 8)
    return large, torch.where(large, 1, dof / 2), 1 / torch.where(large, dof, 1)


def _polynomial(coefficients: Sequence[float], x: Tensor) -> Tensor:
    total = torch.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


class _HuberPenalty(Penalty):
    def loss(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        slope = self.slope(residual, y, numbers)
        return slope * (residual - 0.5 * slope)

    def slope(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return torch.where(
            residual.abs() <= numbers[:, 1], residual, numbers[:, 1] * residual.sign()
        )

    def weight(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return numbers[:, 1] / torch.maximum(residual.abs(), numbers[:, 1])

    def log_normaliser(self, y: Tensor, numbers: Tensor) -> Tensor:
        centre, tails = _huber_masses(numbers[:, 1])
        return torch.where(y.isnan(), 0, (centre + tails).log() - numbers[:, 0].log())

    def expected_loss(self, numbers: Tensor) -> Tensor:
        centre, tails = _huber_masses(numbers[:, 1])
        return (centre / 2 + tails) / (centre + tails)

    def sample(self, z: Tensor, numbers: Tensor, generator: torch.Generator | None) -> Tensor:
        """By the inverse of the distribution function."""
        threshold = numbers[:, 1]
        centre, tails = _huber_masses(threshold)
        uniform = 2 * torch.rand(z.shape, dtype=z.dtype, device=z.device, generator=generator) - 1
        mass = uniform.abs().clamp_max(1 - torch.finfo(z.dtype).eps) * (centre + tails)
        inner = math.sqrt(2) * torch.erfinv(mass / math.sqrt(2 * math.pi))
        outer = threshold - torch.log1p((centre - mass) / tails) / threshold
        return z + uniform.sign() * torch.where(mass <= centre, inner, outer) / numbers[:, 0]


def _huber_masses(threshold: Tensor) -> tuple[Tensor, Tensor]:
    """The integrals of exp(-loss) inside and outside the threshold."""
    centre = math.sqrt(2 * math.pi) * torch.erf(threshold / math.sqrt(2))
    return centre, 2 / threshold * torch.exp(-threshold.square() / 2)


class _HeavyTailed(ObservationNoise):
    _penalty: type[_StudentPenalty | _HuberPenalty]

    def __init__(self, **values: Data) -> None:
        super().__init__()
        self._names = tuple(values)
        self._portable = not any(isinstance(value, Tensor) for value in values.values())
        for name, value in values.items():
            hold(self, name, value)
            check_positive(name, getattr(self, name))

    def bind(self, z: Tensor, y: Tensor | None, space: Manifold) -> tuple[Penalty, Tensor]:
        columns = []
        for name in self._names:
            value = move(name, getattr(self, name), z, self._portable)
            check_positive(name, value)
            if value.shape not in ((), z.shape):
                raise ValueError(
                    f"{name}: expected a number or {len(z)} of them, one for each component "
                    f"of y, got shape {tuple(value.shape)}"
                )
            columns.append(value.expand_as(z))
        return self._penalty(space), torch.stack([1 / columns[0], columns[1]])[None, None]

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={preview(getattr(self, name))}" for name in self._names)


class StudentT(_HeavyTailed):
    """Student's t `observation_noise`, each component on its own. Far outliers lose all pull.

    `scale` and `dof` are positive numbers or vectors `(m,)`; pass an `nn.Parameter` to learn one.
    A residual r costs (dof + 1) / 2 * log(1 + (r / scale)^2 / dof).
    """

    _penalty = _StudentPenalty

    def __init__(self, scale: Data, dof: Data) -> None:
        super().__init__(scale=scale, dof=dof)


class Huber(_HeavyTailed):
    """Huber's `observation_noise`, each component on its own. An outlier's pull is bounded.

    `scale` and `threshold` are positive numbers or vectors `(m,)`. The cost of a residual r is
    (r / scale)^2 / 2 while |r| / scale is below `threshold`, and grows linearly beyond.
    """

    _penalty = _HuberPenalty

    def __init__(self, scale: Data, threshold: Data) -> None:
        super().__init__(scale=scale, threshold=threshold)
