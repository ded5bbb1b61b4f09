"""The extended filter and smoother, and IPLS, against plain textbook loops."""

import pytest
import torch

import torchsmooth as ts
from tests.support import NAN, close, curved, curved_data, seeded, tensor, walk


def extended(function, mean, cov):
    slope = torch.autograd.functional.jacobian(function, mean)
    return slope, function(mean) - slope @ mean, 0


def cubature(function, mean, cov):
    offsets = (len(mean) ** 0.5 * torch.linalg.cholesky(cov)).T
    offsets = torch.cat([offsets, -offsets])
    values = torch.stack([function(mean + offset) for offset in offsets])
    centred = values - values.mean(0)
    slope = torch.linalg.solve(cov, offsets.T @ centred / len(offsets)).T
    return (
        slope,
        values.mean(0) - slope @ mean,
        centred.T @ centred / len(offsets) - slope @ cov @ slope.T,
    )


def kalman(model, y, linearise, around=None):
    """Filtered and smoothed (mean, cov) by row, and the log-likelihood."""
    filtered, predictions, evidence = [], [], 0
    mean, cov = model.prior_mean, model.prior_cov
    for k, row in enumerate(y):
        if k:
            slope, offset, error = linearise(
                model.dynamics, *(around[k - 1] if around else (mean, cov))
            )
            mean, cov = slope @ mean + offset, slope @ cov @ slope.T + model.process_noise + error
            predictions.append((slope, mean, cov))
        if (seen := ~row.isnan()).any():
            slope, offset, error = linearise(
                model.observation, *(around[k] if around else (mean, cov))
            )
            spread = (slope @ cov @ slope.T + model.observation_noise + error)[seen][:, seen]
            expected = (slope @ mean + offset)[seen]
            evidence += torch.distributions.MultivariateNormal(expected, spread).log_prob(row[seen])
            gain = cov @ slope[seen].T @ spread.inverse()
            mean, cov = mean + gain @ (row[seen] - expected), cov - gain @ spread @ gain.T
        filtered.append((mean, cov))
    smoothed = [filtered[-1]]
    for (mean, cov), (slope, ahead, spread) in zip(
        filtered[-2::-1], predictions[::-1], strict=True
    ):
        gain, (later, later_cov) = cov @ slope.T @ spread.inverse(), smoothed[0]
        smoothed.insert(
            0, (mean + gain @ (later - ahead), cov + gain @ (later_cov - spread) @ gain.T)
        )
    return filtered, smoothed, evidence


def check(result, rows, tolerance=1e-8):
    close(result.mean, torch.stack([mean for mean, _ in rows]), tolerance)
    close(result.cov, torch.stack([cov for _, cov in rows]), tolerance)


def test_extended_smoother(route):
    model, y = curved(), curved_data(150)
    _, smoothed, evidence = kalman(model, y, extended)
    result = ts.smooth(model, y, method="eks", **route)
    check(result, smoothed)
    close(result.log_likelihood, evidence, 1e-8)


def test_posterior_linearisation(route):
    model, y = curved(), curved_data(8)
    smoothed = None
    for _ in range(40):
        _, smoothed, evidence = kalman(model, y, cubature, smoothed)
    result = ts.smooth(model, y, method="ipls", **route)
    check(result, smoothed, 1e-5)
    close(result.log_likelihood, evidence, 1e-5)


@pytest.mark.parametrize("method", ["eks", "ipls"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_padding_and_singular_noise(path, method, dtype):
    model = curved(process_noise=[0.0, 0.2])
    y = model.simulate(12, (2,), generator=seeded())[1].to(dtype)
    both = ts.smooth(model, y, lengths=[12, 7], method=method, **path)
    alone = ts.smooth(model, y[1, :7], method=method, **path)
    close(both.mean[1, :7], alone.mean, 1e-4, dtype=dtype)
    close(both.cov[1, :7], alone.cov, 1e-4, dtype=dtype)


@pytest.mark.parametrize("steps", [6, 500], ids=["tensor", "compiled"])
def test_kalman_filter(steps):
    observe = curved().observation
    model, y = curved(observation=lambda x: observe(x) + steps), curved_data(steps) + steps
    check(ts.kalman_filter(model, y), kalman(model, y, extended)[0])


def test_kalman_filter_with_padding_and_a_bad_item():
    y = tensor([[1, 2, NAN], [1, torch.inf, 3]])[..., None]
    with pytest.warns(ts.ConvergenceWarning, match="item 1"):
        mean, cov = ts.kalman_filter(walk(), y, lengths=[2, 3])
    close(mean, [[0.5, 1.4, 0], [0.5, 0, 0]])
    close(cov, [[0.5, 0.6, 1], [0.5, 1, 1]])


@pytest.mark.parametrize(
    "output",
    [
        lambda y: ts.smooth(walk(), y, method="eks").mean,
        lambda y: ts.smooth(walk(), y, method="ipls").std,
        lambda y: ts.kalman_filter(walk(), y).mean,
    ],
)
def test_a_gradient_is_a_clear_error(output):
    with pytest.raises(RuntimeError, match="not a MAP estimate and has no gradient"):
        output(tensor([1.0, 2.0], grad=True)).sum().backward()
