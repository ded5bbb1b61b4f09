"""The model as a module, simulation, learnable covariances and `discretize`."""

import copy

import pytest
import torch
from scipy.integrate import solve_ivp
from torch import nn

import torchsmooth as ts
from scripts.benchmarks.problems import lorenz_drift
from tests.support import WALK_MEAN, WALK_Y, close, curved, randn, seeded, tensor, walk


def learnable():
    return curved(
        dynamics=nn.Linear(2, 2),
        process_noise=ts.LearnableCovariance([[2.0, 1.0], [1.0, 2.0]]),
        observation_noise=ts.StudentT(nn.Parameter(tensor(1.0)), 4),
        prior_mean=nn.Parameter(tensor([0.0, 1.0])),
        prior_cov=3.0,
    )


def test_the_stored_names_stay_as_released():
    stored = {
        "prior_mean": tensor([1.0, 2.0]),
        "prior_cov": tensor(5.0),
        "dynamics.weight": torch.eye(2),
        "dynamics.bias": torch.zeros(2),
        "process_noise.log_scale": tensor([2.0, 3.0]).log(),
        "process_noise.mixing": tensor([[0.0, 0.0], [0.5, 0.0]]),
        "observation_noise.scale": tensor(2.0),
        "observation_noise.dof": tensor(3.0),
    }
    model = learnable()
    model.load_state_dict(stored)
    close(model.process_noise.matrix, [[4, 3], [3, 11.25]])
    assert len(list(model.parameters())) == 6
    assert {x.dtype for x in copy.deepcopy(model).float().state_dict().values()} == {torch.float32}


def test_parts_can_be_reassigned():
    model = walk(process_noise=ts.LearnableCovariance(5.0), prior_mean=[3.0])
    model.process_noise, model.prior_mean, model.prior_cov = 1.0, [0], ts.LearnableCovariance(1.0)
    close(ts.smooth(model, WALK_Y).mean, WALK_MEAN)
    assert [name for name, _ in model.named_parameters()] == ["prior_cov.log_scale"]


def test_simulation_has_the_models_moments():
    model = curved(dynamics=lambda x, u: u * x, observation=lambda x: 2 * x)
    states, y = model.simulate(2, (200, 200), inputs=[7.0, 0.5], generator=seeded())
    assert states.shape == y.shape == (200, 200, 2, 2)
    states, y = states.flatten(0, 1), y.flatten(0, 1)
    close(states[:, 0].mean(0), model.prior_mean, 0.02)
    close(states[:, 0].T.cov(), model.prior_cov, 0.02)
    close((states[:, 1] - 0.5 * states[:, 0]).T.cov(), model.process_noise, 0.01)
    close((y - 2 * states).flatten(0, 1).T.cov(), model.observation_noise, 0.01)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("initial", [2.0, [1e-6, 1e6], [[2.0, -1.0], [-1.0, 1.0]]])
def test_a_learnable_covariance_stays_positive_definite(initial, dtype):
    cov = ts.LearnableCovariance(tensor(initial).to(dtype))
    expected = tensor(initial)
    close(
        cov.matrix,
        expected if expected.ndim == 2 else expected.reshape(-1).diag(),
        1e-5,
        dtype=dtype,
    )
    for seed in range(20):
        for parameter in cov.parameters():
            parameter.data = (randn(*parameter.shape, seed=seed) * 10 ** (seed % 5)).to(dtype)
        assert torch.linalg.cholesky(cov.matrix).isfinite().all()


def test_discretize_is_of_fourth_order():
    x = tensor([1.0, 2.0, 20.0])
    exact = solve_ivp(
        lambda _, x: lorenz_drift(tensor(x.tolist())), (0, 0.1), x, rtol=1e-12, atol=1e-12
    )
    coarse, fine = (
        (ts.discretize(lorenz_drift, 0.1, n)(x) - exact.y[:, -1]).norm() for n in (10, 20)
    )
    assert 13 < coarse / fine < 19


def test_discretize_with_irregular_steps_and_controls(path):
    inputs = tensor([[0, 0], [0.1, 1], [0, 5], [0.7, -2]])
    dynamics = ts.discretize(lambda x, u: u[1] - x, dt=lambda u: u[0], substeps=10)
    exact = walk(dynamics=lambda x, u: u[1] + (x - u[1]) * (-u[0]).exp())
    y = [1, 2, 3, 4]
    close(
        ts.smooth(walk(dynamics=dynamics), y, inputs, **path).mean,
        ts.smooth(exact, y, inputs).mean,
        1e-6,
    )
