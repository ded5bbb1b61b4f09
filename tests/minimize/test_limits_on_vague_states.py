"""Limits on unobserved rows whose deviation dwarfs their distance to the limit."""

import pytest
import torch

import torchsmooth as ts
from tests.support import INF, NAN, close, tensor, track, walk

WALLS = {
    "bounds": {"bounds": ([-2, -INF], [2, INF])},
    "constraints": {"constraints": lambda x: torch.stack([x[0] + 2, 2 - x[0]])},
}


def forecast(y, step, path, **limits):
    """The result, and the derivative in y of the position one `step` after the data."""
    y = tensor([*y, NAN], grad=True)
    model = track(lambda x: x[:1], 0.01, 10.0, **limits)
    result = ts.smooth(model, y, tensor([1, 1, 1, step])[:, None], **path)
    return result, torch.autograd.grad(result.mean[-1, 0], y)[0]


@pytest.mark.parametrize("step", [1e4, 1e6])
@pytest.mark.parametrize("kind", WALLS)
def test_a_far_forecast_stops_at_the_wall(kind, step, path):
    result, slope = forecast([0, 0.3, 0.6], step, path, **WALLS[kind])
    assert abs(result.mean[-1, 0] - 2) < 1e-4
    assert slope.abs().max() < 1e-3
    assert abs(result.std[-1, 0] / (step**3 / 3) ** 0.5 - 1) < 1e-3


@pytest.mark.parametrize("kind", WALLS)
def test_walls_change_nothing_for_a_far_forecast_at_rest(kind, path):
    (found, slope), (free, free_slope) = (
        forecast([0, 0, 0], 86400.0, path, **limits) for limits in (WALLS[kind], {})
    )
    close(slope / 86400, free_slope / 86400, 1e-5)
    close(found.log_likelihood, free.log_likelihood, 1e-5)


@pytest.mark.parametrize("limits", [{"bounds": (0, None)}, {"constraints": torch.sum}])
def test_a_gap_between_precise_measurements_near_a_limit(limits, path):
    model = walk(process_noise=1e4, observation_noise=1e-8, **limits)
    y = tensor([3e-4, NAN, 3e-4], grad=True)
    middle = ts.smooth(model, y, **path).mean[1, 0]
    assert abs(middle / 3e-4 - 1) < 1e-5
    close(torch.autograd.grad(middle, y)[0], [0.5, 0, 0.5], 1e-5)


def test_a_pause_does_not_make_a_constraint_seem_infeasible():
    y = tensor([1, 0.5, -0.5, -0.3, 0.5])
    model = track(lambda x: x[:1], 1e-10, 10.0, constraints=lambda x: x[0])
    result = ts.smooth(model, y, tensor([1, 100, 1, 1, 1])[:, None], compile=False)
    assert result.converged
    close(result.mean[:, 0], y.clamp_min(0), 1e-6)
