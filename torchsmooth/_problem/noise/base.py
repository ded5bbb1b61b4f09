"""What the solver needs from an observation noise."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from ..angles import wrap
from ..functions import Function


@dataclasses.dataclass(frozen=True)
class Penalty(abc.ABC):
    """-log p(y | z) = sum of `loss(residual)` over the components, plus `log_normaliser`.

    Every method takes rows: z, y and the residual are (N, m), with NaN in y where it is missing,
    and p (N or 1, ...) holds the noise's numbers, by default starting with 1 / scale (m,).
    Instances key compiled code, so whatever can change between calls belongs in p.
    """

    angles: tuple[int, ...]

    def residual(self, z: Tensor, y: Tensor, p: Tensor) -> Tensor:
        """Whitened, and zero where y is missing."""
        return self.difference(z, y) * p[:, 0]

    @abc.abstractmethod
    def loss(self, residual: Tensor, y: Tensor, p: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def weight(self, residual: Tensor, y: Tensor, p: Tensor) -> Tensor:
        """A stand-in for the second derivative of `loss` that is never negative."""

    def slope(self, residual: Tensor, y: Tensor, p: Tensor) -> Tensor:
        """The first derivative of `loss`; by default `weight` is the reweighting weight."""
        return self.weight(residual, y, p) * residual

    def magnitudes(self, residual: Tensor, y: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """The sizes of the numbers that cancel in the residual and in the loss."""
        return y.nan_to_num(0.0).abs() * p[:, 0], self.loss(residual, y, p)

    @abc.abstractmethod
    def log_normaliser(self, y: Tensor, p: Tensor) -> Tensor:
        """(N, m), zero where y is missing."""

    def expected_loss(self, p: Tensor) -> Tensor | None:
        """The mean of `loss` under the noise itself in any row, (1, m or 1), if it is known."""
        return None

    @abc.abstractmethod
    def sample(self, z: Tensor, p: Tensor, generator: torch.Generator | None) -> Tensor: ...

    def difference(self, z: Tensor, y: Tensor) -> Tensor:
        return wrap(torch.where(y.isnan(), 0, y - z), self.angles)

    @property
    def functions(self) -> tuple[Function, ...]:
        """The user's functions that the methods call."""
        return ()

    def replacing(self, tensors: Iterator[Tensor]) -> Penalty:
        """See `Function.replacing`."""
        return self


class ObservationNoise(nn.Module, abc.ABC):
    """The user's side of a noise that is not Gaussian."""

    @abc.abstractmethod
    def bind(self, z: Tensor, y: Tensor | None, angles: tuple[int, ...]) -> tuple[Penalty, Tensor]:
        """The penalty and its numbers (1, 1, ...), checked against one z (m,) and the data."""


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
