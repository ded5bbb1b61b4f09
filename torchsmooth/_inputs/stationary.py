"""The prior covariance of a series that has been running for ever."""

import math

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .._cost.derivatives import jacobian
from .._solvers.linalg import identity, symmetric
from .._solvers.widened import to_float64
from .batch import Batch
from .covariances import as_matrices, spread
from .functions import ModelFunctions, NoiseOfState
from .noise_values import Covariance
from .parts import CapturedNoise

_MOST_RADIUS = 1 - 1e-12


def stationary_cov(
    functions: ModelFunctions, mean: Tensor, process: Covariance, batch: Batch
) -> Covariance:
    """P = F P F' + Q, with F at `mean` (B or 1, 1, d), and the inputs of the first step.

    If each item has dynamics of its own, one that is not stable fails alone.
    """
    if functions.states.rotations or isinstance(
        functions.process_noise, CapturedNoise | NoiseOfState
    ):
        raise ValueError(
            "prior_cov: expected a covariance for a model with quaternions, or whose process noise "
            "has heavy tails or depends on the state, got 'stationary'. P = F P F' + Q does not "
            "hold there."
        )
    row, noise, size = mean.new_empty(1, 0), process.values[:, 0], mean.shape[2]
    if batch.inputs is not None:
        row = batch.inputs[:, :2][:, -1]
        if batch.inputs.shape[1] > 1 and (alone := batch.lengths == 1).any():
            row = torch.where(alone, batch.inputs[:, 0], row)
    if isinstance(source := functions.process_noise, CapturedFunction):
        noise = as_matrices(spread("process_noise", source(row).unsqueeze(1), size))[:, 0]
    if len(functions.dynamics.example) == 1:
        row = row[:1]
    states = functions.states.inside(mean[:, 0]).expand(max(len(mean), len(row)), -1)
    slope = jacobian(lambda x: functions.dynamics(x, row).reshape(x.shape), states)[1]
    slope, noise = to_float64(slope), to_float64(noise)

    finite = slope.detach().nan_to_num(2.0, 2.0, 2.0).cpu()
    radius = torch.linalg.eigvals(finite).abs().amax(-1).to(slope.device)
    broken = ~((radius < _MOST_RADIUS) & (slope + noise).isfinite().flatten(1).all(1))
    if broken.all() and len(broken):
        raise ValueError(
            "prior_cov: expected stable dynamics for 'stationary', whose Jacobian at prior_mean "
            f"has all eigenvalues inside the unit circle, got one of size {radius.max():.6g}. "
            "A trend or a random walk needs a flat prior, math.inf."
        )
    slope, noise = (torch.where(broken[:, None, None], 0, x) for x in (slope, noise))
    cov = _sum_of_powers(slope, noise, max([0.5, *radius[radius < _MOST_RADIUS].tolist()]))
    cov = torch.where(broken[:, None, None], identity(cov), cov).to(mean.dtype).to(mean.device)
    failed = broken.to(mean.device) if broken.any() else None
    return Covariance.of("prior_cov", cov.unsqueeze(1), True, failed)


def _sum_of_powers(slope: Tensor, noise: Tensor, radius: float) -> Tensor:
    """Sum F^n Q F^n', by doubling the number of terms. All are positive, so nothing cancels."""
    terms = slope.shape[-1] * math.log(torch.finfo(slope.dtype).eps) / math.log(radius)
    for _ in range(math.ceil(math.log2(terms))):
        noise, slope = noise + slope @ noise @ slope.mT, slope @ slope
    return symmetric(noise)
