"""A model as this layer sees it: its parts, in the forms that the user gave."""

import abc
from collections.abc import Callable
from inspect import Parameter
from typing import Literal, NamedTuple

from torch import Tensor, nn

from .._capture.function import CapturedFunction
from .._cost.manifold import Manifold
from .._cost.observation import Observation
from .._cost.penalty import Penalty
from .batch import Batch
from .spaces import Limits, space_of


class BoundNoise(NamedTuple):
    """An observation noise as a `Problem` holds it."""

    penalty: Penalty
    numbers: Tensor  # (B or 1, T or 1, ...)
    overflowed: Tensor | None = None  # (B or 1,): the items whose noise is not finite
    term: type[Observation] = Observation


class CapturedNoise(abc.ABC):
    """A noise that is not Gaussian in one call, before the dtype of the work is settled."""

    columns: int | None = None  # of y, unless it has one for each output of the observation
    takes_inputs = False
    of_inputs: CapturedFunction | None = None  # its function of the row of inputs alone
    unfed: Parameter | None = None  # see `unfed_argument`

    @abc.abstractmethod
    def bind(self, z: Tensor, batch: Batch, has_data: bool, space: Manifold) -> BoundNoise:
        """Check the data, and evaluate what depends on the inputs alone.

        Args:
            z: (k,), one output of the observation function, in the dtype of the work.
            batch: if there is a function `of_inputs`, the NaN that it does not need are filled.
            has_data: false in a simulation, whose y is a placeholder.
            space: that of the measurements.
        """


class ObservationNoise(nn.Module, abc.ABC):
    """The user's side of a noise that is not Gaussian."""

    is_additive = False  # whether it is that of a difference, as of the states' or a quaternion's

    @abc.abstractmethod
    def bind(self, z: Tensor, row: Tensor | None, columns: int | None) -> CapturedNoise:
        """The noise as it is now, for one call.

        Args:
            z: (k,), one output of the observation function.
            row: (p,), a typical one of the inputs, if there are any.
            columns: how many y has; None in a simulation.
        """


class CovarianceOfState(nn.Module):
    """The user's side of a Gaussian noise that depends on the state."""

    fn: Callable[..., Tensor]


class ModelParts(NamedTuple):
    """The arguments of a `StateSpaceModel` at the moment of a call. Constants are tensors."""

    dynamics: Callable[..., Tensor]
    observation: Callable[..., Tensor]
    process_noise: Tensor | Callable[..., Tensor] | ObservationNoise
    observation_noise: Tensor | Callable[..., Tensor] | ObservationNoise
    prior_mean: Tensor
    prior_cov: Tensor | Callable[[], Tensor] | Literal["stationary"]
    observation_angles: tuple[int, ...]
    state_angles: tuple[int, ...]
    portable: frozenset[str]  # the constants given as plain numbers, which follow y to any device
    state_quaternions: tuple[int, ...] = ()
    observation_quaternions: tuple[int, ...] = ()
    bounds: Limits | None = None
    constraints: Callable[..., Tensor] | None = None

    def states(self) -> Manifold:
        size, quaternions = (self.prior_mean.shape or (1,))[-1], self.state_quaternions
        return space_of("state", size, self.state_angles, quaternions, self.bounds)

    def measurements(self, columns: int) -> Manifold:
        angles, quaternions = self.observation_angles, self.observation_quaternions
        return space_of("observation", columns, angles, quaternions)
