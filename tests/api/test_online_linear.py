"""For a linear model the window is the end of the full smoother, whatever has left it."""

import itertools

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag, null_space

import torchsmooth as ts
from tests.support import INF, NAN, close, randn, tensor

F = tensor([[1.0, 0.5], [0.0, 0.9]])
H = tensor([[1.0, 0.0], [0.5, 1.0]])
PARTS = {
    "process_noise": tensor([[0.3, 0.1], [0.1, 0.2]]),
    "observation_noise": tensor([0.5, 0.2]),
    "prior_mean": tensor([1.0, -1.0]),
    "prior_cov": tensor([2.0, 3.0]),
}
KINDS = {
    "regular": {},
    "singular process": {"process_noise": tensor([[0.25, 0.5], [0.5, 1.0]])},
    "known start": {"process_noise": tensor([[0.0, 0.0], [0.0, 1.0]]), "prior_cov": tensor([0, 0])},
    "no process noise": {"process_noise": torch.zeros(2, 2, dtype=torch.float64)},
    "exact": {"observation_noise": tensor([0.0, 0.2])},
    "exact mixture": {"observation_noise": tensor([0.5, 0.0])},
    "wide": {"prior_cov": tensor([1e12, 1e12])},
    "flat": {"prior_cov": tensor([INF, INF])},
    "half flat": {"prior_cov": tensor([2.0, INF])},
    "flat and exact": {"prior_cov": tensor([INF, INF]), "observation_noise": tensor([0.0, 0.2])},
}


def move(x):
    return F @ x


def look(x):
    return H @ x


def linear(**changes):
    return ts.StateSpaceModel(move, look, **PARTS | changes)


def dense_smoother(model, y):
    """The mean (T, 2) and the joint covariance (T, 2, T, 2), from all noises at once.

    The unknowns z are whitened noises, without a cost for a flat component, and the measurements
    are constraints on them. None if the data leave a direction open.
    """
    steps, prior, seen = len(y), model.prior_cov.numpy(), ~y.isnan().flatten().numpy()
    values, vectors = np.linalg.eigh(model.process_noise.numpy())
    root, is_wide = vectors * np.sqrt(values * (values > 1e-14)), prior > 1e9
    roots = block_diag(np.diag(np.sqrt(np.where(is_wide, 1, prior))), *[root] * (steps - 1))
    spread = np.linalg.inv(np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), F.numpy()))
    centre, states = spread[:, :2] @ model.prior_mean.numpy(), spread @ roots
    looks = np.kron(np.eye(steps), H.numpy())[seen]
    noise = np.diag(np.tile(model.observation_noise.numpy() ** 0.5, steps)[seen])
    rules = np.hstack([looks @ states, noise])
    weights = np.ones(rules.shape[1])
    weights[:2][is_wide] = 1 / prior[is_wide]
    z, free = (
        np.linalg.pinv(rules) @ (y.flatten().numpy()[seen] - looks @ centre),
        null_space(rules),
    )
    precision = free.T * weights @ free
    if np.linalg.eigvalsh(precision)[0] < 1e-10:
        return None
    cov = free @ np.linalg.solve(precision, free.T)
    mean = centre + states @ (z - cov @ (weights * z))[: 2 * steps]
    cov = states @ cov[: 2 * steps, : 2 * steps] @ states.T
    return torch.tensor(mean).view(steps, 2), torch.tensor(cov).view(steps, 2, steps, 2)


def gappy(*shape):
    """The first rows tell only a mixture of the components of any later state."""
    y = randn(*shape, 2)
    y[..., 0, 1], y[..., 1:3, :], y[..., 5, 0] = NAN, NAN, NAN
    return y


def check(result, model, y, item=(), tolerance=1e-8):
    """The item's own rows against the end of the full smoother on y (T, 2)."""
    if (found := dense_smoother(model, y)) is None:
        assert result.status[item] == ts.Status.UNDETERMINED or model.prior_cov.isfinite().all()
        return
    (mean, joint), count = found, int(result.lengths[item])
    assert result.converged[item]
    close(result.mean[item][-count:], mean[-count:], tolerance)
    close(result.cov[item][-count:], joint.diagonal(0, 0, 2).movedim(-1, 0)[-count:], tolerance)
    if count > 1:
        cross = joint.diagonal(1, 0, 2).movedim(-1, 0)
        close(result.cross_cov[item][1 - count :], cross[1 - count :], tolerance)


def follow(model, y, lag, chunks, tolerance=1e-8, **options):
    smoother, end = ts.OnlineSmoother(model, lag, on_failure="ignore", **options), 0
    for count in chunks:
        result = smoother.update(y[end : (end := end + count)])
        assert result.mean.shape == (min(lag + count, end), 2)
        check(result, model, y[:end], tolerance=tolerance)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("lag", "chunks"), [(0, [1] * 6), (2, [1, 3, 1, 2, 1])])
def test_it_is_the_full_smoother(kind, lag, chunks):
    follow(linear(**KINDS[kind]), gappy(8), lag, chunks, compile=False, solver="parallel")


def test_the_kernels_too():
    for lag, chunks in (0, [1] * 8), (3, [1, 4, 1, 1, 1]):
        follow(linear(), gappy(8), lag, chunks, compile=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_route_lag_and_chunking(kind, route):
    for lag, chunks in itertools.product([0, 1, 4], [[1] * 14, [2, 5, 1, 6], [9, 1, 4]]):
        follow(linear(**KINDS[kind]), gappy(14), lag, chunks, **route)


def test_a_filter_counts_each_row_once():
    y, smoother = gappy(6), ts.OnlineSmoother(linear(), 0, compile=False)
    total = sum(smoother.update(rows).log_likelihood for rows in y.split([1, 2, 1, 2]))
    close(total, ts.kalman_filter(linear(), y).log_likelihood)


def check_resets(model, **options):
    y, begins = gappy(3, 10), [0, 0, 0]
    smoother = ts.OnlineSmoother(model, 2, on_failure="ignore", **options)
    for begin, end in itertools.pairwise([0, 3, 4, 5, 7, 8, 10]):
        if (item := {4: 1, 7: 2}.get(begin)) is not None:
            smoother.reset(torch.arange(3) == item)
            begins[item] = begin
        result = smoother.update(y[:, begin:end])
        assert result.lengths.tolist() == [min(end - x, 2 + end - begin) for x in begins]
        for item, first in enumerate(begins):
            check(result, model, y[item, first:end], item)
            assert not result.mean[item, : -result.lengths[item]].any()


@pytest.mark.parametrize("kind", ["regular", "flat"])
def test_streams_are_reset_one_by_one(kind):
    check_resets(linear(**KINDS[kind]), compile=False, solver="parallel")


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_resets_on_every_route(kind, route):
    check_resets(linear(**KINDS[kind]), **route)


def test_a_flat_prior_is_its_own_streams_alone():
    model, y = linear(**KINDS["flat and exact"]), randn(2, 4, 2)
    both, alone = (ts.OnlineSmoother(model, 0, compile=False) for _ in range(2))
    both.update(y[:, :3]), alone.update(y[0, :3]), both.reset([False, True])
    first = ts.smooth(model, y[1, 3:], compile=False).log_likelihood
    expected = torch.stack([alone.update(y[0, 3:]).log_likelihood, first])
    close(both.update(y[:, 3:]).log_likelihood, expected)


@pytest.mark.filterwarnings("error")
def test_a_flat_prior_outlasts_any_wait():
    model, y = linear(**KINDS["flat"]), torch.full((154, 2), NAN, dtype=torch.float64)
    y[150:] = randn(4, 2)
    smoother = ts.OnlineSmoother(model, 1, on_failure="ignore", compile=False, solver="parallel")
    smoother.update(y[:150])
    result = smoother.update(y[150:])
    assert len(smoother.state_dict()["stream_y"]) == 5
    close(result.mean[1:], dense_smoother(model, y[150:])[0], 1e-8)


def test_a_mixture_that_stays_open_becomes_wide_with_a_warning():
    model, y = linear(**KINDS["flat"]), torch.full((124, 2), NAN, dtype=torch.float64)
    y[0, 0], y[120:] = 1.0, randn(4, 2)
    smoother = ts.OnlineSmoother(model, 0, on_failure="ignore", compile=False, solver="parallel")
    smoother.update(y[:120])
    with pytest.warns(RuntimeWarning, match="very wide prior"):
        result = smoother.update(y[120:])
    assert len(smoother.state_dict()["stream_y"]) == 4
    close(result.mean, dense_smoother(model, y)[0][120:], 1e-5)


def test_inputs_drive_the_dynamics_and_the_noises():
    """Against a scalar Kalman filter, with one row of inputs for each chunk and stream."""
    parts = lambda x, u: u[0] * x, lambda x: x, lambda u: u[1], lambda u: u[2]
    smoother = ts.OnlineSmoother(ts.StateSpaceModel(*parts, [0.0], 1.0), 1, compile=False)
    y, inputs, mean, variance = randn(2, 6, 1), randn(2, 3, 3, seed=1).abs() + 0.1, 0.0, 1.0
    for k in range(6):
        gain, process, noise = inputs[:, k // 2].T
        if k:
            mean, variance = gain * mean, gain**2 * variance + process
        share = variance / (variance + noise)
        mean, variance = mean + share * (y[:, k, 0] - mean), (1 - share) * variance
        if k % 2:
            result = smoother.update(y[:, k - 1 : k + 1], inputs[:, k // 2, None])
            close(result.mean[:, -1], mean)
            close(result.cov[:, -1], variance)
