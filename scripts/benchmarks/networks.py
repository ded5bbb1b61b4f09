"""Neural state-space models in float32, and the unrolled filter that people train them with."""

import math

import torch
from torch import nn

import torchsmooth as ts

PROCESS_VARIANCE = 0.1  # the observation noise and the prior have unit variance


class Residual(nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, x):
        return x + 0.1 * self.net(x)


def make_model(size, width, seed, outputs=30, activation=nn.Tanh):
    """Two hidden layers in the dynamics and one in the decoder, with torch's own initialisation."""
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        hidden = nn.Linear(size, width), activation(), nn.Linear(width, width), activation()
        dynamics = Residual(nn.Sequential(*hidden, nn.Linear(width, size)))
        decoder = nn.Sequential(nn.Linear(size, width), activation(), nn.Linear(width, outputs))
    return ts.StateSpaceModel(dynamics, decoder, PROCESS_VARIANCE, 1.0, torch.zeros(size), 1.0)


def make_data(size, width, seed, series=32, steps=100, **settings):
    """Measurements (series, steps, m) of another such model, whose decoder's output is tripled."""
    source = make_model(size, width, seed + 1000, **settings)
    with torch.no_grad():
        for parameter in source.observation[-1].parameters():
            parameter *= 3
    return source.simulate(steps, series, generator=torch.Generator().manual_seed(seed))[1]


def _linearised(function, x):
    jacobian, value = torch.func.vmap(
        torch.func.jacrev(lambda row: (function(row),) * 2, has_aux=True)
    )(x)
    return value, jacobian


def unrolled_log_likelihood(model, y):
    """(B,): the extended Kalman filter's, one step after the other in plain PyTorch."""
    count, steps, outputs = y.shape
    mean = model.prior_mean.expand(count, -1)
    eye = torch.eye(mean.shape[1], device=y.device)
    cov, noise, total = eye.expand(count, -1, -1), torch.eye(outputs, device=y.device), 0
    for k in range(steps):
        if k:
            mean, slope = _linearised(model.dynamics, mean)
            cov = slope @ cov @ slope.mT + PROCESS_VARIANCE * eye
        predicted, slope = _linearised(model.observation, mean)
        cross = slope @ cov
        root = torch.linalg.cholesky(cross @ slope.mT + noise)
        both = torch.cat([cross, (y[:, k] - predicted).unsqueeze(-1)], -1)
        whitened = torch.linalg.solve_triangular(root, both, upper=False)
        gain, innovation = whitened[..., :-1], whitened[..., -1:]
        mean, cov = mean + (gain.mT @ innovation).squeeze(-1), cov - gain.mT @ gain
        total = total - innovation.square().sum((1, 2)) / 2 - root.diagonal(0, 1, 2).log().sum(1)
    return total - steps * outputs * math.log(2 * math.pi) / 2


def train_unrolled(model, y, steps=60):
    optimiser = torch.optim.Adam(model.parameters(), lr=3e-3)
    for _ in range(steps):
        optimiser.zero_grad()
        unrolled_log_likelihood(model, y).sum().neg().backward()
        optimiser.step()
    optimiser.zero_grad()
