"""Observation noise from any elementwise `torch.distributions.Distribution`."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..functions import Function
from ..modes import Adapter
from ..signatures import required_arguments
from .base import ObservationNoise, Penalty, draw


@dataclasses.dataclass(frozen=True)
class LikelihoodPenalty(Penalty):
    """The "residual" is z itself, and p (1, 2, m) holds a valid y and z for missing entries."""

    identity: Hashable
    discrete: bool
    log_density: Function = dataclasses.field(compare=False)
    law: Callable[[Tensor], Distribution] = dataclasses.field(compare=False)

    def residual(self, z: Tensor, y: Tensor, p: Tensor) -> Tensor:
        return torch.where(y.isnan(), p[:, 1], z)

    def loss(self, residual: Tensor, y: Tensor, p: Tensor) -> Tensor:
        missing = y.isnan()
        return torch.where(
            missing, 0, -self.log_density(residual, torch.where(missing, p[:, 0], y))
        )

    def slope(self, residual: Tensor, y: Tensor, p: Tensor) -> Tensor:
        return _derivative(lambda z: self.loss(z, y, p), residual)

    def weight(self, residual: Tensor, y: Tensor, p: Tensor) -> Tensor:
        return _derivative(lambda z: self.slope(z, y, p), residual).abs()

    def magnitudes(self, residual: Tensor, y: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        size = self.loss(residual, y, p).abs()
        if self.discrete:  # the log-mass of a count is a small difference of terms like log(y!)
            count = y.nan_to_num(0.0).abs()
            size = size + count * count.log1p()
        return residual.abs(), size

    def log_normaliser(self, y: Tensor, p: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def sample(self, z: Tensor, p: Tensor, generator: torch.Generator | None) -> Tensor:
        """All rows at once if `fn` gives them the laws that it gives single rows."""
        valid = p[:, 0].expand_as(z)
        with contextlib.suppress(RuntimeError, ValueError, IndexError):
            with Adapter(z.dtype, {}):
                law = self.law(z).expand(z.shape)
                density = law.log_prob(valid)
            if torch.allclose(density, self.log_density(z, valid), equal_nan=True):
                return draw(law, generator).to(z.dtype)
        with Adapter(z.dtype, {}):
            laws = [self.law(row).expand(row.shape) for row in z]
        return torch.stack([draw(law, generator) for law in laws]).to(z.dtype)

    @property
    def functions(self) -> tuple[Function, ...]:
        return (self.log_density,)

    def replacing(self, tensors: Iterator[Tensor]) -> Penalty:
        return dataclasses.replace(self, log_density=self.log_density.replacing(tensors))


class Likelihood(ObservationNoise):
    """Any `observation_noise`, such as `Likelihood(lambda z: Poisson(z.exp()))`.

    `fn` is a module or function that takes the output `(m,)` of `observation` and returns a
    distribution of batch shape `(m,)` whose component i depends on z[i] alone.
    """

    def __init__(self, fn: Callable[[Tensor], Distribution]) -> None:
        super().__init__()
        required_arguments("fn", fn, 1)
        self.fn = fn

    def bind(self, z: Tensor, y: Tensor | None, angles: tuple[int, ...]) -> tuple[Penalty, Tensor]:
        if angles:
            raise ValueError(
                f"observation_angles: expected none with a Likelihood, which has no residual to "
                f"wrap, got {angles}. Use a circular distribution such as VonMises."
            )
        law = self._law(z)
        valid = _valid_value(law, z)
        if y is not None:
            _check_support(law, y)
        log_density = Function("observation_noise", lambda z, y: self.fn(z).log_prob(y), z, valid)
        penalty = LikelihoodPenalty(
            angles, log_density.identity, law.support.is_discrete, log_density, self.fn
        )
        return penalty, torch.stack([valid, z.nan_to_num(1.0, 1.0, 1.0)])[None, None]

    def _law(self, z: Tensor) -> Any:
        with torch.no_grad(), Adapter(z.dtype, {}):
            law = self.fn(z)
        if not isinstance(law, Distribution):
            raise TypeError(
                "observation_noise: expected the Likelihood's fn to return a "
                f"torch.distributions.Distribution, got {type(law).__name__}"
            )
        if law.event_shape or law.batch_shape not in (z.shape, z.squeeze().shape):
            raise ValueError(
                f"observation_noise: expected an elementwise distribution of batch shape "
                f"{tuple(z.shape)}, got batch shape {tuple(law.batch_shape)} and event shape "
                f"{tuple(law.event_shape)}"
            )
        return law


def _derivative(elementwise: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    value, pull = torch.func.vjp(elementwise, at)[:2]
    return pull(torch.ones_like(value))[0]


def _valid_value(law: Any, z: Tensor) -> Tensor:
    """A point (m,) inside the support."""
    if law.support.is_discrete:
        return torch.zeros_like(z)
    return torch.distributions.transform_to(law.support)(torch.zeros_like(z)).nan_to_num(0.0)


def _check_support(law: Any, y: Tensor) -> None:
    moves_with_z = constraints.is_dependent(type(law).support) and not law.support.is_discrete
    if moves_with_z:
        return
    outside = y.detach().isfinite() & ~law.support.check(y.detach())
    if outside.any():
        item, row, _ = place = outside.nonzero()[0].tolist()
        raise ValueError(
            f"y: expected values in the support of {type(law).__name__}, {law.support}, "
            f"got {y[tuple(place)].item():g} at row {row} of item {item}"
        )
