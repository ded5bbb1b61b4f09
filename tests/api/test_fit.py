import math
import pickle

import pytest
import torch
from torch import nn

import torchsmooth as ts
from tests.support import INF, close, curved, curved_data, randn, seeded, tensor, walk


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


def level(**changes):
    noises = {name: ts.LearnableCovariance(1.0) for name in ("process_noise", "observation_noise")}
    return walk(**{**noises, "prior_cov": INF, **changes})


LEVEL_Y = walk(process_noise=0.3).simulate(150, generator=seeded(3))[1]


@pytest.mark.parametrize("first", [0.0, 1.0])
@pytest.mark.parametrize("unit", [1e-10, 1.0, 1e10])
def test_a_drift_in_any_unit(unit, first):
    """With exact observations its estimate is the mean of the increments."""
    drift, steps = tensor(first / unit, grad=True), LEVEL_Y.diff(dim=0) + 2
    model = level(dynamics=lambda x: x + unit * drift, observation_noise=0)
    y = torch.cat([torch.zeros(1, 1), steps]).cumsum(0)
    report = ts.fit(model, y, parameters=[drift, *model.parameters()])
    variance, count = steps.var(correction=0), len(steps)
    assert report.converged
    close(unit * drift, steps.mean(), 1e-6)
    close(unit * report.std_error(drift), (variance / count).sqrt(), 1e-5)
    close(report.std_error(model.process_noise), variance * (2 / count) ** 0.5, 1e-5)


@pytest.mark.parametrize("unit", [1e-10, 1e10])
@pytest.mark.parametrize("plain", [False, True])
def test_variances_that_start_twenty_orders_off(unit, plain):
    parts = {x: nn.Parameter(tensor(1.0)) for x in ("process_noise", "observation_noise") if plain}
    expected, report = ts.fit(level(), LEVEL_Y), ts.fit(level(**parts), unit * LEVEL_Y)
    assert report.converged
    shift = (len(LEVEL_Y) - 1) * math.log(unit)
    assert report.log_likelihood + shift == pytest.approx(expected.log_likelihood, abs=1e-7)


@pytest.mark.parametrize("name", ["process_noise", "observation_noise"])
def test_one_variance_that_starts_where_it_has_no_effect(name):
    report = ts.fit(level(**{name: ts.LearnableCovariance(1e-25)}), LEVEL_Y)
    assert report.log_likelihood == pytest.approx(ts.fit(level(), LEVEL_Y).log_likelihood, abs=1e-7)


class Written(nn.Module):
    def __init__(self, formula):
        super().__init__()
        self.formula, self.number = formula, nn.Parameter(tensor(0.5))

    def forward(self):
        return self.formula(self.number)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ts.LearnableCovariance(1.0),
        lambda: nn.Parameter(tensor(1.0)),
        lambda: Written(torch.exp),
        lambda: Written(torch.square),
    ],
)
def test_a_variance_that_goes_to_zero(make):
    y = tensor([1.0, -1.0] * 20) + 0.1 * randn(40)
    model = level(process_noise=make())
    report = ts.fit(model, y)
    assert report.converged and "goes to zero: process_noise" in report.message
    close(model.observation_noise(), y.var(), 1e-5)
    close(report.std_error(model.observation_noise), y.var() * (2 / 39) ** 0.5, 1e-4)
    assert "at a limit" in str(report)


def test_an_observation_variance_that_goes_to_zero():
    y = randn(60).cumsum(0).cumsum(0)
    model = level(observation=lambda x: x[0] + x[1], prior_mean=[0, 0], prior_cov=1.0)
    assert "goes to zero: observation_noise" in ts.fit(model, y).message


def test_parameters_that_cannot_be_told_apart():
    a, b, unused = (tensor(x, grad=True) for x in (0.5, 0.2, 1.0))
    model = walk(dynamics=lambda x: x + a + b)
    report = ts.fit(model, LEVEL_Y, parameters={"a": a, "b": b, "unused": unused})
    assert "cannot determine these, or tell them apart: a, b, unused" in report.message
    assert report.std_error(a) == report.std_error(unused) == INF and unused == 1
    assert 0.05 < report.std_error(lambda: a + b) < 0.1


def regression(design, y):
    """The fitted coefficients and the report, for a variance of 1."""
    slopes = torch.zeros(design.shape[1], dtype=torch.float64, requires_grad=True)
    model = ts.StateSpaceModel(lambda x: 0 * x, lambda x, u: x + u @ slopes, 0.5, 0.5, [0], 0.5)
    return slopes, ts.fit(model, y, design, parameters=slopes)


@pytest.mark.parametrize(("origin", "degree"), [(2000, 1), (2000, 2), (1e7, 1)])
def test_covariates_that_are_not_centred(origin, degree):
    time = torch.linspace(0, 3, 100).double()
    y, centred = randn(100) + time.square(), torch.linalg.vander(time, N=degree + 1)
    slopes, report = regression(torch.linalg.vander(origin + time, N=degree + 1), y)
    assert report.converged
    close(slopes[-1], (centred.pinverse() @ y)[-1], 1e-5)
    close(report.std_error(slopes)[-1], (centred.T @ centred).inverse()[-1, -1].sqrt(), 1e-4)


def test_a_ridge_beside_a_covariate_that_is_not_centred():
    time, group = torch.linspace(0, 3, 100).double(), torch.arange(100.0).double() % 2
    y, centred = randn(100) + time, torch.stack([group, 1 - group, time], 1)
    slopes, report = regression(torch.stack([time**0, group, 1 - group, 2000 + time], 1), y)
    assert report.converged and (report.std_error(slopes)[:3] == INF).all()
    assert slopes.abs().max() < 1e4  # nothing has drifted along the ridge
    close(slopes[-1], (centred.pinverse() @ y)[-1], 1e-5)
    close(report.std_error(slopes)[-1], (centred.T @ centred).inverse()[-1, -1].sqrt(), 1e-4)


def test_many_entries_of_one_tensor_in_their_own_units():
    design, y, units = randn(200, 70), 3 * randn(200, seed=1), torch.logspace(-8, 8, 70).double()
    slopes, report = regression(design * units, y)
    assert report.converged
    close(slopes * units, design.pinverse() @ y, 1e-3)


@pytest.mark.parametrize("first", [(0.3, 1e-20, 1.0), (0.99, 1e-12, 1.0), (0.3, 1e-8, 1e4)])
def test_a_root_near_one_does_not_make_up_for_a_tiny_variance(first):
    def model_at(decay, *variances):
        noises = map(ts.LearnableCovariance, variances)
        return ts.StateSpaceModel(lambda x: decay * x, lambda x: x, *noises, [0], "stationary")

    def fitted(decay, *variances):
        model = model_at(decay := tensor(decay, grad=True), *variances)
        return ts.fit(model, y, parameters=[decay, *model.parameters()]).log_likelihood

    y = model_at(0.8, 1.0, 0.5).simulate(150, generator=seeded())[1].detach() + 0.5
    assert fitted(*first) == pytest.approx(fitted(0.8, 1.0, 0.5), abs=1e-6)


def test_a_saddle_is_left():
    gain = tensor(0.0, grad=True)
    model = walk(dynamics=lambda x: 0 * x, observation=lambda x: gain * x)
    assert ts.fit(model, [3.0, -3.0], parameters=gain).converged
    close(gain.square(), 8.0, 1e-5)


def test_steps_that_run_out():
    with pytest.warns(ts.ConvergenceWarning, match="the steps ran out"):
        report = ts.fit(level(), LEVEL_Y, steps=1)
    assert not report.converged and report.steps == 1
    with pytest.warns(ts.ConvergenceWarning, match="no maximum"):
        report.std_error(lambda: report._estimates.parameters.tensors[0].exp())
    with pytest.raises(ts.SmoothingError, match="the steps ran out"):
        ts.fit(level(), LEVEL_Y, steps=1, on_failure="raise")
    assert not ts.fit(level(), LEVEL_Y, steps=0, on_failure="ignore").converged


def test_solves_that_fail_are_not_trusted():
    model = curved(observation_noise=ts.LearnableCovariance(1.0))
    with pytest.warns(ts.ConvergenceWarning, match="no trajectory's solve converged"):
        assert not ts.fit(model, curved_data(), max_iterations=0, steps=2).converged
    far = walk(observation_noise=ts.LearnableCovariance(1e-30), prior_mean=[1e9])
    with pytest.raises(ts.SmoothingError, match="PRECISION"):
        ts.fit(far, 1e9 + LEVEL_Y)


@pytest.mark.parametrize("seed", range(12))
def test_cauchy_noise_leads_up_no_pole(seed):
    truth = walk(process_noise=0.1, observation_noise=ts.StudentT(1.0, 1.0))
    y = truth.simulate(300, generator=seeded(seed))[1]
    noise = ts.StudentT(nn.Parameter(tensor(2.0)), 1.0)
    model = walk(process_noise=ts.LearnableCovariance(1.0), observation_noise=noise)
    assert ts.fit(model, y).converged
    assert 0.6 < noise.scale < 1.5 and 0.025 < model.process_noise() < 0.25
    assert ts.smooth(model, y).std.max() < 5


def test_a_law_of_ones_own_is_turned_away_from_a_pole():
    y = walk(observation_noise=ts.StudentT(1.0, 1.0)).simulate(100, 10, generator=seeded(4))[1]
    scale = tensor(math.log(0.3), grad=True)
    noise = ts.Likelihood(lambda z: torch.distributions.Cauchy(z, scale.exp()))
    model = walk(process_noise=ts.LearnableCovariance(3.0), observation_noise=noise)
    report = ts.fit(model, y, parameters=[scale, *model.parameters()])
    assert "a pole nearby" in report.message and 0.7 < scale.exp() < 1.5
    assert ts.smooth(model, y).std.max() < 5


@pytest.mark.parametrize("variance", [0.01, 5.0])
@pytest.mark.parametrize(("kind", "shape"), [(ts.StudentT, 4.0), (ts.Huber, 1.345)])
def test_heavy_tails_leave_little_bias(kind, shape, variance):
    truth = walk(process_noise=variance, observation_noise=kind(1.0, shape))
    model = level(observation_noise=kind(nn.Parameter(tensor(2.0)), shape))
    ts.fit(model, truth.simulate(300, 20, generator=seeded(2))[1])
    close(model.process_noise() / variance, 1.0, 0.125)
    close(model.observation_noise.scale, 1.0, 0.125)


def test_each_series_has_constants_of_its_own():
    """There are too many for a Hessian, and they differ in their units."""
    y, time = randn(50, 12, 1), torch.arange(12.0).double()
    constants, units = torch.zeros(50, 1, 2).double().requires_grad_(), tensor([1e-6, 1e6])
    model = ts.StateSpaceModel(
        lambda x: x + tensor([0.0, 1.0]), lambda x, u: (u * units) @ x, 0, 1.0, [1, 0], 0
    )
    report = ts.fit(model, y, constants, parameters=constants)
    design = torch.stack([torch.ones_like(time), time], 1)
    assert report.converged and "inputs, of shape (50, 1, 2)" in str(report)
    close((constants * units).mT, design.pinverse() @ y, 1e-4)
    errors = (design.T @ design).inverse().diagonal().sqrt()
    close(report.std_error(constants) * units, errors.expand(50, 1, 2), 1e-5)


def test_a_network_gets_no_hessian():
    with torch.random.fork_rng():
        network = nn.Sequential(nn.Linear(2, 48), nn.Tanh(), nn.Linear(48, 48), nn.Linear(48, 2))
    solves = []
    options = {"steps": 5, "on_failure": "ignore", "callback": lambda r: solves.append(r.last)}
    report = ts.fit(curved(dynamics=network), curved_data(20).float(), compile=False, **options)
    assert "of shape (48, 48)" in str(report) and sum(solves) < 100
    assert report.history[-1] > report.history[0] + 1


def test_a_report_keeps_to_its_own_fit():
    model = level()
    report = ts.fit(model, LEVEL_Y)
    error = report.std_error(model.process_noise)
    ts.fit(model, 5 * LEVEL_Y)
    now = model.process_noise()
    assert report.std_error(model.process_noise) == error and model.process_noise() == now
    assert f"{error:.4g}" in str(report) and "process_noise.variance" in str(report)
    twin = pickle.loads(pickle.dumps(report))
    assert twin == report and str(twin) == str(report)
    with pytest.raises(RuntimeError, match="is a copy"):
        twin.std_error(model.process_noise)
    with pytest.raises(ValueError, match="what: expected a fitted tensor"):
        report.std_error(model.prior_mean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": [tensor(1.0)]}, "parameters: expected leaf tensors"),
        ({"parameters": [2 * tensor(1.0, grad=True)]}, "is computed from other tensors"),
        ({"parameters": [1.0]}, "parameters: expected real floating-point tensors"),
        ({"parameters": []}, "parameters: expected a parameter"),
        ({"method": "eks"}, "method: expected a MAP method"),
        ({"step": 3}, "options: expected some of"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.fit(level(), LEVEL_Y, **options)
