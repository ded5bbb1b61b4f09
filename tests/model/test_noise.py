"""Observation noises that are not Gaussian, against dense autograd on their log-densities."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch import distributions, nn

import torchsmooth as ts
from tests.support import NAN, close, curved, seeded, tensor, walk

SCALE = tensor([0.5, 2.0])


def huber_log_density(z, y):
    mass = integrate.quad(
        lambda r: math.exp(-nn.functional.huber_loss(tensor(r), tensor(0.0), delta=1.3)),
        -50,
        50,
        points=[-1.3, 1.3],
    )
    loss = nn.functional.huber_loss(z / SCALE, y / SCALE, reduction="none", delta=1.3)
    return -loss - (mass[0] * SCALE).log()


def likelihood(law):
    return ts.Likelihood(law), lambda z, y: law(z).log_prob(y)


NOISES = {
    "student": (
        ts.StudentT(SCALE, 3),
        lambda z, y: distributions.StudentT(tensor(3.0), z, SCALE).log_prob(y),
    ),
    "huber": (ts.Huber(SCALE, 1.3), huber_log_density),
    "poisson": likelihood(lambda z: distributions.Poisson(z.exp())),
    "bernoulli": likelihood(lambda z: distributions.Bernoulli(logits=z)),
    "volatility": likelihood(lambda z: distributions.Normal(0.0, (z / 2).exp())),
    "gamma": likelihood(lambda z: distributions.Gamma(2.0, (-z).exp())),
}


@pytest.mark.parametrize("name", NOISES)
def test_minimum_posterior_and_likelihood(route, name):
    noise, log_density = NOISES[name]
    model = curved(observation_noise=noise)
    full = model.simulate(5, generator=seeded(1))[1]
    y = full.clone()
    y[1], y[3, 0] = NAN, NAN

    def log_joint(flat):
        x = flat.view(5, 2)
        total = distributions.MultivariateNormal(model.prior_mean, model.prior_cov).log_prob(x[0])
        predicted = torch.func.vmap(model.dynamics)(x[:-1])
        total += (
            distributions.MultivariateNormal(predicted, model.process_noise).log_prob(x[1:]).sum()
        )
        return total + log_density(torch.func.vmap(model.observation)(x), full)[~y.isnan()].sum()

    result = ts.smooth(model, y, **route)
    x = result.mean.flatten()
    close(torch.autograd.functional.jacobian(log_joint, x), [0.0] * 10, 1e-7)
    hessian = -torch.autograd.functional.hessian(log_joint, x)
    close(result.std, hessian.inverse().diagonal().sqrt().view(-1, 2), 1e-7)
    close(result.log_likelihood, log_joint(x) - (hessian / (2 * math.pi)).logdet() / 2, 1e-7)


@pytest.mark.parametrize(
    "make",
    [
        lambda a, b: ts.StudentT(a, b),
        lambda a, b: ts.Huber(a, b),
        lambda a, b: ts.Likelihood(lambda z: distributions.Poisson(a * (z / b).exp())),
        pytest.param(
            lambda a, b: ts.Likelihood(lambda z: distributions.NegativeBinomial(b, logits=a * z)),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_gradients(path, make):
    def solve(a, b, variance):
        model = walk(observation_noise=make(a, b), process_noise=variance)
        result = ts.smooth(model, [1, NAN, 9, 0], **path)
        return result.mean, result.log_likelihood, result.std

    assert torch.autograd.gradcheck(solve, [tensor(x, grad=True) for x in (0.7, 2.5, 0.3)])


def test_large_counts_in_float32(route):
    model = walk(observation_noise=NOISES["poisson"][0], process_noise=1e-2, prior_cov=100.0)
    rates = 1e6 * torch.linspace(0, 6, 60, dtype=torch.float64).sin().exp()
    y = torch.poisson(rates, seeded())
    exact, single = ts.smooth(model, y, **route), ts.smooth(model, y.float(), **route)
    close(exact.mean, y.log(), 1e-4)
    assert ((single.mean - exact.mean) / exact.std).abs().max() < 0.05


def test_a_rate_that_goes_negative_in_a_trial_is_backed_off(path):
    model = walk(
        observation_noise=ts.Likelihood(distributions.Poisson), prior_mean=[30.0], prior_cov=1e4
    )
    x = ts.smooth(model, [1], **path).mean
    close((x - 30) / 1e4 + 1 - 1 / x, 0.0)


@pytest.mark.parametrize("noise", [ts.StudentT(1, 5), ts.Huber(1, 1.0), NOISES["poisson"][0]])
def test_simulation_uses_only_its_generator(noise):
    model, state = walk(observation_noise=noise), torch.get_rng_state()
    first, again, other = (model.simulate(20, generator=seeded(s))[1] for s in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


def test_huber_samples_follow_its_density():
    model = walk(observation_noise=ts.Huber(SCALE, 1.3), prior_mean=[0, 0], prior_cov=0.0)
    y = model.simulate(1, (20000,), generator=seeded())[1][:, 0, 1]
    grid = torch.linspace(-40, 40, 8001, dtype=torch.float64)
    density = huber_log_density(
        torch.zeros(8001, 2, dtype=torch.float64), grid[:, None].repeat(1, 2)
    )[:, 1].exp()
    cdf = torch.cumulative_trapezoid(density, grid)
    assert stats.kstest(y.numpy(), lambda v: np.interp(v, grid[1:], cdf)).pvalue > 0.01


@pytest.mark.parametrize("noise", [ts.StudentT(1, 4), ts.Huber(1, 1.0)])
def test_well_specified_heavy_tails_raise_no_alarm(noise):
    model = walk(observation_noise=noise, process_noise=1e-3)
    text = str(ts.smooth(model, model.simulate(5000, generator=seeded())[1]))
    assert "residuals" in text and "too " not in text


def test_a_law_that_indexes_its_one_row():
    noise = ts.Likelihood(lambda z: distributions.Normal(z[0], 1e-3))
    states, y = walk(observation_noise=noise).simulate(20, generator=seeded())
    close(y, states, 1e-2)
    expected = ts.smooth(walk(observation_noise=1e-6), y).mean
    close(ts.smooth(walk(observation_noise=noise), y).mean, expected)
