"""What users really pass."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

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
    close(gradient, torch.autograd.grad(expected.sum(), layer.weight)[0], 1e-6)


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
