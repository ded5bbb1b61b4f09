"""Limits on states that the data hold far more firmly than the process noise does."""

import pytest
import torch
from scipy.optimize import lsq_linear

import torchsmooth as ts
from tests.support import INF, close, randn, tensor, track, walk

Y = (1.0, 0.5, 0.3, -0.2, 0.4, 1.0)
TENSOR = {"compile": False}


def times(pause):
    return tensor([1, 1, 1, pause, 1, 1])[:, None]


def least_squares(component, variance, pause):
    """The states (6, 2) with that measured component at least 0, and their derivative in y."""
    states = torch.eye(12).double().view(6, 2, 12)
    rows = [states[:, component] / variance**0.5, states[0] / 10]
    for k, dt in enumerate(times(pause)[1:, 0].tolist(), 1):
        root = torch.linalg.cholesky(tensor([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]))
        rows.append(root.inverse() @ (states[k] - tensor([[1, dt], [0, 1]]) @ states[k - 1]))
    rows, of_y = torch.cat(rows), torch.eye(18, 6).double() / variance**0.5
    lower = [0 if i == component else -INF for i in range(2)]
    found = lsq_linear(rows, of_y @ tensor(Y), (lower * 6, INF), method="bvls", tol=1e-14)
    free, slope = torch.tensor(found.active_mask == 0), torch.zeros(12, 6).double()
    assert not free.all()
    slope[free] = torch.linalg.lstsq(rows[:, free], of_y, driver="gels").solution
    return lower, tensor(found.x).view(6, 2), slope


@pytest.mark.parametrize("component", [0, 1], ids=["position", "velocity"])
@pytest.mark.parametrize(("variance", "pause"), [(0.01, 3600.0), (1e-8, 1.0)])
def test_a_bound_after_a_long_pause_or_on_a_precise_measurement(variance, pause, component, path):
    lower, mean, slope = least_squares(component, variance, pause)
    model = track(lambda x: x[component, None], variance, 100.0, bounds=(lower, None))
    y, weights = tensor(Y, grad=True), randn(12)
    result = ts.smooth(model, y, times(pause), **path)
    close(result.mean, mean, 1e-5)
    close(torch.autograd.grad(result.mean.flatten() @ weights, y)[0], weights @ slope, 1e-4)


def test_a_bound_that_is_not_reached_changes_nothing_after_a_long_pause():
    y, kinds = tensor([10, 5, 3, 2, 4, 10]), ({"bounds": ([0, -INF], None)}, {})
    found = (
        ts.smooth(track(lambda x: x[:1], 0.01, 100.0, **x), y, times(1e3), **TENSOR) for x in kinds
    )
    close(*(result.mean for result in found), 1e-7)


def test_one_long_pause_does_not_push_the_start_out_of_its_basin():
    model = track(lambda x: x[:1].sin(), 0.01, 100.0, bounds=([0, -INF], None))
    init = tensor([0.5, 0.0]).expand(6, 2)
    result = ts.smooth(model, init[:, 0].sin(), times(100.0), init=init, **TENSOR)
    close(result.mean, init, 1e-3)


def test_a_barrier_that_drowns_another_direction_fails_alone():
    model = track(lambda x: x.sum()[None], 1e-7, 100.0, constraints=torch.sum)
    y = torch.stack([tensor(Y), tensor(Y).abs()])[..., None]
    with pytest.warns(ts.ConvergenceWarning, match="measurement or barrier"):
        result = ts.smooth(model, y, times(1.0), **TENSOR)
    assert result.status.tolist() == [ts.Status.PRECISION, 0]


def test_a_barrier_that_stays_soft_is_not_converged():
    """The sensor saturates at the start, which hides how firmly it holds the state at the bound."""
    model = walk(
        observation=lambda x: (100 * x).tanh() + x / 10, observation_noise=1e-4, bounds=(0, None)
    )
    with pytest.warns(ts.ConvergenceWarning, match="a barrier misses its place"):
        result = ts.smooth(model, tensor([0.5, -0.02, 0.5]), **TENSOR)
    assert result.status == ts.Status.PRECISION
