"""Minima on kinks, against closed forms and against a search without derivatives."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsmooth as ts
from examples.unrolled_filter import unrolled_log_likelihood
from scripts.benchmarks import networks
from tests.support import close, randn, tensor, walk
from torchsmooth._minimize.multistart import MultiStart

# Each has its least value, 0, at x = 0.
VALLEYS = {
    "abs": torch.abs,
    "relu": lambda x: F.relu(x) + 2 * F.relu(-x),
    "leaky": lambda x: F.leaky_relu(x, -1.0),
    "clamp": lambda x: x.clamp(min=0) - x.clamp(max=0),
    "max": lambda x: torch.cat([x, -x, x - 1]).max(),
}


@pytest.mark.parametrize("name", VALLEYS)
@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-3), (torch.float64, 1e-7)])
def test_a_minimum_on_a_kink(name, dtype, error):
    y = torch.tensor([-3.0], dtype=dtype, requires_grad=True)
    mean = torch.tensor([0.5], dtype=dtype, requires_grad=True)
    result = ts.smooth(walk(observation=VALLEYS[name]), y, prior=(mean, 1.0))
    close(result.mean, 0.0, error, dtype)
    close(result.cost, 4.625, error, dtype)
    of_mean = torch.autograd.grad(result.mean, [y, mean], retain_graph=True)
    close(torch.cat(of_mean), [0.0, 0.0], 10 * error, dtype)  # the kink holds it
    close(torch.cat(torch.autograd.grad(result.cost, [y, mean])), [-3.0, 0.5], 10 * error, dtype)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_kink_in_some_rows_in_any_unit(unit, path):
    """x[1] is held at 0, which leaves two scalar problems."""
    model = walk(observation=torch.abs, prior_mean=[unit])
    model.process_noise = model.observation_noise = model.prior_cov = unit**2
    y = unit * tensor([[2.0, -9.0, 3.0], [1.0, 2.0, 3.0]])[..., None]
    result = ts.smooth(model, y, init=unit, **path)
    close(result.mean[0] / unit, [1.0, 0.0, 1.5], 1e-6)
    close(result.mean[1] / unit, tensor([17.0, 25.0, 32.0]) / 13)


@pytest.mark.parametrize("method", ["auto", "newton-ls", "gauss-newton-lm"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("function", "prior_mean", "least"),
    [
        (torch.relu, 0.0, 1.5),
        (torch.abs, 0.0, 1.5),
        (lambda x: torch.where(x < 0, -x, 0), 0.0, -1.5),
        (lambda x: F.relu(x - 2), 2.0, 3.5),
    ],
)
def test_a_start_exactly_on_a_kink(function, prior_mean, least, dtype, method, path):
    model, y = walk(observation=function, prior_mean=[prior_mean]), torch.tensor([3.0], dtype=dtype)
    result = ts.smooth(model, y, method=method, **path)
    close(result.mean, least, 1e-3, dtype)
    close(result.cost, 2.25, 1e-5, dtype)


@pytest.mark.parametrize("method", ["auto", "newton-ls"])
@pytest.mark.parametrize("function", [torch.relu, lambda x: torch.where(x > 0, x, 0)])
def test_a_start_on_a_kink_that_is_the_minimum(function, method, path):
    close(ts.smooth(walk(observation=function), [-3.0], method=method, **path).cost, 4.5, 1e-6)


def test_a_step_that_lands_exactly_on_a_kink(path):
    close(ts.smooth(walk(observation=torch.relu), [3.0], init=-1.0, **path).mean, 1.5)


@pytest.mark.parametrize("width", [8, 64])
def test_a_decoder_without_biases_moves_off_zero(width):
    decoder = nn.Sequential(nn.Linear(3, width, False), nn.ReLU(), nn.Linear(width, 6, False))
    model = ts.StateSpaceModel(lambda x: 0.9 * x, decoder, 0.1, 0.01, torch.zeros(3), 1.0)
    truth, y = model.requires_grad_(False).simulate(5, 16)
    found, best = (ts.smooth(model, y, init=x, compile=False).cost for x in ("auto", truth))
    assert (found < y.square().sum((1, 2)) / 0.02 - 1).all() and (found - best).median() < 0.01


def test_second_derivatives_know_of_the_kink():
    def least(y):
        return ts.smooth(walk(observation=torch.abs, prior_mean=[1.0]), y, init=1.0).cost

    hessian = torch.autograd.functional.hessian(least, tensor([2.0, -9.0, 3.0]))
    close(hessian, torch.diag(tensor([2 / 3, 1.0, 1 / 2])), 1e-5)


def test_a_ridge_is_no_minimum():
    """In a network's first iteration the rounded cost is level there."""
    weights = torch.ones(300, 1, dtype=torch.float64)
    model = walk(observation=lambda x: (weights @ x).abs().mean() + 0 * x[0].sin())
    y = tensor([[3.0], [torch.nan], [torch.nan]])
    close(ts.smooth(model, y, init=tensor([[1e-9], [1.0], [0.0]])).mean.abs(), [1.5] * 3, 1e-5)


def test_what_cannot_be_rounded_is_not_called_converged():
    model = walk(observation=lambda x: torch.cat([x, -x]).sort().values[1], prior_mean=[0.5])
    with pytest.raises(ts.SmoothingError, match=r"STALLED.*kink"):
        ts.smooth(model, [-3.0], on_failure="raise")


@pytest.mark.parametrize("activation", [nn.ReLU, nn.LeakyReLU, nn.Hardtanh])
def test_a_networks_series_end_where_nothing_is_left_to_gain(activation):
    model = networks.make_model(4, 48, seed=3, activation=activation)
    y = networks.make_data(4, 48, 3, series=10, steps=30, activation=activation)
    result = ts.smooth(model, y, compile=False)
    model.double().requires_grad_(False)

    def total(x):
        jumps = (x[:, 1:] - model.dynamics(x[:, :-1])).square().sum((1, 2)) / 0.1
        return (
            jumps + x[:, 0].square().sum(1) + (model.observation(x) - y).square().sum((1, 2))
        ) / 2

    x = result.mean.detach().double().requires_grad_()
    close(result.cost, total(x), 1e-5, torch.float32)
    least, optimiser = total(x).detach(), torch.optim.Adam([x], 3e-4)
    for _ in range(400):
        optimiser.zero_grad()
        (now := total(x)).sum().backward()
        least = torch.minimum(least, now.detach())
        optimiser.step()
        optimiser.param_groups[0]["lr"] *= 0.99
    assert (result.cost - least).max() < 0.02


def test_the_gradient_through_a_relu_network():
    model = networks.make_model(2, 96, seed=0, outputs=3, activation=nn.ReLU).double()
    y, direction = 2 * randn(12, 3), randn(12, 3, seed=1)
    start = ts.smooth(model, y).mean.detach()

    def output(shift):
        return ts.smooth(model, y + shift * direction, init=start, tolerance=0).mean.sin().sum()

    shift = tensor(0.0, grad=True)
    slope = torch.autograd.grad(output(shift), shift)[0]
    close(slope, (output(1e-4) - output(-1e-4)) / 2e-4, 1e-3)


def test_a_last_step_onto_a_ridge_leaves_the_gradient_finite(monkeypatch):
    model, y = walk(observation=torch.abs), tensor([3.0], grad=True)
    finish = MultiStart.finish

    def onto_the_ridge(self):
        minimum = finish(self)
        point = minimum.point._replace(x=minimum.point.x * 1e-3)
        return minimum._replace(point=point, kink_settings=tensor([[0.1, 1.0]]))

    monkeypatch.setattr(MultiStart, "finish", onto_the_ridge)
    slope = torch.autograd.grad(ts.smooth(model, y, init=1.0).mean, y)[0]
    share = 1.5e-3 / (1.5e-3**2 + 0.05**2) ** 0.5  # the slope of the rounded abs
    close(slope, share / (1 + share**2))


@pytest.mark.slow
def test_a_relu_network_trains():
    model = networks.make_model(4, 48, seed=3, activation=nn.ReLU)
    y = networks.make_data(4, 48, 3, series=4, steps=25, activation=nn.ReLU)
    before = unrolled_log_likelihood(model, y).mean()
    optimiser = torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(20):
        optimiser.zero_grad()
        ts.smooth(
            model, y, compile=False, on_failure="ignore"
        ).log_likelihood.sum().neg().backward()
        optimiser.step()
    assert unrolled_log_likelihood(model, y).mean() > before + 300
