"""What the solver needs from an observation noise."""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .derivatives import elementwise_derivative
from .manifold import Manifold


@dataclasses.dataclass(frozen=True)
class Penalty(abc.ABC):
    """-log p(y | z) = sum of `loss(residual)` over the components, plus `log_normaliser`.

    Every method takes rows: z, y and the residual are (N, m), with NaN in y where it is missing,
    and `numbers` (N or 1, ...) describe the noise. They start with 1 / scale (m,), unless the
    penalty has `functions` or is a `CorrelatedGaussian`.
    Instances key compiled code, so whatever can change between calls belongs in `numbers`.
    """

    space: Manifold  # of the measurements

    def residual(self, z: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        """Whitened, and zero where y is missing."""
        return self.difference(z, y) * numbers[:, 0]

    @abc.abstractmethod
    def loss(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        """(N, m), zero where y is missing."""

    @abc.abstractmethod
    def weight(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        """A stand-in for the second derivative of `loss` that is never negative."""

    def slope(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        """The first derivative of `loss`; by default `weight` is the reweighting weight."""
        return self.weight(residual, y, numbers) * residual

    def second_derivative(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        """That of `loss`, which may be negative."""
        return elementwise_derivative(lambda r: self.slope(r, y, numbers), residual)

    def magnitudes(self, residual: Tensor, y: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
        """The sizes of the numbers that cancel in the residual and in the loss."""
        return self.magnitude(y) * numbers[:, 0], self.loss(residual, y, numbers)

    @abc.abstractmethod
    def log_normaliser(self, y: Tensor, numbers: Tensor) -> Tensor:
        """(N, m), zero where y is missing."""

    def expected_loss(self, numbers: Tensor) -> Tensor | None:
        """The mean of `loss` under the noise itself in any row, (1, m or 1), if it is known."""
        return None

    def without_tails(self, numbers: Tensor) -> Tensor | None:
        """For a `loss` that is not convex, the numbers that make it Gaussian, if there are any."""
        return None

    @abc.abstractmethod
    def sample(self, z: Tensor, numbers: Tensor, generator: torch.Generator | None) -> Tensor:
        """A draw (N, m) of y."""

    def difference(self, z: Tensor, y: Tensor) -> Tensor:
        """From z to y, and zero where y is missing."""
        known = y.nan_to_num(0.0, math.inf, -math.inf) if self.space.rotations else y
        return torch.where(y.isnan(), 0, self.space.minus(known, z))

    def magnitude(self, y: Tensor) -> Tensor:
        """The size of the numbers that cancel in `difference`."""
        if self.space.rotations:
            return torch.where(y.isnan(), 0, self.space.magnitude(y).abs())
        return y.nan_to_num(0.0).abs()

    @property
    def functions(self) -> tuple[CapturedFunction, ...]:
        """The user's functions that the methods call."""
        return ()

    def replacing(self, tensors: Iterator[Tensor]) -> Penalty:
        """See `CapturedFunction.replacing`."""
        return self

    def without_functions(self) -> Penalty:
        """One that can be pickled, and that still has its `space` and its `expected_loss`."""
        return self


class HeavyPenalty(Penalty):
    """One that is symmetric and zero at zero, so that it can be a process noise's too."""

    @abc.abstractmethod
    def mean_weight(self, residual: Tensor, numbers: Tensor) -> Tensor:
        """Twice `loss` over the residual squared; smooth at zero."""


def normal_like(like: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.randn(like.shape, dtype=like.dtype, device=like.device, generator=generator)


def draw(law: torch.distributions.Distribution, generator: torch.Generator | None) -> Tensor:
    """A sample that uses only `generator`, which `torch.distributions` cannot take."""
    if generator is None:
        return law.sample()
    device = generator.device
    seed = int(torch.randint(2**62, (), generator=generator, device=device))
    with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
        state = torch.Generator(device).manual_seed(seed).get_state()
        if device.type == "cpu":
            torch.set_rng_state(state)
        else:
            torch.get_device_module(device).set_rng_state(state, device)
        return law.sample()
