"""Large linear models, against statsmodels and the dense solver; and what counts as linear."""

import gc

import pytest
import torch

import torchsmooth as ts
from scripts.benchmarks import seasonal
from tests.support import MAP_METHODS, NAN, close, randn
from torchsmooth._capture.function import CapturedFunction
from torchsmooth._engines.affine import is_affine
from torchsmooth._solvers import sequential

SIZE, STEPS, SEEN = 13, 7, 3
A, H, C = randn(SIZE, SIZE) / 4, randn(SEEN, SIZE, seed=1), randn(SEEN, SEEN, seed=2)
LAYER = torch.nn.Linear(SIZE, SIZE).double()
ORDER = torch.arange(SIZE).flip(0)


def is_shared(result):
    return "shared matrices" in repr(result)


def linear(**changes):
    parts = {
        "dynamics": lambda x, u: A @ x + u.sin(),
        "observation": lambda x: H @ x + 1,
        "process_noise": 0.3,
        "observation_noise": 0.5,
        "prior_mean": randn(SIZE, seed=3),
        "prior_cov": 2.0,
    }
    return ts.StateSpaceModel(**{**parts, **changes})


def data():
    y = randn(3, STEPS, SEEN, seed=4)
    y[0, 2], y[1, 0, 1], y[1, 3, :2], y[2] = NAN, NAN, NAN, NAN
    return {"y": y, "inputs": randn(3, STEPS, 1, seed=5), "lengths": torch.tensor([STEPS, 5, 1])}


def agree(model, given, **options):
    result = ts.smooth(model, **given, **options)
    expected = ts.smooth(model, **given, solver="dense", compile=False)
    assert result.converged.all()
    for name in ("mean", "std", "log_likelihood", "cov", "cost"):
        close(getattr(result, name), getattr(expected, name), 1e-6)
    return result


def test_a_seasonal_model_agrees_with_statsmodels():
    model, y = seasonal.problem(seasons=20, steps=90)
    eye = torch.eye(21, dtype=y.dtype)
    arrays = seasonal.dynamics(eye), seasonal.observation(eye), model.prior_mean, y
    mean, std = seasonal.with_statsmodels(*(x.numpy() for x in arrays), univariate=False)
    result = ts.smooth(model, y)
    assert is_shared(result)
    close(result.mean, mean, 1e-8)
    close(result.std, std, 1e-7)
    single = ts.smooth(model.float(), y.float())
    close(single.mean, mean, 1e-4, dtype=torch.float32)
    close(single.std, std, 1e-4, dtype=torch.float32)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"process_noise": A @ A.T, "observation_noise": C @ C.T},
        {"process_noise": lambda u: (1 + u.square()).expand(SIZE)},
        {"observation_noise": lambda u: (1 + u.square()).expand(SEEN)},
    ],
)
def test_noises_gaps_and_lengths(changes):
    assert is_shared(agree(linear(**changes), data()))


def test_each_item_may_have_its_own_prior():
    prior = randn(3, SIZE), torch.eye(SIZE).double() * randn(3, 1, 1).exp()
    assert is_shared(agree(linear(), {**data(), "prior": prior}))


def test_one_row_and_no_measurement():
    y = torch.full((1, SEEN), NAN, dtype=torch.float64)
    assert is_shared(agree(linear(dynamics=lambda x: A @ x), {"y": y}))


@pytest.mark.parametrize("method", MAP_METHODS[1:])
def test_every_method(method):
    assert is_shared(agree(linear(), data(), method=method))


def test_compiled_terms():
    assert "compiled path" in repr(agree(linear(), data(), compile=True))


def test_gradients():
    def gradients(**options):
        F, noise = A.clone().requires_grad_(), randn(SIZE).exp().requires_grad_()
        given = data()
        model = linear(dynamics=lambda x, u: F @ x + u, process_noise=lambda u: noise)
        result = ts.smooth(model, **given | {"y": given["y"].requires_grad_()}, **options)
        loss = result.mean.square().sum() + result.std.sum() + result.log_likelihood.sum()
        return torch.autograd.grad(loss, [F, noise, given["y"]])

    for found, expected in zip(gradients(), gradients(solver="dense", compile=False), strict=True):
        close(found, expected, 1e-7)


def test_a_result_does_not_keep_the_factors():
    result = ts.smooth(linear(), **data())
    gc.collect()
    assert is_shared(result)
    assert not any(type(x) is sequential.Factors for x in gc.get_objects())


@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics": lambda x, u: u * (A @ x)},
        {"observation": lambda x: (H @ x).tanh()},
        {"observation_noise": ts.StudentT(4.0, 1.0)},
    ],
)
def test_other_models_have_a_matrix_for_each_row(changes):
    assert not is_shared(ts.smooth(linear(**changes), **data(), compile=False))


def written(x, u):
    out = torch.zeros_like(x)
    out[1:] = x[:-1]
    out[0] += u[0].exp()
    return out


def squared_through_a_view(x, u):
    out = x.clone()
    out[:1].mul_(x[1:2])
    return out


def scaled_by_written_inputs(x, u):
    scale = torch.ones_like(x)
    scale[3] = u[0]
    return scale * x


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x, u: LAYER(x) - u.cos() * u, True),
        (lambda x, u: x @ A.T / 2 + torch.einsum("ij,j", A, x), True),
        (lambda x, u: x[ORDER].roll(1) - x.mean() + x.cumsum(0), True),
        (lambda x, u: torch.where(ORDER > 3, x, u), True),
        (written, True),
        (lambda x, u: x * x.detach(), False),
        (lambda x, u: x @ x + x, False),
        (lambda x, u: x / u, False),
        (lambda x, u: 1 / x, False),
        (lambda x, u: x.div(2, rounding_mode="floor"), False),
        (lambda x, u: x.long().double(), False),
        (lambda x, u: x.clamp(-1e9, 1e9), False),
        (lambda x, u: torch.where(x > -1e9, x, 0), False),
        (lambda x, u: torch.where(u > 0, x, -x), False),
        (lambda x, u: x[ORDER * (u > 0)], False),
        (squared_through_a_view, False),
        (scaled_by_written_inputs, False),
    ],
)
def test_what_is_affine(function, expected, inference):
    captured = CapturedFunction("f", function, randn(SIZE), randn(1))
    with torch.inference_mode(inference):
        assert is_affine(captured) == expected
