"""The windowed filter as a start: how near it comes, and how many operations it takes."""

import pytest
import torch

from scripts.benchmarks import problems
from tests.engines.test_devices import DEVICE_ROUTE, Watch
from tests.support import NAN, close, walk
from torchsmooth._api.surroundings import enter
from torchsmooth._engines.route import choose_route
from torchsmooth._minimize.start import starting_points


def rough_filter(model, y, lengths=None):
    with enter(model, y, None, lengths) as call, torch.no_grad():
        return choose_route(call.problem, "sequential", False).engine.filter(rough=True)[0]


def textbook_filter(y):
    """Means and standard deviations for `problems.squared`, with y (B, T)."""
    mean, variance, found = torch.ones_like(y[:, 0]), torch.ones_like(y[:, 0]), []
    for row in y.T:
        gain = 2 * mean * variance / (4 * mean**2 * variance + 0.25)
        mean, variance = mean + gain * (row - mean**2), (1 - 2 * mean * gain) * variance
        found.append(torch.stack([mean, variance.sqrt()]))
        mean, variance = 0.95 * mean + 0.1, 0.95**2 * variance + 0.1
    return torch.stack(found, -1)


def test_it_is_within_a_standard_deviation_of_the_extended_filter():
    model = problems.squared(1)[0]
    y = (2 + torch.arange(400, dtype=torch.float64).div(20).sin()).square()[None]
    mean, std = textbook_filter(y)
    assert ((rough_filter(model, y[..., None])[..., 0] - mean).abs() < std).all()


def test_neighbours_change_nothing():
    model, _, y = problems.paper(3, seed=1000, steps=300)
    lengths = [301, 40, 200]
    together = rough_filter(model, y, lengths)
    for item, length in enumerate(lengths):
        close(together[item, :length], rough_filter(model, y[item : item + 1, :length])[0], 1e-8)


def test_only_the_filter_that_breaks_down_is_lost():
    model = walk(dynamics=lambda x: x + 0 * x.sqrt(), prior_mean=[1.0])
    y = torch.ones(2, 300, 1, dtype=torch.float64)
    y[0, 150] = -9
    mean = rough_filter(model, y)
    close(mean[1], y[1])
    close(mean[0, :150], y[0, :150])
    assert mean[0, 151:].isnan().all()


@pytest.mark.parametrize("size", [1, 2])
def test_a_state_that_is_known_exactly_stays_so(size):
    model = walk(prior_mean=[1.0] * size, prior_cov=0.0, process_noise=[0.0, 1.0][:size])
    y = torch.full((1, 300, size), 5.0, dtype=torch.float64)
    y[0, 7] = NAN
    assert (rough_filter(model, y)[..., 0] == 1).all()


def test_the_operations_of_a_start_on_a_device():
    """Views included. Three quarters of them are in the scans of the parallel solver."""
    model, _, y = problems.paper(16, seed=1000)
    with enter(model, y, None, None) as call, torch.no_grad(), Watch() as watch:
        starting_points(choose_route(call.problem, **DEVICE_ROUTE).engine, 1)
    assert watch.calls.total() <= 47_000
