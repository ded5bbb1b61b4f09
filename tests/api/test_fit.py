import pytest
import torch
from torch import nn

import torchsmooth as ts
from tests.support import INF, close, seeded, tensor, walk


def test_the_noise_of_one_measurement():
    model = walk(observation_noise=ts.LearnableCovariance(1.0))
    report = ts.fit(model, [3.0])
    close(model.observation_noise.matrix, 8.0, 1e-5)
    close(
        tensor(report.log_likelihood),
        torch.distributions.Normal(0, tensor(3.0)).log_prob(tensor(3.0)),
    )
    assert report.converged and report.history == sorted(report.history)
    assert model.observation_noise.log_scale.grad is None


def test_a_trial_that_breaks_the_solve_is_survived():
    """The first trial makes this plain variance negative."""
    model = walk(observation_noise=nn.Parameter(tensor(0.5)), prior_cov=0.01)
    ts.fit(model, [0.2])
    close(model.observation_noise, 0.03, 1e-5)


def test_a_bad_item_is_left_out_with_a_warning():
    model = walk(observation_noise=ts.LearnableCovariance(1.0))
    with pytest.warns(ts.ConvergenceWarning, match="NON_FINITE for item 1"):
        ts.fit(model, [[[3.0]], [[INF]]])
    close(model.observation_noise.matrix, 8.0, 1e-5)
    with pytest.raises(ts.SmoothingError, match="cannot start"):
        ts.fit(model, [INF])


class Pendulum(nn.Module):
    def __init__(self, gravity, friction):
        super().__init__()
        self.constants = nn.Parameter(tensor([gravity, friction]))

    def forward(self, x):
        return torch.stack([x[1], -self.constants[0] * x[0].sin() - self.constants[1] * x[1]])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_pendulum_gives_back_its_constants(dtype):
    def pendulum(gravity, friction, noise):
        dynamics = ts.discretize(Pendulum(gravity, friction), 0.05)
        return ts.StateSpaceModel(
            dynamics, lambda x: x[:1].sin(), [1e-5, 1e-3], noise, [1.2, 0], 0.01
        )

    y = pendulum(9.81, 0.3, 0.01).simulate(150, (8,), generator=seeded())[1]
    model = pendulum(7.0, 0.0, ts.LearnableCovariance(0.1)).to(dtype)
    assert ts.fit(model, y.to(dtype)).converged
    close(model.dynamics.drift.constants / tensor([9.81, 0.3]), [1, 1], 0.03)
    close(model.observation_noise.matrix / 0.01, 1.0, 0.05, dtype=dtype)
