"""Means and standard deviations of one long series with a large state and singular noise."""

import functools

import numpy as np
import torch
from statsmodels.datasets import co2
from statsmodels.tsa.statespace import kalman_smoother

import torchsmooth as ts

from .report import duration, number, table
from .timing import Bench

PEERS = ("statsmodels",)
SEASONS = 52
VARIANCES = 2e-2, 1e-6, 1e-4  # of the noise of the level, the slope and the newest season
OBSERVATION_VARIANCE, PRIOR_VARIANCE = 0.1, 100.0


def dynamics(x):
    """The state is the level, the slope, and the effects of all seasons but one, newest first."""
    return torch.cat([x[:1] + x[1:2], x[1:2], -x[2:].sum(0, keepdim=True), x[2:-1]])


def observation(x):
    return x[:1] + x[2:3]


def problem(seasons: int, steps: int | None = None):
    """The model, and the weekly CO2 at Mauna Loa (T, 1), with NaN in the weeks without a value."""
    y = torch.tensor(co2.load().data.to_numpy()[:steps])
    noise, prior = y.new_zeros(2, seasons + 1)
    noise[:3], prior[0] = y.new_tensor(VARIANCES), y[0, 0]
    parts = noise, OBSERVATION_VARIANCE, prior, PRIOR_VARIANCE
    return ts.StateSpaceModel(dynamics, observation, *parts), y


def with_torchsmooth(model, y):
    result = ts.smooth(model, y)
    return result.mean, result.std


def with_statsmodels(F, H, m0, y, univariate: bool):
    size, sources = len(F), len(VARIANCES)
    wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    smoother = kalman_smoother.KalmanSmoother(
        1,
        size,
        sources,
        smoother_output=wanted,
        design=H,
        obs_cov=[[OBSERVATION_VARIANCE]],
        transition=F,
        selection=np.eye(size, sources),
        state_cov=np.diag(VARIANCES),
    )
    smoother.filter_univariate = univariate
    smoother.bind(y)
    smoother.initialize_known(m0, PRIOR_VARIANCE * np.eye(size))
    smoother._filter()  # the public `smooth` would also copy every array into its results
    raw = smoother._smooth()
    return np.array(raw.smoothed_state).T, np.sqrt(np.diagonal(raw.smoothed_state_cov))


def run(bench: Bench) -> str:
    model, y = problem(bench.size(SEASONS, 13), 60 if bench.quick else None)
    eye = torch.eye(size := len(model.prior_mean), dtype=y.dtype)
    arrays = [x.numpy() for x in (dynamics(eye), observation(eye), model.prior_mean, y)]
    timings = bench.race(
        {
            "torchsmooth": functools.partial(with_torchsmooth, *bench.place(model, y)),
            "statsmodels": functools.partial(with_statsmodels, *arrays, False),
            "statsmodels, univariate": functools.partial(with_statsmodels, *arrays, True),
        }
    )

    fastest = min(timing.warm for name, timing in timings.items() if name != "torchsmooth")
    reference, rows = timings["statsmodels"].output, []
    for name, (first, warm, output) in timings.items():
        found = [x.numpy(force=True) if torch.is_tensor(x) else x for x in output]
        gaps = (f"{abs(a - b).max():.0e}" for a, b in zip(found, reference, strict=True))
        rows.append([name, duration(first), duration(warm), number(warm / fastest), *gaps])
    header = ["", "first call", "warm", "/ fastest peer", "mean gap", "std gap"]
    return (
        f"Weekly CO2 at Mauna Loa: {len(y):,} rows, of which {int(y.isnan().sum())} are missing. "
        f"A local linear trend and {size - 1} dummy seasons make d = {size}, with process noise of "
        f"rank {len(VARIANCES)}. A gap is the largest difference from statsmodels."
        f"\n\n{table(header, rows)}"
    )
