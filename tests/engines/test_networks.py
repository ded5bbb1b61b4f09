"""Whole solves of neural models on the tensor path, against dense autograd."""

import pytest
import torch
from torch import nn

import torchsmooth as ts
from scripts.benchmarks import networks
from tests.support import INF, NAN, close, derivatives, randn, seeded
from torchsmooth._api.surroundings import enter
from torchsmooth._engines import evaluator, layerwise
from torchsmooth._engines.route import choose_route
from torchsmooth._layerwise import elementwise


def neural(**changes):
    eye = torch.eye(3, dtype=torch.float64)
    model = networks.make_model(3, 48, seed=0, outputs=2).double()
    parts = {"process_noise": 0.1 * eye, "observation_noise": eye[:2, :2] / 2 + 0.1, **changes}
    for name, part in {"prior_cov": eye, **parts}.items():
        setattr(model, name, part)
    return model


def measurements():
    y = randn(3, 6, 2)
    y[0, 1], y[1, 3, 0] = NAN, NAN
    return y


def outputs(model, y, **options):
    result = ts.smooth(model, y, compile=False, tolerance=0, lengths=[6, 6, 4], **options)
    loss = result.log_likelihood.sum() + result.mean.sin().sum() + result.std.sum()
    return result.mean, result.cov, *torch.autograd.grad(loss, list(model.parameters()))


@pytest.mark.parametrize("solver", ["sequential", "parallel"])
def test_the_minimum_and_its_covariance(solver):
    model, y = neural(), measurements()
    result = ts.smooth(model, y, compile=False, solver=solver)
    for i in range(3):
        gradient, hessian = derivatives(model, y[i], result.mean[i])
        assert gradient.abs().max() < 1e-7
        close(result.std[i].flatten(), hessian.inverse().diagonal().sqrt(), 1e-7)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"observation_noise": ts.StudentT(3.0, 0.5)},
        {"observation_noise": ts.Likelihood(lambda z: torch.distributions.Gumbel(z, 1.0))},
        {"process_noise": [0.1, 0.0, 0.2], "observation_noise": ts.Huber(1.0, 0.5)},
    ],
    ids=["correlated", "student", "likelihood", "constrained"],
)
def test_layers_give_what_torch_func_gives(changes, monkeypatch):
    model, y = neural(**changes), measurements()
    with monkeypatch.context() as patch:
        patch.setattr(layerwise, "_CPU_ENTRIES", 1)
        patch.setattr(evaluator, "_FEWEST_ROWS", 5)
        patch.setattr("torchsmooth._cost.derivatives.pull_basis", None)  # so it cannot fall back
        fast = outputs(model, y)
    monkeypatch.setattr(layerwise.Recordings, "network", lambda *_: None)
    for actual, expected in zip(fast, outputs(model, y), strict=True):
        close(actual, expected, 1e-7)


def test_a_wrong_rule_costs_only_time(monkeypatch):
    model, y = neural(), measurements()
    right = outputs(model, y)
    monkeypatch.setattr(layerwise, "_checked", {})
    monkeypatch.setitem(elementwise._FORMULAS, torch.ops.aten.tanh.default, elementwise._sigmoid)
    for actual, expected in zip(outputs(model, y), right, strict=True):
        close(actual, expected, 1e-7)


@pytest.mark.parametrize("changes", [{}, {"process_noise": [0.1, 0.0, 0.0], "prior_cov": 0.0}])
def test_the_start_is_the_extended_filter(changes):
    model, y = neural(**changes), measurements()
    with enter(model, y, None, [6, 6, 4]) as call, torch.no_grad():
        start = choose_route(call.problem, "auto", False).engine.filter(rough=True)[0]
    close(start, ts.kalman_filter(model, y, lengths=[6, 6, 4]).mean, 1e-7)


def test_an_untrained_network_converges_in_few_iterations_whatever_its_neighbours():
    model, y = networks.make_model(8, 64, seed=5), networks.make_data(8, 64, 5, 8, 50)
    y[7, 20] = INF
    result = ts.smooth(model, y, on_failure="ignore")
    assert result.converged[:7].all() and result.iterations[:7].float().mean() < 12
    assert result.history.damping.any()
    close(ts.smooth(model, y[2:4], solver="sequential").cost, result.cost[2:4].detach(), 1e-5)


def test_shifts_have_no_units(path):
    model = networks.make_model(3, 16, seed=1, outputs=4).double()
    y, units = 3 * randn(4, 30, 4), torch.tensor([1e-4, 1.0, 1e3], dtype=torch.float64)
    scaled = ts.StateSpaceModel(
        lambda x: model.dynamics(x / units) * units,
        lambda x: model.observation(x / units),
        0.1 * units**2,
        1.0,
        0 * units,
        units**2,
    )
    plain, other = ts.smooth(model, y, compile=False), ts.smooth(scaled, y, **path)
    assert plain.history.damping.any()
    close(other.history.damping, plain.history.damping)
    close(other.mean / units, plain.mean, 1e-6)


def test_an_image_needs_no_matrix_of_its_pixels():
    pixels = 200_000  # which would take 160 GB
    decoder = nn.Linear(2, pixels, dtype=torch.float64)
    noise = ts.LearnableCovariance(torch.ones(pixels, dtype=torch.float64))
    model = ts.StateSpaceModel(lambda x: x, decoder, 1.0, noise, [0.0, 0.0], 1.0)
    y = model.simulate(1, generator=seeded())[1]
    precision = torch.eye(2) + decoder.weight.T @ decoder.weight
    expected = torch.linalg.solve(precision, decoder.weight.T @ (y[0] - decoder.bias))
    close(ts.smooth(model, y).mean[0], expected)
