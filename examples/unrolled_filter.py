"""The yardstick for training: an extended Kalman filter, unrolled over time in plain PyTorch."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.func import jacrev, vmap

import torchsmooth as ts


def _linearised(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    jacobian, value = vmap(jacrev(lambda row: (function(row),) * 2, has_aux=True))(x)
    return value, jacobian


def unrolled_log_likelihood(model: ts.StateSpaceModel, y: Tensor) -> Tensor:
    """(B,), for y (B, T, m) and a model whose three covariances are single variances."""
    count, steps, outputs = y.shape
    mean = model.prior_mean.to(y).expand(count, -1)
    eye = torch.eye(mean.shape[1]).to(y)
    process, noise = model.process_noise * eye, model.observation_noise * torch.eye(outputs).to(y)
    cov, total = (model.prior_cov * eye).expand(count, -1, -1), y.new_zeros(count)
    for k in range(steps):
        if k:
            mean, slope = _linearised(model.dynamics, mean)
            cov = slope @ cov @ slope.mT + process
        predicted, slope = _linearised(model.observation, mean)
        cross = slope @ cov
        root = torch.linalg.cholesky(cross @ slope.mT + noise)
        both = torch.cat([cross, (y[:, k] - predicted).unsqueeze(-1)], -1)
        whitened = torch.linalg.solve_triangular(root, both, upper=False)
        gain, innovation = whitened[..., :-1], whitened[..., -1:]
        mean, cov = mean + (gain.mT @ innovation).squeeze(-1), cov - gain.mT @ gain
        total = total - innovation.square().sum((1, 2)) / 2 - root.diagonal(0, 1, 2).log().sum(1)
    return total - steps * outputs * math.log(2 * math.pi) / 2
