"""`fit`, its errors and its forecasts, beside statsmodels and TMB, and in simulations."""

import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.structural import UnobservedComponents

import torchsmooth as ts
from scripts.benchmarks.fit import Arma
from tests.support import INF, NAN, close, seeded, tensor, walk


def test_the_nile_with_a_flat_prior():
    y = nile.load_pandas().data.volume
    Q, R = ts.LearnableCovariance(1.0), ts.LearnableCovariance(1.0)
    report = ts.fit(walk(process_noise=Q, observation_noise=R, prior_cov=INF), y)
    peer = UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    best = peer.fit(disp=False, method="nm", xtol=1e-9, ftol=1e-14, maxiter=2000, cov_type="approx")
    assert report.converged and report.log_likelihood == pytest.approx(best.llf, abs=1e-8)
    close(torch.stack([R(), Q()]), best.params.to_numpy(), 1e-5)
    close(report.std_error(lambda: torch.stack([R(), Q()])), best.bse.to_numpy(), 1e-4)


def test_arma(path):
    y = Arma.simulator().simulate(300, generator=seeded())[1]
    y[40], y[-12:] = NAN, NAN
    model, parameters = Arma.ours(Arma.first)
    report = ts.fit(model, y, parameters=parameters, **path)
    values = [*parameters[0].tolist(), model.process_noise()[0, 0].item()]
    peer = Arma.theirs(y[:-12, 0].numpy())
    peer.ssm.tolerance = 0  # or its filter stops updating the covariances
    same = peer.smooth(values, cov_type="approx")
    assert report.log_likelihood == pytest.approx(same.llf, abs=1e-8)
    assert report.log_likelihood >= peer.fit(disp=False).llf - 1e-9
    close(report.std_error(parameters[0]), same.bse[:3], 1e-4)

    filtered = ts.kalman_filter(model, y)
    close(filtered.innovation[:-12, 0].nan_to_num(), np.nan_to_num(same.resid))
    close(filtered.log_likelihood, same.llf)
    interval = torch.cat(ts.smooth(model, y, **path).predict().interval(), 1)
    close(interval[-12:], same.get_forecast(12).conf_int())


def test_tmbs_theta_logistic_population(data):
    logs = tensor([0.0, 0.0, 6.0, 0.0, 0.0], grad=True)  # of r0, theta, K, Q and R
    model = walk(
        dynamics=lambda x: x + logs[0].exp() * (1 - (x.exp() / logs[2].exp()) ** logs[1].exp()),
        process_noise=lambda: logs[3].exp(),
        observation_noise=lambda: logs[4].exp(),
        prior_cov=INF,
    )
    report = ts.fit(model, pd.read_csv(data / "thetalog" / "y.csv"), parameters=logs)
    assert report.log_likelihood == pytest.approx(-3.890132, abs=1e-6)
    estimates = [-2.603294, 0.762569, 6.725007, -4.749601, -3.188924]
    assert logs.tolist() == pytest.approx(estimates, abs=1e-4)
    errors = [0.221391, 0.449590, 0.053299, 0.353879, 0.134016]
    assert report.std_error(logs).tolist() == pytest.approx(errors, rel=1e-3)


@pytest.mark.slow
def test_the_silverbox_in_si_units_and_in_scaled_ones(data):
    """A Duffing oscillator, whose constants then lie between 40 and a million."""
    table = pd.read_csv(data / "silverbox" / "SNLS80mV.csv")[42_000:43_000]
    found = []
    for second in (1.0, 610.35):
        first = tensor([1.5e5 / second**2, 30 / second, 1e5 / second**2, 1.5e5 / second**2])
        constants = first.requires_grad_()

        def drift(x, u, c=constants):
            return torch.stack([x[1], -c[0] * x[0] - c[1] * x[1] - c[2] * x[0] ** 3 + c[3] * u[0]])

        noises = ts.LearnableCovariance([1e-6, 1 / second**2]), ts.LearnableCovariance(1e-6)
        dynamics = ts.discretize(drift, second / 610.35)
        model = ts.StateSpaceModel(dynamics, lambda x: x[:1], *noises, [0, 0], [1, 1e5 / second**2])
        found.append(ts.fit(model, table.V2, table.V1, parameters=[constants, *model.parameters()]))
    assert found[0].log_likelihood == pytest.approx(found[1].log_likelihood, abs=1e-5)


@pytest.mark.slow
def test_intervals_cover():
    """Of 95% intervals, for a nonlinear model. The bounds are three standard deviations."""
    truth, runs, ahead = tensor([0.6, 0.8, np.log(0.2), np.log(0.1)]), 60, 4

    def model_of(p):
        noises = {"process_noise": lambda: p[2].exp(), "observation_noise": lambda: p[3].exp()}
        return walk(dynamics=lambda x: p[0] * x + p[1] * x.cos(), **noises)

    inside, foreseen = [], []
    for y in model_of(truth).simulate(60, (runs, 12), generator=seeded())[1]:
        values, seen = (0.8 * truth).requires_grad_(), y.clone()
        seen[:, -ahead:] = NAN
        report = ts.fit(model_of(values), seen, parameters=values)
        inside.append((values - truth).abs() <= 1.96 * report.std_error(values))
        with torch.no_grad():
            lower, upper = ts.smooth(model_of(values), seen).predict().interval()
        foreseen.append(((lower <= y) & (y <= upper))[:, -ahead:])
    shares = [torch.stack(x).double().mean().item() for x in (inside, foreseen)]
    print("parameters and forecasts:", shares, torch.stack(inside).double().mean(0))
    assert shares == [pytest.approx(0.95, abs=0.045), pytest.approx(0.95, abs=0.02)]
