"""A model as this layer sees it: its parts, in the forms that the user gave."""

import abc
from collections.abc import Callable
from typing import Literal, NamedTuple

from torch import Tensor, nn

from .._cost.manifold import Manifold
from .._cost.penalty import Penalty


class ObservationNoise(nn.Module, abc.ABC):
    """The user's side of a noise that is not Gaussian."""

    @abc.abstractmethod
    def bind(self, z: Tensor, y: Tensor | None, space: Manifold) -> tuple[Penalty, Tensor]:
        """The penalty and its numbers (1, 1, ...) for one call.

        Args:
            z: (m,), one output of the observation function, in the dtype of the work.
            y: (B, T, m), the data to check; None in a simulation.
            space: that of the measurements.
        """


class ModelParts(NamedTuple):
    """The arguments of a `StateSpaceModel` at the moment of a call. Constants are tensors."""

    dynamics: Callable[..., Tensor]
    observation: Callable[..., Tensor]
    process_noise: Tensor | Callable[..., Tensor]
    observation_noise: Tensor | Callable[..., Tensor] | ObservationNoise
    prior_mean: Tensor
    prior_cov: Tensor | Callable[[], Tensor] | Literal["stationary"]
    observation_angles: tuple[int, ...]
    state_angles: tuple[int, ...]
    portable: frozenset[str]  # the constants given as plain numbers, which follow y to any device
