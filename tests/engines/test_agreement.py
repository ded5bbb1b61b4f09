"""Compiled code is the user's function, or it is not used."""

import collections
import os
import random

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchsmooth as ts
from tests.support import WALK_Y, close, curved, curved_data, randn, swirl, tensor, walk
from torchsmooth._capture import recorder
from torchsmooth._compiler import operations

Y = curved_data()
INPUTS = randn(6, 4, seed=1)


def both(model, *data, tolerance=1e-8, compiled=True):
    """The result of `compile=True`, once it has been held to the tensor path's."""
    result, expected = (ts.smooth(model, *data, compile=c) for c in (True, False))
    assert ("compiled path" in str(result)) == compiled
    close(result.mean, expected.mean, tolerance)
    close(result.std, expected.std, tolerance)
    return result


@pytest.mark.parametrize(
    "dynamics",
    [
        lambda x, u: x * u[::2].softmax(0),
        lambda x, u: x * u[::2].log_softmax(0),
        lambda x, u: u.view(2, 2).T.softmax(1) @ x,
        lambda x, u: x * u.view(2, 2).T.reshape(-1)[1:3],
    ],
)
def test_a_copy_is_no_constant(dynamics):
    both(curved(dynamics=dynamics), Y, INPUTS)


def test_the_statistics_of_batch_norm_may_change():
    norm = nn.BatchNorm1d(2).eval()
    model = curved(dynamics=lambda x: norm(x[None])[0])
    before = both(model, Y).mean
    norm.running_mean += 1
    norm.running_var *= 3
    assert (both(model, Y).mean - before).abs().max() > 0.1


@pytest.mark.parametrize("build", [torch.tensor, torch.as_tensor, tensor(0.0).new_tensor])
def test_a_tensor_inside_a_list_is_followed(build):
    dt = tensor(1.0, grad=True)
    model = curved(dynamics=lambda x: build([[1, dt], [0, 1]]) @ x)
    stacked = curved(dynamics=lambda x: torch.stack([x[0] + dt * x[1], x[1]]))
    for value in (1.0, 0.1):
        dt.data.fill_(value)
        found, expected = both(model, Y), ts.smooth(stacked, Y)
        close(found.mean, expected.mean)
        close(*(torch.autograd.grad(r.log_likelihood, dt)[0] for r in (found, expected)))


def test_a_series_is_read_in_full():
    table = pd.Series(np.ones(200))
    model = curved(dynamics=lambda x: x * torch.tensor(table)[100])
    both(model, Y)
    table[100] = 0.5
    assert "traced again" not in str(both(model, Y))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_function_that_reads_its_dtype(dtype):
    gain = torch.tensor(1e7, requires_grad=True)
    model = walk(dynamics=lambda x: x * (0.1 + gain * torch.finfo(x.dtype).eps))
    plain = walk(dynamics=lambda x: x * (0.1 + gain * torch.finfo(dtype).eps))
    y = torch.tensor(WALK_Y, dtype=dtype)
    close(both(model, y, tolerance=1e-5).mean, ts.smooth(plain, y).mean, 1e-5, dtype=dtype)


@torch.library.custom_op("torchsmooth_tests::sin", mutates_args=())
def not_the_sine(x: torch.Tensor) -> torch.Tensor:
    return 2 * x


not_the_sine.register_vmap(lambda _, dims, x: (not_the_sine(x), dims[0]))


def test_an_operation_is_known_by_its_namespace():
    model = curved(dynamics=lambda x, u: swirl(x) + not_the_sine(u[:2].detach()))
    with torch.no_grad(), pytest.raises(ValueError, match="operation torchsmooth_tests::sin"):
        ts.smooth(model, Y, INPUTS, compile=True)


class Scaled(torch.autograd.Function):
    """The identity on a state, whose backward pass reads an attribute of the class."""

    generate_vmap_rule = True
    factor = 1.0
    forward = staticmethod(lambda x: x.clone())
    setup_context = staticmethod(lambda *_: None)
    backward = staticmethod(lambda _, gradient: gradient * Scaled.factor)


def test_a_number_in_a_custom_backward_pass(monkeypatch):
    model = walk(observation=lambda x: Scaled.apply(x))
    first = both(model, [0.0, 0.0]).std
    monkeypatch.setattr(Scaled, "factor", 2.0)
    assert (both(model, [0.0, 0.0]).std - first).abs().max() > 0.1


def test_a_tensor_that_cannot_be_accounted_for(monkeypatch):
    monkeypatch.setattr(Scaled, "factor", tensor(1.0))
    model = walk(observation=lambda x: 1 * Scaled.apply(x))
    with pytest.raises(ValueError, match=r"observation.*origin cannot be followed"):
        ts.smooth(model, WALK_Y, compile=True)
    assert "origin cannot be followed" in str(ts.smooth(model, torch.zeros(400).double()))


@pytest.fixture
def blind_key(monkeypatch):
    """The key of the compiled code sees no Python float."""
    describe = recorder.Recorder.describe
    monkeypatch.setattr(recorder, "_is_ordinary", lambda func: False)  # which skips `describe`
    monkeypatch.setattr(
        recorder.Recorder, "describe", lambda self, x: "" if type(x) is float else describe(self, x)
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_changed_value_that_the_key_misses(blind_key, dtype):
    gain = [0.5]
    model, y = walk(dynamics=lambda x: gain[0] * x), torch.tensor(WALK_Y, dtype=dtype)
    both(model, y, tolerance=1e-5)
    gain[0] = 0.51
    assert "traced again: the values of dynamics" in str(both(model, y, tolerance=1e-5))
    assert "traced again" not in str(both(model, y, tolerance=1e-5))


def test_a_changed_derivative_that_the_key_misses(blind_key):
    slope, gain = [0.0], tensor(1.0)
    model = walk(observation=lambda x: gain * x + slope[0] * (x - x.detach()))
    both(model, [0.0, 0.0])
    slope[0], gain.data = 1.0, tensor(2.0)
    assert "traced again: the derivatives of observation" in str(both(model, [0.0, 0.0]))


def test_a_wrong_rule_of_the_compiler_costs_only_time(monkeypatch):
    monkeypatch.setitem(operations.ARITHMETIC, "cosh", operations.ARITHMETIC["exp"])
    result = both(walk(observation=lambda x: x.sinh()), WALK_Y, compiled=False)
    assert "gave other numbers" in str(result)


def test_a_trace_that_failed_is_tried_again():
    broken = [False]

    def dynamics(x):
        if broken[0] and torch.utils._python_dispatch._get_current_dispatch_mode():
            raise MemoryError
        return 0.5 * x

    broken[0] = True
    assert "tracing it failed" in str(ts.smooth(walk(dynamics=dynamics), torch.zeros(400)))
    broken[0] = False
    assert "compiled path" in str(ts.smooth(walk(dynamics=dynamics), torch.zeros(400)))


class Product(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(lambda a, b: a * b)
    setup_context = staticmethod(lambda ctx, inputs, _: ctx.save_for_backward(*inputs))
    backward = staticmethod(lambda ctx, g: (g * ctx.saved_tensors[1], g * ctx.saved_tensors[0]))


Pair = collections.namedtuple("Pair", "first second")
WAYS = {
    "keyword": lambda w: lambda x: torch.mul(x, other=w),
    "named tuple": lambda w: lambda x: torch.stack(Pair(x, w)).sum(0).sin(),
    "custom function": lambda w: lambda x: Product.apply(x, w),
    "returned as it is": lambda w: lambda x: w,
    "made outside": lambda w: (lambda v: lambda x: v * x + w)(w.sin()),
    "complex": lambda w: (lambda c: lambda x: x * c.abs() + c.imag)(torch.view_as_complex(w)),
}


@pytest.mark.parametrize("way", WAYS)
def test_every_tensor_gets_its_gradient(way, path):
    def solve(w):
        result = ts.smooth(curved(dynamics=WAYS[way](w)), Y, **path)
        return result.mean, result.log_likelihood

    assert torch.autograd.gradcheck(solve, tensor([0.6, 0.4], grad=True), fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_complex_parameter(dtype):
    def likelihood(turn):
        model = curved(dynamics=lambda x: torch.view_as_real(turn * torch.complex(x[0], x[1])))
        return ts.smooth(model, Y).log_likelihood

    turn = torch.tensor(0.75 + 0.25j, dtype=dtype, requires_grad=True)
    (found,) = torch.autograd.grad(likelihood(turn), turn)
    exact = turn.detach().to(torch.complex128)
    slopes = [(likelihood(exact + h) - likelihood(exact - h)) / 2e-6 for h in (1e-6, 1e-6j)]
    close(torch.view_as_real(found), torch.stack(slopes), 1e-6, dtype=dtype.to_real())


class RandomModel(nn.Module):
    """A chain of the things that ordinary code does to a vector of two numbers."""

    def __init__(self, stream):
        super().__init__()
        self.weight = nn.Parameter(0.5 * torch.randn(2, 2))
        self.register_buffer("table", torch.randn(4))
        self.register_buffer("order", torch.tensor([1, 0]))
        self.held = {"scale": [torch.tensor(0.8, requires_grad=True)]}
        self.number, self.array, self.norm = 0.5, np.array([0.9, 1.1]), nn.BatchNorm1d(2).eval()
        self.steps = stream.choices(list(STEPS), k=stream.randint(2, 4))

    def forward(self, x, u):
        z = x
        for name in self.steps:
            z = STEPS[name](self, z, u)
        return 0.5 * x + 0.3 * z.tanh()


def written(f, z, u):
    out = z.clone()
    out[0] = out[1] * f.number
    out[1:].mul_(f.table[1]).add_(u[:1])
    return out


STEPS = {
    "slice": lambda f, z, u: z * f.table[::2] + u[1::2].softmax(0),
    "transpose": lambda f, z, u: f.weight.T.contiguous() @ z,
    "reshape": lambda f, z, u: torch.outer(z, u[:2]).T.reshape(-1)[1:3],
    "strided softmax": lambda f, z, u: (f.weight * z).T.softmax(1)[:, 0],
    "cast": lambda f, z, u: z.float().double().to(z.dtype) * torch.tensor(f.array),
    "index": lambda f, z, u: z[f.order] + z.flip(0) * f.number,
    "write": written,
    "container": lambda f, z, u: z * f.held["scale"][0],
    "list": lambda f, z, u: torch.tensor([[1, f.held["scale"][0]], [f.number, 1]]) @ z,
    "number": lambda f, z, u: z * f.table.tolist()[0] + (2 * f.table).tolist()[1],
    "norm": lambda f, z, u: f.norm(z[None])[0],
    "custom": lambda f, z, u: Product.apply(z.sin(), f.weight[0]),
    "detach": lambda f, z, u: z * f.weight.detach()[1] + f.weight.data[0],
    "expand": lambda f, z, u: (z.expand(2, 2).clone().mul_(f.weight)).sum(0),
}
if torch.__version__ < "2.7":  # where torch.func itself cannot read a computed tensor
    STEPS["number"] = lambda f, z, u: z * f.number
CHANGES = [
    lambda f: f.weight.data.mul_(0.7),
    lambda f: f.table.add_(0.3),
    lambda f: setattr(f, "table", torch.randn(8)[::2]),
    lambda f: setattr(f, "weight", nn.Parameter(0.5 * torch.randn(2, 2).T)),
    lambda f: f.order.copy_(f.order.flip(0)),
    lambda f: f.held["scale"][0].data.mul_(0.5),
    lambda f: f.held.update(scale=[torch.tensor(-0.4, requires_grad=True)]),
    lambda f: setattr(f, "number", -f.number),
    lambda f: f.array.__imul__(0.8),
    lambda f: f.norm.running_var.add_(1),
    lambda f: f.steps.reverse(),
]


@pytest.mark.parametrize("seed", range(int(os.environ.get("RANDOM_MODELS", "8"))))
def test_random_models_that_change_between_calls(seed):
    stream = random.Random(seed)
    torch.manual_seed(seed)
    dynamics, dtype = RandomModel(stream), stream.choice([torch.float32, torch.float64])
    model, y = curved(dynamics=dynamics, observation=lambda x: x), Y.to(dtype, copy=True)
    for _ in range(3):
        learned = [
            y.requires_grad_(),
            dynamics.weight,
            dynamics.held["scale"][0],
            *dynamics.norm.parameters(),
        ]
        found = []
        for compile in (True, False):
            result = ts.smooth(model, y, INPUTS.to(dtype), compile=compile, init=0.0)
            assert ("compiled path" in str(result)) == compile
            total = result.mean.sum() + result.log_likelihood
            gradients = torch.autograd.grad(total, learned, materialize_grads=True)
            found.append(torch.cat([x.flatten() for x in (result.mean, result.std, *gradients)]))
        close(*found, 1e-6 if dtype == torch.float64 else 1e-3, dtype=dtype)
        for change in stream.sample(CHANGES, 4):
            change(dynamics)
