"""What users really pass."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.distributions import Poisson

import torchsmooth as ts
from tests.support import NAN, WALK_MEAN, WALK_Y, close, curved, curved_data, tensor, walk


def read_only():
    array = np.array([1, NAN, 3])
    array.flags.writeable = False
    return array


FORMS = {
    "list": lambda: [1, NAN, 3],
    "list with None": lambda: [[1], [None], [3]],
    "rows of tensors": lambda: list(tensor([[1], [NAN], [3]])),
    "masked": lambda: np.ma.masked_equal([1, -99, 3], -99),
    "read-only": read_only,
    "reversed": lambda: np.array([3, NAN, 1])[::-1],
    "big-endian": lambda: np.array([1, NAN, 3], dtype=">f8"),
    "strided": lambda: tensor([[1, 0], [NAN, 0], [3, 0]])[:, :1],
    "series": lambda: pd.Series([1, None, 3]),
    "nullable integers": lambda: pd.DataFrame({"y": pd.array([1, None, 3], dtype="Int64")}),
    "nullable floats": lambda: pd.DataFrame({"y": pd.array([1, None, 3], dtype="Float64")}),
    "objects": lambda: pd.DataFrame({"y": [1, pd.NA, 3]}, dtype=object),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_y(form, path):
    y = FORMS[form]()
    mean = ts.smooth(walk(), y, **path).mean
    assert mean.shape == (3, 1) and mean.dtype == torch.float64
    close(7 * mean, [6, 11, 16])
    assert repr(y) == repr(FORMS[form]())


def test_integers_everywhere():
    one = torch.ones(1, dtype=torch.int64)
    model = ts.StateSpaceModel(lambda x, u: u * x, lambda x: x[0], one, [[1]], 0 * one, np.int32(1))
    close(ts.smooth(model, torch.tensor([1, 2, 3]), np.ones(3, dtype=int)).mean, WALK_MEAN)


@pytest.mark.parametrize("shape", [(0,), (2, 0)])
@pytest.mark.parametrize("method", ["auto", "ipls"])
def test_an_empty_batch(route, shape, method):
    model = curved(dynamics=lambda x, u: x + u, process_noise=lambda u: 1 + u * u)
    y = torch.zeros(*shape, 5, 2, requires_grad=True)
    result = ts.smooth(model, y, y.detach(), lengths=torch.ones(shape), method=method, **route)
    assert result.mean.shape == y.shape and result.cov.shape == (*shape, 5, 2, 2)
    assert result.log_likelihood.shape == shape and result.sample(3).shape == (3, *y.shape)
    assert "0 of 0" in str(result)
    assert ts.kalman_filter(model, y, y.detach()).mean.shape == y.shape


def test_float64_data_with_a_float32_module(path):
    layer = nn.Linear(2, 2)
    y = curved_data().numpy()
    result = ts.smooth(curved(dynamics=layer), y, **path)
    (gradient,) = torch.autograd.grad(result.mean.sum(), layer.weight)
    assert layer.weight.dtype == gradient.dtype == torch.float32
    expected = ts.smooth(curved(dynamics=layer.double()), y, **path).mean
    close(result.mean, expected)
    close(gradient, torch.autograd.grad(expected.sum(), layer.weight)[0], 1e-6, dtype=torch.float32)


def test_a_function_that_builds_its_matrix_in_float32(path):
    def dynamics(x):
        matrix = torch.eye(2)
        matrix[0, 1] = 0.5
        return matrix @ x

    expected = ts.smooth(curved(dynamics=lambda x: tensor([[1, 0.5], [0, 1]]) @ x), curved_data())
    close(ts.smooth(curved(dynamics=dynamics), curved_data(), **path).mean, expected.mean)


def test_nan_in_inputs_that_nothing_uses(path):
    """Row 0 of a control, and the place and variance of a sensor that saw nothing."""
    model = curved(
        dynamics=lambda x, u: x + u[0],
        observation=lambda x, u: (x - u[1:3]).square(),
        observation_noise=lambda u: u[3:5],
    )
    y, clean = curved_data().abs(), torch.ones(6, 5, dtype=torch.float64)
    holes = clean.clone()
    holes[0, 0], holes[1, 1:], holes[3, 1], holes[3, 3] = NAN, NAN, NAN, NAN
    results = [ts.smooth(model, y, u.requires_grad_(), **path) for u in (clean, holes)]
    close(results[1].mean, results[0].mean)
    pairs = zip(results, (clean, holes), strict=True)
    close(*(torch.autograd.grad(r.log_likelihood, u)[0] for r, u in pairs))


def test_a_function_that_is_undefined_where_nothing_is_observed(path):
    gain = tensor(1.0, grad=True)
    model = walk(
        dynamics=lambda x: x - 2, observation=lambda x: (gain * x).sqrt(), prior_mean=[1.0]
    )
    result = ts.smooth(model, [1, NAN, NAN], **path)
    close(result.mean, [1, -1, -3])
    assert torch.autograd.grad(result.mean.sum(), gain)[0].isfinite()


def test_no_global_state_changes(path):
    def state():
        flags = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()
        return *flags, torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()

    before = state()
    ts.smooth(walk(observation=torch.sinh), WALK_Y, starts=9, **path).std.sum()
    assert state() == before


MASKED = np.ma.masked_equal([[1], [-99], [3]], -99)
GAPS = {
    "masked array": MASKED,
    "masked rows": list(MASKED),
    "masked constant": [[1], [np.ma.masked], [3]],
    "masked objects": MASKED.astype(object),
    "pd.NA": [[1], [pd.NA], [3]],
    "a whole row of None": [[1], None, [3]],
    "object array": np.array([[1], [pd.NA], [3]], dtype=object),
    "frame": pd.DataFrame({"y": pd.array([1, None, 3], dtype="UInt8")}),
    "pandas arrays": [pd.array([x], dtype="Int64") for x in (1, None, 3)],
    "series of rows": pd.Series([np.array([1]), None, np.array([3])]),
    "tensors and None": [torch.tensor([1]), [None], torch.tensor([3], dtype=torch.uint8)],
}


@pytest.mark.parametrize("plain", [np.array, tensor, list])
@pytest.mark.parametrize("form", GAPS)
def test_a_gap_survives_any_nesting(form, plain):
    y = [[plain([[1], [2], [3]]), GAPS[form]]]
    mean = ts.smooth(walk(), y).mean
    assert mean.shape == (1, 2, 3, 1) and mean.dtype == torch.float64
    close(mean[0, 0], WALK_MEAN)
    close(7 * mean[0, 1], [6, 11, 16])


@pytest.mark.filterwarnings("ignore:.*MaskedTensor")
def test_a_masked_tensor():
    y = torch.masked.masked_tensor(tensor([1, -99, 3]), torch.tensor([True, False, True]))
    close(7 * ts.smooth(walk(), y).mean, [6, 11, 16])


def test_tensors_in_nested_lists_keep_their_gradients():
    first = tensor(1.0, grad=True)
    mean = ts.smooth(walk(), [[first], [2], np.array([3])]).mean
    close(13 * torch.autograd.grad(mean[0, 0], first)[0], 5.0)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int8, torch.uint16, torch.int32])
def test_small_integer_types(dtype):
    y = torch.tensor([1, 2, 3] * 100).to(dtype)
    mean = ts.smooth(walk(), y, lengths=torch.tensor(3).to(dtype), solver="parallel").mean
    close(mean[:3], WALK_MEAN)


TIMES = 1.7e9 + 10 * np.arange(4)
STAMPS = np.stack([TIMES - 10, TIMES], 1)
STEADY = torch.tensor([0.0, 10, 20, 30])


@pytest.mark.parametrize("form", [np.array, tensor, pd.DataFrame, lambda x: tensor(x).long()])
def test_time_stamps_beside_float32_data(route, form):
    model = walk(dynamics=lambda x, u: x + (u[1] - u[0]), process_noise=0.01)
    mean = ts.smooth(model, STEADY, form(STAMPS), **route).mean
    assert mean.dtype == torch.float32
    close(mean, STEADY, 1e-5, dtype=torch.float32)


def test_time_stamps_in_a_noise_or_a_captured_table(path):
    expected = ts.smooth(walk(process_noise=10.0), STEADY).mean
    model = walk(process_noise=lambda u: u[1] - u[0])
    close(ts.smooth(model, STEADY, STAMPS, **path).mean, expected, 1e-5, dtype=torch.float32)
    table = tensor(TIMES)
    model = walk(dynamics=lambda x: x + (table[1] - table[0]), process_noise=0.01)
    close(ts.smooth(model, STEADY, **path).mean, STEADY, 1e-5, dtype=torch.float32)


@pytest.mark.parametrize("form", [np.array, torch.tensor, pd.Series, list])
def test_integers_too_long_for_float64_are_named(form):
    nanoseconds = form([1_700_000_000_000_000_000 + 1000 * k for k in range(3)])
    with pytest.warns(RuntimeWarning, match="inputs: float64 rounds integers.*origin"):
        ts.smooth(walk(dynamics=lambda x, u: x + 0 * u), WALK_Y, nanoseconds)


class Optional(nn.Module):
    def forward(self, x, inputs=None):
        return x if inputs is None else inputs * x


@pytest.mark.parametrize(
    "dynamics",
    [
        lambda x, u=None: x if u is None else u * x,
        lambda x, *, u=None: x if u is None else u * x,
        Optional(),
    ],
)
def test_an_optional_second_argument(dynamics, path):
    model = walk(dynamics=dynamics)
    close(70 * ts.smooth(model, WALK_Y, [7, 2, 0.5], **path).mean, [61, 148, 142])
    close(ts.smooth(model, WALK_Y, **path).mean, WALK_MEAN)


def test_optional_inputs_of_a_drift_and_a_noise():
    optional = walk(
        dynamics=ts.discretize(lambda x, u=None: -x if u is None else u - x, 0.5),
        process_noise=lambda u=None: 1.0 if u is None else u,
    )
    required = walk(dynamics=ts.discretize(lambda x, u: u - x, 0.5), process_noise=lambda u: u)
    close(*(ts.smooth(model, WALK_Y, [7, 2, 0.5]).mean for model in (optional, required)))


@pytest.mark.parametrize(
    "dynamics",
    [lambda x, gain=1.0: gain * x, ts.discretize(torch.sin, 0.1), ts.models.ConstantVelocity(1, 1)],
)
def test_inputs_that_nothing_takes_give_a_warning(dynamics):
    model, y = curved(dynamics=dynamics), curved_data()
    with pytest.warns(UserWarning, match="inputs: no function of the model takes them") as caught:
        close(ts.smooth(model, y, torch.ones(6, 1)).mean, ts.smooth(model, y).mean)
    assert caught[0].filename == __file__


def test_a_diverged_encoder_gives_a_warning():
    y = torch.ones(2, 3, 1, requires_grad=True) * NAN
    with pytest.warns(RuntimeWarning, match="y: .*all NaN.*diverged"):
        ts.smooth(walk(), y)


EMPTY = {
    "starts": ({}, {"starts": 3}),
    "init": ({}, {"init": torch.zeros(0, 5, 2)}),
    "eks": ({}, {"method": "eks"}),
    "progress": ({}, {"progress": True}),
    "a prior for each": ({"prior_mean": torch.zeros(0, 2)}, {}),
    "singular": ({"process_noise": 0.0}, {}),
    "heavy tails": ({"observation_noise": ts.StudentT(1, 4)}, {}),
    "counts": ({"observation_noise": ts.Likelihood(lambda z: Poisson(z.exp()))}, {}),
}


@pytest.mark.parametrize("name", EMPTY)
def test_an_empty_batch_trains(route, name):
    layer, y = nn.Linear(2, 2), torch.zeros(0, 5, 2, requires_grad=True)
    parts, options = EMPTY[name]
    result = ts.smooth(curved(dynamics=layer, **parts), y, **options, **route)
    outputs = result.mean, result.cost, result.std, result.cross_cov, result.log_likelihood
    sum(x.sum() for x in outputs).backward()
    assert y.grad.shape == y.shape and not layer.weight.grad.any()


def test_a_sparse_column():
    y = pd.Series([1, np.nan, 3], dtype="Sparse[float]")
    close(ts.smooth(walk(), y).mean, tensor([6.0, 11.0, 16.0]) / 7)


def test_an_argument_for_the_inputs_with_a_default_of_its_own():
    model = walk(dynamics=lambda x, u=1.0: u * x, observation_noise=lambda u: 1 + 0 * u[0])
    with pytest.warns(UserWarning, match="dynamics does not get them.*`u` defaults to 1.0"):
        ts.smooth(model, [1.0, 2.0, 3.0], [7.0, 2.0, 0.5])
