"""Modules that change themselves when they are called."""

import copy
import pickle
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.distributions import Bernoulli, Normal

import torchsmooth as ts
from tests.support import close, curved, curved_data, walk

Y = curved_data()


class Decaying(nn.Linear):
    """Rebinds one buffer, writes to another through `.data`, and counts in Python."""

    def __init__(self):
        super().__init__(2, 2)
        self.register_buffer("gain", torch.tensor(1.0))
        self.register_buffer("shift", torch.zeros(2))
        self.register_buffer("calls", torch.tensor(0))
        self.count = 0

    def forward(self, x):
        self.gain = 0.9 * self.gain
        self.shift.data[0] += 0.1
        self.calls += 1
        self.count += 1
        return self.gain * super().forward(x) / self.count + self.shift * self.calls.item()


def unsettled(layer):
    """With weights that the power iteration has yet to catch up with."""
    next(p for p in layer.parameters() if p.ndim == 2).data = torch.tensor([[1, 0.1], [0.3, -0.9]])
    return layer


MODULES = {
    "spectral norm": lambda: unsettled(nn.utils.parametrizations.spectral_norm(nn.Linear(2, 2))),
    "spectral norm by hook": lambda: unsettled(nn.utils.spectral_norm(nn.Linear(2, 2))),
    "decaying": Decaying,
}


def as_next_called(module):
    """The affine function that one more call of the module computes, with its gradients."""
    values = module(torch.cat([torch.zeros(1, 2), torch.eye(2)]))
    matrix, offset = (values[1:] - values[0]).T, values[0]
    return lambda x: matrix @ x + offset


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("in_closure", [False, True])
@pytest.mark.parametrize("name", MODULES)
def test_one_function_for_a_whole_solve(name, in_closure, dtype, path):
    module = MODULES[name]()
    twin, y = copy.deepcopy(module), Y.to(dtype)
    model = curved(dynamics=(lambda x: module(x)) if in_closure else module)
    results = [ts.smooth(model, y, **path) for _ in range(2)]
    for result in results:  # the first one's posterior is asked for after the second solve
        expected = ts.smooth(curved(dynamics=as_next_called(twin)), y)
        close(result.mean, expected.mean, 1e-4, dtype=dtype)
        close(result.std, expected.std, 1e-4, dtype=dtype)
        found, wanted = (
            torch.autograd.grad(r.log_likelihood + r.mean.sum(), list(m.parameters()))
            for r, m in ((result, module), (expected, twin))
        )
        torch.testing.assert_close(found, wanted, rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(module.state_dict(), twin.state_dict(), rtol=0, atol=0)


def test_a_module_inside_a_law_advances_once(path):
    module = MODULES["spectral norm"]()
    twin = copy.deepcopy(module)
    scale = twin(torch.ones(2)).exp().detach()
    noise = ts.Likelihood(lambda z: Normal(z, module(torch.ones(2)).exp()))
    result = ts.smooth(curved(observation_noise=noise), Y, **path)
    close(result.std, ts.smooth(curved(observation_noise=scale**2), Y).std, 1e-5)
    torch.testing.assert_close(module.state_dict(), twin.state_dict())


def test_threads_share_a_module_that_updates_itself():
    module = Decaying()
    model = curved(dynamics=module)
    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(lambda _: bool(ts.smooth(model, Y).std.isfinite().all()), range(6)))
    assert module.calls == module.count == 6


class Following(nn.Module):
    def __init__(self):
        super().__init__()
        self.matrix = torch.eye(2)

    def forward(self, x):
        self.matrix = self.matrix.to(x)
        self.last = x
        return self.matrix @ x


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_tensor_of_a_solve_is_left_in_a_module(dtype, path):
    module = Following()
    matrix = module.matrix
    assert ts.smooth(curved(dynamics=module), Y.to(dtype), **path).std.isfinite().all()
    assert module.matrix is matrix
    assert pickle.loads(pickle.dumps(module)).last.shape == (2,)


def test_a_lazy_module():
    module = nn.LazyLinear(2)
    result = ts.smooth(curved(dynamics=module), Y)
    close(result.mean, ts.smooth(curved(dynamics=copy.deepcopy(module)), Y).mean)


class Remembering(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("memory", torch.zeros(2))

    def forward(self, x):
        self.memory = 0.5 * self.memory + x.detach()
        return x + self.memory


def test_a_memory_of_the_states_is_refused():
    module = Remembering()
    with pytest.raises(ValueError, match=r"dynamics: expected.*memory belongs in the state"):
        ts.smooth(curved(dynamics=module), Y)
    assert not module.memory.any()


def test_a_function_that_is_not_repeatable_is_refused():
    stream = random.Random(0)
    with pytest.raises(ValueError, match=r"dynamics: expected.*another result each time"):
        ts.smooth(curved(dynamics=lambda x: x * stream.random()), Y)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_law_that_switches_the_grad_mode_has_not_changed(mode, path):
    noise = ts.Likelihood(lambda z: Bernoulli(z.sigmoid()))
    model = walk(process_noise=0.5, prior_cov=4.0, observation_noise=noise)
    result = ts.smooth(model, [0, 1, 1, 1], **path)
    with mode():
        close(result.std, [1.064, 1.061, 1.116, 1.231], 5e-4)
