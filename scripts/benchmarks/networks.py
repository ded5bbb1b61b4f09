"""Neural state-space models in float32, and their data."""

import torch
from torch import nn

import torchsmooth as ts
from examples.unrolled_filter import unrolled_log_likelihood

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


def step(model, y, **options):
    """One likelihood step with its backward pass, from no starting guess."""
    result = ts.smooth(model, y, on_failure="ignore", **options)
    torch.autograd.grad(-result.log_likelihood.sum(), list(model.parameters()))
    return result.converged, result.iterations.float()


def unrolled_step(model, y):
    torch.autograd.grad(-unrolled_log_likelihood(model, y).sum(), list(model.parameters()))


def train_unrolled(model, y, steps=60):
    optimiser = torch.optim.Adam(model.parameters(), lr=3e-3)
    for _ in range(steps):
        optimiser.zero_grad()
        unrolled_log_likelihood(model, y).sum().neg().backward()
        optimiser.step()
    optimiser.zero_grad()
