"""Python numbers that change between calls: right answers, and no new code for each value."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torchsmooth as ts
from tests.support import close, curved, curved_data, derivatives, randn, tensor, walk
from torchsmooth._engines import traced

WAYS = {
    "arithmetic": lambda x, t: (x / t).tanh() * t + 0.1 * (t - x) + t / (4 + x * x),
    "numpy": lambda x, t: np.exp(-t) * x.sin(),
    "integer": lambda x, t: x.sin() / round(10 * t),
    "tensor": lambda x, t: torch.tensor([[0.5, t], [0.0, 0.5]]).to(x) @ x.sin() * torch.tensor(t),
    "keywords": lambda x, t: torch.add(F.softplus(x, beta=t) / 2, x.cos(), alpha=t / 9),
    "limits": lambda x, t: F.leaky_relu(x - 9, t / 9).clamp(-99.0, 9 + t) + x.lerp(x.sin(), t),
    "exponent": lambda x, t: (1 + x * x) ** (t / 3),
}


@pytest.fixture
def traces(monkeypatch):
    found, trace = [], traced.checked_trace
    monkeypatch.setattr(traced, "checked_trace", lambda *x: found.append(1) or trace(*x))
    return found


@pytest.mark.parametrize("way", WAYS)
def test_an_annealed_number_is_compiled_twice_at_most(way, traces):
    now, y = [0.0], curved_data()
    model = curved(dynamics=lambda x: WAYS[way](x.double(), now[0]))
    for step, now[0] in enumerate([0.93, 0.81, 0.72, 0.64, 0.57]):
        traces.clear()
        result = ts.smooth(model, y, compile=True)
        assert "compiled path," in str(result) and (step < 2 or not traces)
        gradient, hessian = derivatives(model, y, result.mean)
        assert gradient.abs().max() < 1e-6
        close(result.std.flatten(), hessian.inverse().diagonal().sqrt(), 1e-6)


def test_the_scale_of_a_law(traces):
    scale = [0.0]
    model = walk(observation_noise=ts.Likelihood(lambda z: torch.distributions.Normal(z, scale[0])))
    for step, scale[0] in enumerate([0.9, 0.8, 0.7, 0.6]):
        traces.clear()
        close(ts.smooth(model, [1.0], compile=True).mean, 1 / (1 + scale[0] ** 2))
        assert step < 2 or not traces


def test_equal_numbers_that_part_again(path):
    numbers = [0.0, 0.0]
    model = walk(observation=lambda x: numbers[0] * x + numbers[1])
    for numbers[:] in [(2.0, 1.0), (3.0, 3.0), (4.0, 4.0), (4.0, 3.0), (3.0, 4.0), (0.0, 0.0)]:
        gain, offset = numbers
        close(ts.smooth(model, [5.0], **path).mean, gain * (5 - offset) / (1 + gain**2))


def test_a_result_knows_that_its_number_has_changed():
    gain = [0.0]
    model = walk(observation=lambda x: x.sin() * gain[0])
    for gain[0] in (1.0, 2.0, 3.0):
        result = ts.smooth(model, tensor([1.0]))
    gain[0] = 4.0
    with pytest.raises(RuntimeError, match="observation has changed"):
        result.std  # noqa: B018


def test_a_number_that_no_tensor_can_replace_stops_being_compiled(traces):
    alpha, y = [0.0], randn(4, 100, 1)
    model = walk(dynamics=lambda x: F.celu(x, alpha[0]))
    for alpha[0] in (0.9, 0.8, 0.7, 0.6, 0.5, 0.4):
        traces.clear()
        result = ts.smooth(model, y)
    assert not traces and "tensor path" in str(result)
    close(result.mean, ts.smooth(model, y, compile=True).mean, 1e-7)
