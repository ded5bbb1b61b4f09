"""Process noises and priors with zero variances."""

import pytest
import torch
from scipy.optimize import least_squares

import torchsmooth as ts
from scripts.benchmarks.problems import lorenz_drift
from tests.support import MAP_METHODS, NAN, WALK_Y, close, curved, curved_data, seeded, tensor, walk

ROOTS = {
    "one component": ([[1.0, 0.0], [0.3, 1.2]], [[0.0], [0.5]]),
    "one direction": ([[1.0, 0.0], [0.3, 1.2]], [[0.2], [0.5]]),
    "no noise": ([[1.0, 0.0], [0.3, 1.2]], [[0.0], [0.0]]),
    "known start": ([[0.0], [0.0]], [[0.5, 0.0], [0.1, 0.4]]),
    "both": ([[1.0], [-1.0]], [[0.5], [0.0]]),
}


def roll_out(model, prior_root, process_root, noise):
    first, rest = noise[: prior_root.shape[1]], noise[prior_root.shape[1] :]
    states = [model.prior_mean + prior_root @ first]
    for row in rest.view(-1, process_root.shape[1]):
        states.append(model.dynamics(states[-1]) + process_root @ row)
    return torch.stack(states)


@pytest.mark.parametrize("kind", ROOTS)
def test_against_least_squares_on_the_noises(route, kind):
    prior_root, process_root = map(tensor, ROOTS[kind])
    covs = {"prior_cov": prior_root @ prior_root.T, "process_noise": process_root @ process_root.T}
    model, y = curved(observation_noise=0.25, **covs), curved_data()

    def states(noise):
        return roll_out(model, prior_root, process_root, noise)

    def residuals(noise):
        errors = y - torch.stack([model.observation(x) for x in states(noise)])
        return torch.cat([noise, 2 * errors[~y.isnan()]])

    count = prior_root.shape[1] + 5 * process_root.shape[1]
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
    reduced = least_squares(lambda w: residuals(tensor(w)).numpy(), [0.0] * count, **tight)
    noise = tensor(reduced.x)
    for method in MAP_METHODS:
        result = ts.smooth(model, y, method=method, **route)
        close(result.mean, states(noise), 1e-6)
        close(result.cost, reduced.cost)
        jumps = result.mean[1:] - torch.stack([model.dynamics(x) for x in result.mean[:-1]])
        forbidden = torch.eye(2) - process_root @ process_root.pinverse()
        assert (jumps @ forbidden).abs().max() < 1e-14
    hessian = torch.autograd.functional.hessian(lambda w: residuals(w).square().sum() / 2, noise)
    response = torch.autograd.functional.jacobian(states, noise)
    close(result.cov, response @ hessian.inverse() @ response.mT, 1e-6)
    normaliser = (~y.isnan()).sum() * tensor(2 * torch.pi * 0.25).log() / 2
    close(result.log_likelihood, -reduced.cost - hessian.logdet() / 2 - normaliser, 1e-6)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_strong_constraint_lorenz_with_a_forecast(route, dtype):
    model = ts.StateSpaceModel(
        ts.discretize(lorenz_drift, 0.02), lambda x: x[:1], 0.0, 2.0, [1.0, 1.0, 25.0], 9.0
    )
    states, y = model.simulate(100, generator=seeded())
    y[80:] = NAN
    result = ts.smooth(model, y.to(dtype), **route)
    jumps = result.mean[1:] - torch.func.vmap(model.dynamics)(result.mean[:-1])
    assert jumps.abs().max() < 500 * torch.finfo(dtype).eps
    close(result.cost, ts.smooth(model, y, init=states).cost, 1e-4, dtype=dtype)


def test_two_rows_at_one_time(route):
    result = ts.smooth(walk(process_noise=lambda u: u), WALK_Y, [0, 1, 0], **route)
    merged = ts.smooth(walk(observation_noise=lambda u: u), [1, 2.5], [1, 0.5])
    close(result.mean, merged.mean[[0, 1, 1]])
    close(result.cov, merged.cov[[0, 1, 1]])


def test_gradients(path):
    def solve(y, gain, variance, mean):
        noise = torch.stack([torch.zeros_like(variance), variance])
        step = curved().dynamics
        model = curved(dynamics=lambda x: step(gain * x), process_noise=noise, prior_mean=mean)
        result = ts.smooth(model, y, solver="auto" if path["compile"] else "parallel", **path)
        return result.mean, result.cost, result.log_likelihood, result.std

    y = curved_data()[2:4].nan_to_num(0.3).requires_grad_()
    arguments = y, tensor(0.9, True), tensor(0.3, True), tensor([0.5, -0.5], True)
    assert torch.autograd.gradcheck(solve, arguments, fast_mode=True)
