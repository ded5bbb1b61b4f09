"""Means and covariances of many linear series, each with its own missing rows."""

import functools

import numpy as np
import torch
import torch_kf
from statsmodels.tsa.statespace import kalman_smoother

import torchsmooth as ts

from . import dynamax_peer
from .report import duration, number, table
from .scores import matrix, rmse
from .timing import Bench

PEERS = "dynamax", "jax", "statsmodels", "torch-kf"


def with_torchsmooth(model, y, **options):
    result = ts.smooth(model, y, **options)
    return result.mean, result.cov


def with_statsmodels(matrices, y, univariate: bool):
    F, H, Q, R, m0, P0 = (x.numpy(force=True) for x in matrices)
    wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
    parts = {"design": H, "obs_cov": R, "transition": F, "selection": np.eye(4), "state_cov": Q}
    means, covs = np.empty((*y.shape[:2], 4)), np.empty((*y.shape[:2], 4, 4))
    for i, series in enumerate(y.numpy(force=True)):
        smoother = kalman_smoother.KalmanSmoother(2, 4, smoother_output=wanted, **parts)
        smoother.filter_univariate = univariate
        smoother.bind(series)
        smoother.initialize_known(m0, P0)
        smoother._filter()  # the public `smooth` would also copy every array into its results
        raw = smoother._smooth()
        means[i], covs[i] = np.asarray(raw.smoothed_state).T, np.asarray(raw.smoothed_state_cov).T
    return means, covs


def with_torch_kf(matrices, y):
    *parts, m0, P0 = matrices
    kalman = torch_kf.KalmanFilter(*parts, inv_t=True)
    prior = torch_kf.GaussianState(m0[:, None].repeat(len(y), 1, 1), P0.repeat(len(y), 1, 1))
    filtered = kalman.filter(prior, y.transpose(0, 1)[..., None], return_all=True)
    smoothed = kalman.rts_smooth(filtered, inplace=True)
    return smoothed.mean[..., 0].transpose(0, 1), smoothed.covariance.transpose(0, 1)


def problem(bench: Bench, count: int, steps: int):
    """The model, the true states, y, and the matrices (F, H, Q, R, m0, P0) for the peers."""
    motion, generator = ts.models.ConstantVelocity(0.1), torch.Generator().manual_seed(0)
    prior = torch.zeros(4, dtype=torch.float64)
    model = ts.StateSpaceModel(motion, lambda x: x[:2], motion.process_noise(1.0), 0.25, prior, 1.0)
    truth, y = model.simulate(steps, (count,), generator=generator)
    y[torch.rand(count, steps, generator=generator) < 0.1] = torch.nan
    model, y, eye = bench.place(model, y, torch.eye(4, dtype=torch.float64))
    F, H = motion(eye).T.contiguous(), eye[:2]
    noises = matrix(model.process_noise, 4), matrix(model.observation_noise, 2)
    return model, truth, y, (F, H, *noises, model.prior_mean, matrix(model.prior_cov, 4))


def run(bench: Bench) -> str:
    count, steps = bench.size(1000, 8), 500
    model, truth, y, matrices = problem(bench, count, steps)
    timings = bench.race(
        {
            "torchsmooth": functools.partial(with_torchsmooth, model, y),
            dynamax_peer.label(bench.device): dynamax_peer.linear_smoother(model, *matrices[:2], y),
            "torch-kf": functools.partial(with_torch_kf, matrices, y),
            "statsmodels": functools.partial(with_statsmodels, matrices, y, False),
            "statsmodels, univariate": functools.partial(with_statsmodels, matrices, y, True),
        }
    )

    fastest = min(timing.warm for name, timing in timings.items() if name != "torchsmooth")
    reference, rows = timings["statsmodels"].output, []
    for name, (first, warm, output) in timings.items():
        found = [x.cpu() if torch.is_tensor(x) else dynamax_peer.to_torch(x) for x in output]
        gaps = (f"{abs(a.numpy() - b).max():.0e}" for a, b in zip(found, reference, strict=True))
        times = duration(first), duration(warm), number(warm / fastest)
        rows.append([name, *times, number(rmse(found[0][..., :2], truth[..., :2])), *gaps])
    header = ["", "first call", "warm", "/ fastest peer", "position RMSE", "mean gap", "cov gap"]
    return (
        f"{count:,} constant-velocity series of {steps} steps, d = 4, each missing a tenth of its "
        f"rows. A gap is the largest difference from statsmodels.\n\n{table(header, rows)}"
    )
