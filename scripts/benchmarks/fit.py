"""Maximum likelihood with standard errors, beside statsmodels on the same linear models."""

import functools
import math

import numpy as np
import scipy.optimize
import torch
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import torchsmooth as ts

from .report import duration, number, table
from .timing import Bench

PEERS = ("statsmodels",)
SEED = 42


class Trend:
    """A local linear trend with a flat prior. The values are R, and the two variances of Q."""

    name, truth, first = "trend", (1.0, 0.3, 0.01), (2.0, 2.0, 2.0)

    @staticmethod
    def ours(values, prior_cov=math.inf):
        noises = ts.LearnableCovariance(list(values[1:])), ts.LearnableCovariance(values[0])
        matrix = torch.tensor([[1.0, 1.0], [0.0, 1.0]], dtype=torch.float64)
        model = ts.StateSpaceModel(
            lambda x: matrix @ x, lambda x: x[:1], *noises, [0, 0], prior_cov
        )
        return model, None

    @classmethod
    def simulator(cls):
        return cls.ours(cls.truth, 1.0)[0]

    @staticmethod
    def theirs(series):
        return UnobservedComponents(series, "lltrend", use_exact_diffuse=True)


class Arma:
    """ARMA(2, 1), observed exactly, with a stationary prior. The last value is the variance."""

    name, truth, first = "ARMA(2, 1)", (0.9, -0.4, 0.5, 1.0), (0.1, 0.1, 0.1, 2.0)

    @staticmethod
    def ours(values):
        weights = torch.tensor(values[:3], dtype=torch.float64, requires_grad=True)
        variance = ts.LearnableCovariance(values[3])

        def noise():
            response = torch.stack([torch.ones_like(weights[2]), weights[2]])
            return variance() * response.outer(response)

        def dynamics(x):
            return torch.stack([weights[0] * x[0] + x[1], weights[1] * x[0]])

        model = ts.StateSpaceModel(dynamics, lambda x: x[:1], noise, 0, [0, 0], "stationary")
        return model, [weights, *variance.parameters()]

    @classmethod
    def simulator(cls):
        return cls.ours(cls.truth)[0]

    @staticmethod
    def theirs(series):
        return SARIMAX(series, order=(2, 0, 1))


def with_torchsmooth(kind, y) -> float:
    model, parameters = kind.ours(kind.first)
    return ts.fit(model, y, parameters=parameters).log_likelihood


def with_statsmodels(kind, y) -> float:
    """Its own `fit` takes one series. For many, the same optimiser gets the sum, and no errors."""
    models = [kind.theirs(series) for series in y[..., 0].cpu().numpy()]
    if len(models) == 1:
        return models[0].fit(kind.first, disp=False, cov_type="approx", low_memory=True).llf

    def loss(free):
        values = models[0].transform_params(free)
        return -sum(model.loglike(values) for model in models) / y.numel()

    first = models[0].untransform_params(np.array(kind.first))
    return -scipy.optimize.minimize(loss, first, method="L-BFGS-B").fun * y.numel()


def run(bench: Bench) -> str:
    rows = []
    for count, steps in ((1, bench.size(10_000, 200)), (bench.size(1000, 4), 50)):
        for kind in (Trend, Arma):
            generator = torch.Generator().manual_seed(SEED)
            y = kind.simulator().simulate(steps, count, generator=generator)[1]
            calls = {f: functools.partial(f, kind, y) for f in (with_torchsmooth, with_statsmodels)}
            ours, theirs = bench.race(calls).values()
            rows.append([kind.name, f"{count:,} x {steps:,}", duration(ours.first)])
            rows[-1] += [
                duration(ours.warm),
                duration(theirs.warm),
                number(ours.warm / theirs.warm),
            ]
            rows[-1] += [f"{ours.output - theirs.output:.1e}"]
    header = ["model", "series x rows", "first fit", "warm", "statsmodels", "ratio", "higher by"]
    return table(header, rows, labels=2)
