"""From the model's dynamics and process noise, in any of its forms, to the terms that link rows."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._cost.curved_links import CurvedPrior, CurvedTransition
from .._cost.links import Prior, Transition
from .._cost.manifold import Manifold
from .._cost.penalty import HeavyPenalty
from .._cost.process import HeavyTails, OfState, ProcessNoise
from .._solvers.linalg import diagonal
from .batch import Batch
from .functions import ModelFunctions, NoiseOfState
from .noise_values import Covariance, evaluate_covariance
from .parts import CapturedNoise


class Links(NamedTuple):
    prior: Prior
    transition: Transition
    cov: Covariance  # of the transition's residual
    numbers: Tensor | None  # the problem's `process_numbers`


def read_links(functions: ModelFunctions, batch: Batch) -> Links:
    space, source = functions.states, functions.process_noise
    noise: ProcessNoise | None = None
    if isinstance(source, CapturedNoise):
        noise, cov, numbers = _heavy_tails(source, space.size, batch)
    elif isinstance(source, NoiseOfState):
        noise, numbers = OfState(source.function), _typical_deviations(source, space.size, batch)
        cov = Covariance.of("process_noise", numbers[:, :, 0].square(), False)
    else:
        cov = evaluate_covariance("process_noise", source, space.size, batch)
        if not space.rotations:
            return Links(Prior(space), Transition(space, functions.dynamics), cov, None)
        numbers = batch.y.new_zeros(1, 1, 1, 1)
    prior = CurvedPrior(space) if space.rotations else Prior(space)
    return Links(prior, CurvedTransition(space, functions.dynamics, noise), cov, numbers)


def _heavy_tails(
    source: CapturedNoise, size: int, batch: Batch
) -> tuple[HeavyTails, Covariance, Tensor]:
    """It is bound like the noise of measurements that are seen wherever the dynamics lead to."""
    jumps = torch.where(batch.moving(), batch.y.new_zeros(size), torch.nan)
    bound = source.bind(jumps.new_zeros(size), batch._replace(y=jumps), True, Manifold(size))
    numbers = bound.numbers.contiguous()
    cov = Covariance.of("process_noise", numbers[:, :, 0] ** -2, False, bound.overflowed)
    return HeavyTails(cast("HeavyPenalty", bound.penalty)), cov, numbers


def _typical_deviations(source: NoiseOfState, size: int, batch: Batch) -> Tensor:
    """(1, 1, 1, d): powers of two, so that their choice does not even change the rounding."""
    value = source.function.output.to(batch.y)
    variances = (diagonal(value) if value.ndim == 2 else value).expand(size)
    exponents = (variances.log2() / 2).round().nan_to_num(0.0, 0.0, 0.0)
    return exponents.exp2().reshape(1, 1, 1, size)
