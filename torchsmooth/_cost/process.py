"""Process noises that are not Gaussian with a fixed covariance.

Each reshapes the jump e = x - f(previous) into a residual that is Gaussian with the problem's own
diagonal covariance. So the sweep, the start and the gradients work on it as on any other.
"""

import abc
import dataclasses
import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .penalty import HeavyPenalty, normal_like
from .varying import Root, root_at


class Jump(NamedTuple):
    """What a process noise reads, in N rows."""

    error: Tensor  # (N, d): e
    previous: Tensor  # (N, full size): the state before, unpacked
    inputs: Tensor
    numbers: Tensor  # (N or 1, n, d): the problem's `process_numbers`


class ProcessNoise(abc.ABC):
    """Its methods are plain torch, which kernels can trace."""

    functions: tuple[CapturedFunction, ...] = ()

    @abc.abstractmethod
    def reshaped(self, jump: Jump) -> Tensor:
        """The residual (N, d), followed by any d more numbers, which are added to the cost."""

    @abc.abstractmethod
    def frame(self, jump: Jump) -> Tensor:
        """(N, d, d): the derivative of e by the residual; lower triangular."""

    def stiffening(self, jump: Jump) -> Tensor | None:
        """(N, d): what Gauss-Newton should add to the residual's inverse variances."""
        return None

    def weights(self, jump: Jump, costate: Tensor) -> Tensor:
        """Those of `reshaped` in the Hessian. At a minimum the residual's are the costate."""
        return costate

    @abc.abstractmethod
    def log_normaliser(self, numbers: Tensor) -> Tensor:
        """(N or 1, d): what -log p holds beside the cost and the residual's Gaussian constant."""

    @abc.abstractmethod
    def sample(self, jump: Jump, generator: torch.Generator | None) -> Tensor:
        """A draw of e, shaped as the jump's own."""

    @property
    def computation(self) -> Hashable:
        return self

    def replacing(self, tensors: Iterator[Tensor]) -> Self:
        return self


@dataclasses.dataclass(frozen=True)
class HeavyTails(ProcessNoise):
    """The residual's half square is the penalty of e. Its variances are the scales squared."""

    penalty: HeavyPenalty

    def reshaped(self, jump: Jump) -> Tensor:
        return jump.error * self._weights(jump)[0].sqrt()

    def frame(self, jump: Jump) -> Tensor:
        mean, own = self._weights(jump)
        return torch.diag_embed(mean.sqrt() / own)

    def stiffening(self, jump: Jump) -> Tensor:
        """Up to the weight of reweighted least squares, whose steps never overshoot."""
        mean, own = self._weights(jump)
        return (mean / own - 1) * jump.numbers[:, 0].square()

    def weights(self, jump: Jump, costate: Tensor) -> Tensor:
        """A costate that runs ahead of the residual would make even a convex cost indefinite."""
        plain = self.reshaped(jump) * jump.numbers[:, 0].square()
        return torch.where(costate.abs() < plain.abs(), costate, plain)

    def log_normaliser(self, numbers: Tensor) -> Tensor:
        inverse_scale = numbers[:, 0]
        whole = self.penalty.log_normaliser(torch.zeros_like(inverse_scale), numbers)
        return whole + inverse_scale.log() - math.log(2 * math.pi) / 2

    def sample(self, jump: Jump, generator: torch.Generator | None) -> Tensor:
        return self.penalty.sample(torch.zeros_like(jump.error), jump.numbers, generator)

    def _weights(self, jump: Jump) -> tuple[Tensor, Tensor]:
        whitened, numbers = jump.error * jump.numbers[:, 0], jump.numbers
        own = self.penalty.weight(whitened, whitened, numbers)
        return self.penalty.mean_weight(whitened, numbers), own


@dataclasses.dataclass(frozen=True)
class OfState(ProcessNoise):
    """A covariance that is a function of the state before.

    The numbers are typical standard deviations, which keep the residual in the units of the state.
    They cancel in every answer.
    """

    covariance: CapturedFunction

    def reshaped(self, jump: Jump) -> Tensor:
        root = self._root(jump)
        return torch.cat([root.whiten(jump.error) * jump.numbers[:, 0], root.log_pivots()], -1)

    def frame(self, jump: Jump) -> Tensor:
        return self._root(jump).matrix() / jump.numbers

    def weights(self, jump: Jump, costate: Tensor) -> Tensor:
        return torch.cat([costate, torch.ones_like(costate)], -1)

    def log_normaliser(self, numbers: Tensor) -> Tensor:
        return -numbers[:, 0].log()

    def sample(self, jump: Jump, generator: torch.Generator | None) -> Tensor:
        return self._root(jump).colour(normal_like(jump.error, generator))

    @property
    def functions(self) -> tuple[CapturedFunction, ...]:  # type: ignore[override]
        return (self.covariance,)

    @property
    def computation(self) -> Hashable:
        return self.covariance.computation

    def replacing(self, tensors: Iterator[Tensor]) -> Self:
        return type(self)(self.covariance.replacing(tensors))

    def _root(self, jump: Jump) -> Root:
        return root_at(self.covariance, jump.previous, jump.inputs, jump.error.shape[1])
