"""Simulated problems with several minima. Each function returns (model, true states, y)."""

import torch

import torchsmooth as ts
from examples import bearings


def _simulated(model, steps, runs, seed):
    return model, *model.simulate(steps, (runs,), generator=torch.Generator().manual_seed(seed))


def pendulum(runs, seed=0, steps=500):
    dt = 0.01
    model = ts.StateSpaceModel(
        lambda x: torch.stack([x[0] + dt * x[1], x[1] - 9.81 * dt * x[0].sin()]),
        lambda x: x[:1].sin(),
        process_noise=ts.models.ConstantVelocity(dt, 1).process_noise(0.1),
        observation_noise=0.1,
        prior_mean=[1.5, 0.0],
        prior_cov=0.1,
    )
    return _simulated(model, steps, runs, seed)


def lorenz_drift(x):
    a, b, c = x.unbind()
    return torch.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c])


def lorenz(runs, seed=0, steps=500):
    model = ts.StateSpaceModel(
        ts.discretize(lorenz_drift, 0.02), lambda x: x[:1], 0.02, 2.0, [1.0, 1.0, 25.0], 25.0
    )
    return _simulated(model, steps, runs, seed)


def squared(runs, seed=0, steps=200):
    """Only the prior and the drift tell x from -x."""
    model = ts.StateSpaceModel(lambda x: 0.95 * x + 0.1, torch.square, 0.1, 0.25, [1.0], 1.0)
    return _simulated(model, steps, runs, seed)


def paper(runs, seed=0, steps=500):
    return bearings.make_model(), *bearings.make_data(steps, range(seed, seed + runs))


def as_functions(model):
    """The same model, with the ready parts hidden in functions, as a user's own would be."""
    f, h = model.dynamics, model.observation
    rest = model.process_noise, model.observation_noise, model.prior_mean, model.prior_cov
    return ts.StateSpaceModel(lambda x: f(x), lambda x: h(x), *rest, model.observation_angles)


def long_paper(runs, seed=0):
    return paper(runs, seed, steps=1500)


def ranges(runs, seed=0, steps=300):
    motion = ts.models.ConstantVelocity(0.1)
    model = ts.StateSpaceModel(
        motion,
        ts.models.Ranges([[-10.0, 0.0], [10.0, 0.0], [0.0, 6.0]]),
        process_noise=motion.process_noise(0.1),
        observation_noise=1.0,
        prior_mean=[0.0, -5.0, 0.0, 0.0],
        prior_cov=[100.0, 100.0, 1.0, 1.0],
    )
    return _simulated(model, steps, runs, seed)


SUITE = {
    "pendulum through a sine": pendulum,
    "Lorenz 63, one component": lorenz,
    "squared observation": squared,
    "paper, T = 500": paper,
    "paper, T = 1500": long_paper,
    "range-only": ranges,
}


# The rest are for timing, not for the suite.


def circling(runs, seed=0, steps=500):
    """As easy at any length, unlike the paper's target, which spins up and drifts out of sight."""
    model = bearings.make_model()
    model.observation_noise, model.prior_mean = 0.01, [0.0, -1.0, 1.0, 0.0, 1.0]
    angle = bearings.DT * torch.arange(steps, dtype=torch.float64)
    sin, cos = angle.sin(), angle.cos()
    states = torch.stack([sin, cos - 2, cos, -sin, torch.ones_like(angle)], -1).expand(runs, -1, -1)
    generator = torch.Generator().manual_seed(seed)
    noise = 0.1 * torch.randn(runs, steps, 2, dtype=torch.float64, generator=generator)
    return model, states, model.observation(states) + noise


def lorenz96_drift(x):
    return (x.roll(-1) - x.roll(2)) * x.roll(1) - x + 8


def lorenz96(runs, seed=0, steps=200, size=40):
    """Every other component is seen."""
    prior = torch.full((size,), 2.0, dtype=torch.float64)
    dynamics = ts.discretize(lorenz96_drift, 0.02)
    model = ts.StateSpaceModel(dynamics, lambda x: x[::2], 0.01, 1.0, prior, 1.0)
    return _simulated(model, steps, runs, seed)


class _Residual(torch.nn.Sequential):
    def forward(self, x):
        return 0.9 * x + super().forward(x)


def network(runs, seed=0, steps=200, width=64):
    """Dynamics with two linear layers and random weights."""
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        layers = torch.nn.Linear(4, width), torch.nn.Tanh(), torch.nn.Linear(width, 4)
    dynamics = _Residual(*layers).double().requires_grad_(False)
    prior = torch.zeros(4, dtype=torch.float64)
    model = ts.StateSpaceModel(dynamics, lambda x: x[:2], 0.01, 0.1, prior, 1.0)
    return _simulated(model, steps, runs, seed)
