"""Small models, and textbook computations that share no code with the package."""

import math

import pytest
import torch

import torchsmooth as ts

NAN, INF = math.nan, math.inf
MAP_METHODS = [
    "auto",
    "newton-ls",
    "newton-tr",
    "gauss-newton",
    "gauss-newton-ls",
    "gauss-newton-lm",
]
few_steps = pytest.mark.filterwarnings("ignore:fit.*the steps ran out")


def tensor(values, grad=False):
    return torch.tensor(values, dtype=torch.float64, requires_grad=grad)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def randn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=seeded(seed))


def close(actual, expected, tolerance=1e-9, dtype=None):
    """The same values, shape and dtype. `expected` may leave out the last axes if they have size 1.

    Plain numbers count as float64. A reference with more digits needs the `dtype` of `actual`.
    """
    assert actual.dtype == (
        dtype or (expected.dtype if torch.is_tensor(expected) else torch.float64)
    )
    expected = torch.as_tensor(expected, dtype=torch.float64)
    expected = expected.reshape((*expected.shape, *[1] * (actual.ndim - expected.ndim)))
    torch.testing.assert_close(
        actual.detach().double(), expected.detach(), rtol=tolerance, atol=tolerance
    )


def same(x):
    return x


def walk(**changes):
    """The scalar random walk with unit variances; y = (1, 2, 3) gives `WALK_MEAN`."""
    parts = {"dynamics": same, "observation": same, "process_noise": 1.0, "observation_noise": 1.0}
    return ts.StateSpaceModel(**{**parts, "prior_mean": [0.0], "prior_cov": 1.0, **changes})


WALK_Y = (1.0, 2.0, 3.0)
WALK_MEAN = tensor([12.0, 23.0, 31.0]) / 13


def track(observation, variance, prior, **limits):
    """Position and velocity on a line, with the time step as the input."""
    motion = ts.models.ConstantVelocity(dt=lambda u: u[0], dimensions=1)
    noise = motion.process_noise(acceleration=1.0)
    return ts.StateSpaceModel(motion, observation, noise, variance, [0.0, 0.0], prior, **limits)


def swirl(x):
    return torch.stack([x[0] + 0.3 * x[1].sin(), 0.9 * x[1] - 0.3 * x[0].tanh()])


def sense(x):
    return torch.stack([x[0] + 0.2 * x[1] ** 2, x[1] + 0.3 * x[0].sin()])


def curved(**changes):
    """Two states, with curvature in both functions and correlation in every covariance."""
    parts = {
        "dynamics": swirl,
        "observation": sense,
        "process_noise": tensor([[0.3, 0.1], [0.1, 0.2]]),
        "observation_noise": tensor([[0.5, -0.2], [-0.2, 0.4]]),
        "prior_mean": tensor([0.5, -0.5]),
        "prior_cov": tensor([[1.0, 0.3], [0.3, 2.0]]),
    }
    return ts.StateSpaceModel(**{**parts, **changes})


def curved_data(steps=6, seed=0):
    """Measurements for `curved`, with a missing row and a missing component."""
    y = curved().simulate(steps, generator=seeded(seed))[1]
    y[1], y[3, 0] = NAN, NAN
    return y


def cost(model, y, x):
    """The cost of x (T, d), row by row, for a model whose covariances are constant matrices."""

    def half_square(residual, cov):
        return residual @ torch.linalg.solve(cov, residual) / 2

    total = half_square(x[0] - model.prior_mean, model.prior_cov)
    for k in range(len(y)):
        if k:
            total = total + half_square(x[k] - model.dynamics(x[k - 1]), model.process_noise)
        seen = ~y[k].isnan()
        if seen.any():
            residual = y[k][seen] - model.observation(x[k])[seen]
            total = total + half_square(residual, model.observation_noise[seen][:, seen])
    return total


def derivatives(model, y, x):
    """The gradient (T d,) and dense Hessian (T d, T d) of `cost`."""

    def flat(values):
        return cost(model, y, values.view(x.shape))

    values = x.detach().flatten()
    functional = torch.autograd.functional
    return functional.jacobian(flat, values), functional.hessian(flat, values)
