"""A state that is known exactly needs no derivative there."""

import pytest
import torch

import torchsmooth as ts
from tests.support import close, randn, tensor, walk

SINGULAR = {
    "sqrt": lambda x: x[0].sqrt(),
    "norm": lambda x: torch.linalg.vector_norm(x[:2]),
    "atan2": lambda x: torch.atan2(x[0], x[1]),
    "power": lambda x: x[0] ** 1.5,
    "third derivative": lambda x: x[0] ** 2.5,
}


def outputs(make_model, y, **options):
    gain, y = tensor(0.7, grad=True), y.clone().requires_grad_()
    result = ts.smooth(make_model(gain), y, **options)
    found = [result.mean, result.std, result.cost, result.log_likelihood]
    return *found, *torch.autograd.grad(sum(x.sum() for x in found), (gain, y))


@pytest.mark.parametrize("name", SINGULAR)
def test_components_that_stay_known(path, name):
    def model(gain, term):
        def dynamics(x):
            return torch.stack([gain * x[0], x[1], gain * x[2].sin() + gain * x[2] * term(x)])

        def observation(x):
            return x[2] + (gain + x[2]) * term(x)

        return ts.StateSpaceModel(dynamics, observation, [0, 0, 0.5], 0.3, [0, 0, 1], [0, 0, 1.0])

    found = outputs(lambda gain: model(gain, SINGULAR[name]), randn(4), **path)
    expected = outputs(lambda gain: model(gain, lambda x: 0), randn(4), compile=False)
    for pair in zip(found, expected, strict=True):
        close(*pair, 1e-7)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_known_start(route, dtype):
    def model(gain, mean=0.0, variance=0.0):
        parts = {"dynamics": lambda x: gain * x.sqrt() + 2, "observation": torch.sqrt}
        return walk(**parts, process_noise=0.1, prior_mean=[mean], prior_cov=variance)

    y, tolerance = tensor([0.0, 1.5, 1.6, 2.0]), 1e-7 if dtype == torch.float64 else 1e-3
    mean, std, cost, _, to_gain, to_y = outputs(model, y.to(dtype), **route)
    # From its second row on, this is a model with an ordinary prior.
    later = outputs(lambda gain: model(gain, 2.0, 0.1), y[1:], compile=False)
    assert mean[0] == std[0] == 0
    close(to_gain, later[4], tolerance)
    for pair in zip((mean[1:], std[1:], cost, to_y[1:]), (*later[:3], later[5]), strict=True):
        close(*pair, tolerance, dtype=dtype)
    filtered = ts.kalman_filter(model(0.7), y.to(dtype))
    close(
        filtered.mean[1:],
        ts.kalman_filter(model(0.7, 2.0, 0.1), y[1:]).mean,
        tolerance,
        dtype=dtype,
    )


def test_an_uncertain_state_still_needs_its_derivative(path):
    model = ts.StateSpaceModel(lambda x: x, lambda x: x.sqrt().sum(), 1.0, 1.0, [0, 0], [0, 1.0])
    with pytest.warns(ts.ConvergenceWarning, match="NON_FINITE"):
        ts.smooth(model, [1.0], init=0.0, **path)
