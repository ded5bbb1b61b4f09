"""The filter's innovations and likelihood, against textbook filters and statsmodels."""

import copy
import math
import pickle

import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
import torch
from torch.utils._pytree import tree_map

import torchsmooth as ts
from tests.minimize.test_exact import CASES, TREND, data_for, linear
from tests.support import INF, NAN, close, curved, curved_data, randn, seeded, tensor, walk
from torchsmooth._engines import exact_filter

NAMES = "mean", "cov", "innovation", "innovation_cov", "log_likelihood"
MIXING = [[0.9, 0.2], [-0.1, 0.8]]
MORE = {
    "constants, nearly": (np.eye(2), [[1, 0.3]], 0.0, 1e-30, 1.0),
    "no noise at all, nearly": (MIXING, [[1, 0.3]], 0.0, 1e-14, 1.0),
    "the second component": (MIXING, [[0, 1]], [[1, 0.5], [0.5, 1]], 1e-25, 1.0),
    "both components": (MIXING, np.eye(2), [[1, 0.5], [0.5, 1]], [1, 1e-25], 1.0),
    "a wide trend": (TREND, [[1, 0]], [0.3, 0.1], 0.5, 1e16),
    "almost common noise": (MIXING, [[1, 0.5], [0.3, -1]], 1.0, [[1, 2], [2, 4 + 2**-40]], 1.0),
    "not invertible": ([[0, 1], [0, 0]], [[1, 0]], [[1, 2], [2, 4]], 0, [[5, 2], [2, 4]]),
    "flat, two sensors": (TREND, [[1, 0], [2, 0]], [0.3, 0.1], [[1, 0.5], [0.5, 2]], INF),
    "flat, seen mixed": (MIXING, [[1, 0.3]], 1.0, 0.5, INF),
    "flat, nearly exact": (MIXING, [[1, 0.3]], 1.0, 1e-20, INF),
}


@mpmath.workdps(200)
def textbook(F, H, Q, R, P, y):
    """The plain recursion in many digits, with 1e60 for a flat variance."""

    def matrix(value, size):
        value = np.array(value, float)
        value = value if value.ndim == 2 else np.diag(np.broadcast_to(value, size))
        return mpmath.matrix(np.where(value == INF, 1e60, value).tolist())

    def rounded(value):
        value = tensor(np.array(value.tolist(), float))
        return torch.where(value.abs() > 1e45, value * INF, value)

    d, m = len(F), len(H)
    total = int((np.array(P) == INF).sum() * (1 if np.ndim(P) else d)) * mpmath.log(1e60) / 2
    F, H, Q, R, P = map(matrix, (F, H, Q, R, P), (d, m, d, m, d))
    x, rows = mpmath.ones(d, 1) / 4, []
    for k, row in enumerate(y):
        if k:
            x, P = F * x, F * P * F.T + Q
        S, seen = H * P * H.T + R, ~row.isnan()
        innovation = row - rounded(H * x)[:, 0]
        if seen.any():
            pick = mpmath.matrix(np.eye(m)[seen.numpy()].tolist())
            miss, spread = mpmath.matrix(row[seen].tolist()) - pick * H * x, pick * S * pick.T
            gain = P * (pick * H).T * spread**-1
            x, P = x + gain * miss, P - gain * spread * gain.T
            square = (miss.T * spread**-1 * miss)[0]
            total -= (mpmath.log(mpmath.det(2 * mpmath.pi * spread)) + square) / 2
        rows.append((rounded(x)[:, 0], rounded(P), innovation, rounded(S)))
    return *map(torch.stack, zip(*rows, strict=True)), tensor(float(total))


def extended(model, y):
    """The extended filter, for constant covariances."""
    x, P, total, rows = model.prior_mean, model.prior_cov, 0, []
    for k, row in enumerate(y):
        if k:
            F = torch.func.jacrev(model.dynamics)(x)
            x, P = model.dynamics(x), F @ P @ F.T + model.process_noise
        H, seen = torch.func.jacrev(model.observation)(x), ~row.isnan()
        innovation, S = row - model.observation(x), H @ P @ H.T + model.observation_noise
        if seen.any():
            miss, spread = innovation[seen], S[seen][:, seen]
            gain = P @ H[seen].T @ spread.inverse()
            x, P = x + gain @ miss, P - gain @ spread @ gain.T
            total -= ((2 * math.pi * spread).logdet() + miss @ spread.inverse() @ miss) / 2
        rows.append((x, P, innovation, S))
    return *map(torch.stack, zip(*rows, strict=True)), total


def values(filtered):
    return [getattr(filtered, name) for name in NAMES]


def agree(found, expected, tolerance=1e-8):
    for name, a, b in zip(NAMES, found, expected, strict=True):
        options = {"rtol": tolerance, "atol": tolerance, "equal_nan": True}
        torch.testing.assert_close(a, b, **options, msg=lambda text, name=name: f"{name}: {text}")


@pytest.mark.parametrize("name", CASES | MORE)
def test_linear_models(name):
    case = (CASES | MORE)[name]
    y = data_for(name, 9) if name in CASES else randn(9, len(case[1]))
    y[3], y[-2, 0] = NAN, NAN
    found, expected = values(ts.kalman_filter(linear(*case), y)), textbook(*case, y)
    agree(found, expected)
    variances = found[3].diagonal(0, 1, 2), expected[3].diagonal(0, 1, 2)
    torch.testing.assert_close(*variances, rtol=1e-8, atol=0)  # however small they are
    if name in CASES:
        close(found[4], ts.smooth(linear(*case), y).log_likelihood, 1e-8)


@pytest.mark.parametrize("variance", [0.0, 1e-25])
def test_a_long_moving_average_that_is_not_invertible(variance):
    F, H, Q, _, P = MORE["not invertible"]
    y = randn(150, 1)
    y[100] = NAN  # the roots have stood still before this, and must move again
    agree(
        values(ts.kalman_filter(linear(F, H, Q, variance, P), y)), textbook(F, H, Q, variance, P, y)
    )


def test_the_least_noise_ends_an_unstable_recursion():
    """From a known start the means double up to 1e12, and keep the rounding errors of that size."""
    F, H, Q, *_ = MORE["not invertible"]
    case, y = (F, H, Q, 1e-25, Q), randn(80, 1)
    found, (mean, cov, _, spread, total) = ts.kalman_filter(linear(*case), y), textbook(*case, y)
    close(found.mean / mean.abs().max(), mean / mean.abs().max(), 1e-14)
    close(found.cov, cov)
    close(found.innovation_cov, spread)
    close(found.log_likelihood, total)


@pytest.mark.parametrize(
    "noise", [[[0.5, -0.2], [-0.2, 0.4]], [[0, 0], [0, 0.4]], [[1, 2], [2, 4]]]
)
def test_a_curved_model(noise):
    model, y = curved(observation_noise=tensor(noise)), curved_data(8)
    agree(values(ts.kalman_filter(model, y)), extended(model, y))


def test_a_curved_model_with_a_flat_prior():
    y = curved_data(8)
    found = ts.kalman_filter(curved(prior_cov=INF), y)
    mean, cov, _, spread, total = extended(curved(prior_cov=1e7 * torch.eye(2).double()), y)
    close(found.mean, mean, 1e-5)
    close(found.cov, cov, 1e-5)
    close(found.innovation_cov[1:], spread[1:], 1e-5)
    close(found.log_likelihood, total + math.log(1e7), 1e-5)


def like_statsmodels(found, theirs):
    output, start = theirs.filter_results, theirs.nobs_diffuse
    close(found.log_likelihood, theirs.llf_obs.sum(), 1e-8)
    close(found.mean, output.filtered_state.T.copy(), 1e-7)
    close(found.innovation, output.forecasts_error.T.copy(), 1e-7)
    close(found.innovation_cov[start:], output.forecasts_error_cov.T[start:].copy(), 1e-7)
    close(found.cov[start:], output.filtered_state_cov.T[start:].copy(), 1e-7)
    assert (found.innovation_cov[:start] == INF).all()


def test_the_nile():
    y = sm.datasets.nile.load().data["volume"].to_numpy()
    theirs = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    theirs.ssm.tolerance = 0
    model = walk(process_noise=1469.1, observation_noise=15099.0, prior_cov=INF)
    like_statsmodels(ts.kalman_filter(model, y), theirs.filter([15099.0, 1469.1]))


@pytest.mark.parametrize("differences", [0, 1, 2])
def test_arima(differences):
    y = randn(200).numpy()
    theirs = sm.tsa.SARIMAX(y, order=(2, differences, 1), use_exact_diffuse=True)
    theirs.ssm.tolerance = 0
    theirs = theirs.filter([0.6, -0.3, 0.4, 1.5])
    output, prior = theirs.filter_results, "stationary"
    F, H, G = (x[..., 0] for x in (output.transition, output.design, output.selection))
    if differences:
        prior = np.where(output.initial_diffuse_state_cov > 0, INF, output.initial_state_cov)
    model = linear(F, H, 1.5 * G @ G.T, 0.0, prior)
    model.prior_mean = torch.zeros_like(model.prior_mean)
    like_statsmodels(ts.kalman_filter(model, y), theirs)


def test_a_regression_with_flat_coefficients_is_least_squares():
    inputs, y = randn(30, 3), randn(30, 1, seed=1)
    inputs[:10, 2] = 0  # so that one coefficient stays open
    model = ts.StateSpaceModel(lambda x: x, lambda x, u: u @ x, 0.0, 0.5, [0, 0, 0], INF)
    found = ts.kalman_filter(model, y, inputs)
    close(found.mean[-1], torch.linalg.lstsq(inputs, y).solution[:, 0])
    close(found.cov[-1], 0.5 * (inputs.T @ inputs).inverse())
    close(found.cov[9, :2, :2], 0.5 * (inputs[:10, :2].T @ inputs[:10, :2]).inverse())
    assert found.cov[9, 2].tolist() == [0, 0, INF]
    assert found.innovation_cov.isinf().flatten().nonzero().flatten().tolist() == [0, 1, 10]
    close(found.log_likelihood, ts.smooth(model, y, inputs).log_likelihood)


@pytest.mark.parametrize(
    ("name", "most"), [("flat", 2), ("a wide trend", 2), ("not invertible", 99)]
)
def test_few_rows_need_the_slow_update(name, most, monkeypatch):
    calls, condition = [], exact_filter.condition
    monkeypatch.setattr(exact_filter, "condition", lambda *x: calls.append(0) or condition(*x))
    ts.kalman_filter(linear(*(CASES | MORE)[name]), randn(300, 1))
    assert 0 < len(calls) <= most


@pytest.mark.parametrize("prior", [1.0, INF])
def test_no_item_depends_on_its_neighbours(prior):
    model = linear(MIXING, [[1, 0.3]], 1.0, lambda u: u[0], prior)
    y, lengths = randn(2, 3, 8, 1), torch.tensor([[8, 5, 8], [8, 6, 8]])
    variances = tensor([[0, 0, 1e-20], [1, 1, 0]]).view(2, 3, 1, 1).repeat(1, 1, 8, 1)
    y[1, 0, :3], y[1, 2, 4], variances[1, 1, 2] = NAN, INF, 0
    with pytest.warns(ts.ConvergenceWarning, match=r"NON_FINITE for item \(1, 2\)"):
        together = ts.kalman_filter(model, y, variances, lengths=lengths)
    for item in list(np.ndindex(2, 3))[:-1]:
        rows = (*item, slice(lengths[item]))
        own = [x[rows] for x in values(together)[:4]] + [together.log_likelihood[item]]
        agree(own, values(ts.kalman_filter(model, y[rows], variances[rows])))
    for rows in ((0, 1, slice(5, None)), (1, 2, slice(4, None))):
        assert together.innovation[rows].isnan().all() and (together.mean[rows] == 0).all()
        assert (together.innovation_cov[rows] == 1).all()
    assert together.log_likelihood[1, 2] == 0


def test_exact_observations_that_repeat_or_contradict():
    model = walk(observation=lambda x: torch.cat([x, 0.3 * x]), observation_noise=0)
    with pytest.warns(ts.ConvergenceWarning, match="INFEASIBLE for item 1"):
        found = ts.kalman_filter(model, [[[1, 0.3], [3, 0.9]], [[1, 0.3], [3, 0.91]]])
    close(found.mean, [[1, 3], [1, 3]])
    close(found.log_likelihood, [-2.5 - math.log(2 * math.pi), -INF])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_system_without_any_noise(dtype):
    model = linear([[0.9, 0.3], [-0.3, 0.9]], [[1, 0.5]], 0.0, 0.0, 1.0)
    states, y = model.simulate(100, generator=seeded())
    found = ts.kalman_filter(model, y.to(dtype))
    close(found.mean[1:], states[1:], 1e-5, dtype)
    assert not found.cov[1:].any() and not found.innovation_cov[2:].any()
    close(found.log_likelihood, ts.kalman_filter(model, y[:2]).log_likelihood, 1e-5, dtype)


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_a_state_that_the_data_cannot_determine(noise):
    case, y = (np.eye(2), [[1, 0.3]], 1.0, noise, INF), randn(20, 1)
    with pytest.warns(ts.ConvergenceWarning, match="UNDETERMINED: the data cannot determine"):
        found = ts.kalman_filter(linear(*case), y)
    agree(values(found), [*textbook(*case, y)[:4], tensor(0.0)])


def test_a_flat_state_that_is_forgotten_unseen():
    with pytest.warns(ts.ConvergenceWarning, match="UNDETERMINED"):
        found = ts.kalman_filter(walk(dynamics=lambda x: 0 * x, prior_cov=INF), [NAN, 1, 1])
    close(found.cov, [INF, 0.5, 0.5])


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_angles_are_wrapped(noise):
    found = ts.kalman_filter(walk(observation_angles=[0], observation_noise=noise), [6.0])
    close(found.innovation, [6 - 2 * math.pi])
    close(found.mean, [(6 - 2 * math.pi) / (1 + noise)])


@pytest.mark.parametrize("form", [lambda u: u[:2], lambda u: u[:2].diag()])
def test_missing_entries_show_no_placeholder(form):
    model = walk(observation=lambda x, u: torch.cat([x, u[2] * x]), observation_noise=form)
    y = tensor([[NAN, NAN], [NAN, NAN], [NAN, NAN], [1, NAN]])
    inputs = tensor([[5, 7, 2], [NAN, 7, 2], [5, 7, 3], [5, 7, NAN]])
    expected = [[[6, 2], [2, 11]], [[NAN, 4], [4, 15]], [[8, 9], [9, 34]], [[9, NAN], [NAN, NAN]]]
    found = ts.kalman_filter(model, y, inputs)
    torch.testing.assert_close(found.innovation_cov, tensor(expected), equal_nan=True)
    close(found.log_likelihood, -(math.log(18 * math.pi) + 1 / 9) / 2)


def test_inputs_that_nothing_was_meant_to_use():
    table = tensor([2.0, 3.0])

    def pick(u):
        return table.gather(0, u.long())

    model = walk(observation=lambda x, u: pick(u) * x, observation_noise=pick)
    found = ts.kalman_filter(model, [NAN, NAN, 1], [NAN, 0, 1]).innovation_cov.flatten()
    torch.testing.assert_close(found, tensor([NAN, 10, 30]), equal_nan=True)


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_a_known_state_needs_no_derivative(noise):
    def model(term):
        parts = {"dynamics": lambda x: x + term(x), "observation": lambda x: x[1] + term(x)}
        noises = {"process_noise": [0, 1], "observation_noise": noise, "prior_cov": [0, 1]}
        return walk(**parts, **noises, prior_mean=[0, 0])

    pair = model(lambda x: x[0].sqrt()), model(lambda x: 0)
    agree(*(values(ts.kalman_filter(own, [1, NAN, 2])) for own in pair))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("changes", [{"observation_noise": 0.0}, {"prior_cov": INF}])
def test_code_that_takes_only_float32(changes):
    layer, y = torch.nn.Linear(2, 2), curved_data().float()
    models = (curved(dynamics=own, **changes) for own in (torch.jit.script(layer), layer))
    agree(*(values(ts.kalman_filter(model, y)) for model in models), 1e-4)


def test_many_outputs():
    H, y = randn(40, 2), randn(4, 40, seed=1)
    y[1, ::3] = NAN
    model = curved(
        observation=lambda x: (H @ x).sin(), observation_noise=torch.eye(40).double() / 3
    )
    agree(values(ts.kalman_filter(model, y)), extended(model, y))


def test_a_matrix_of_the_outputs_is_made_only_on_request():
    """It would take 10 TB."""
    count = 500_000
    model = walk(observation=lambda x: x[:1].expand(count), prior_mean=[0, 0])
    found = pickle.loads(pickle.dumps(ts.kalman_filter(model, torch.ones(5, count).double())))
    assert found.innovation.shape == (5, count) and found.log_likelihood.isfinite()
    with pytest.raises(ValueError, match="innovation_cov: expected what fits in memory"):
        _ = found.innovation_cov


def test_it_is_still_a_tuple_of_two():
    found = ts.kalman_filter(walk(), [1.0, 2.0])
    mean, cov = found
    assert found[0] is mean and found._asdict() == {"mean": mean, "cov": cov}
    assert repr(found).startswith("Filtered(mean=") and found._fields == ("mean", "cov")
    if torch.__version__ >= "2.7":  # before, torch knows no subclass of a named tuple
        assert isinstance(tree_map(torch.clone, found), ts.Filtered)
    copies = copy.copy(found), copy.deepcopy(found), pickle.loads(pickle.dumps(found))
    for twin in (*copies, found._replace(mean=mean.clone())):
        assert type(twin) is ts.Filtered
        agree(values(twin), values(found), 0)
    old = pickle.loads(b"ctorchsmooth._interface.kalman_filter\nFiltered\n(I1\nI2\ntR.")
    assert old == ts.Filtered(1, 2) == (1, 2)
    with pytest.raises(AttributeError, match="no innovation, since it was made from a mean"):
        _ = old.innovation


def test_the_values_outlast_the_model_and_have_no_gradient():
    gain, noise, y = tensor(0.5, grad=True), tensor(2.0, grad=True), tensor([1, 2])
    model = walk(dynamics=lambda x: gain * x, observation_noise=noise)
    expected, found = values(ts.kalman_filter(model, y)), ts.kalman_filter(model, y)
    with torch.no_grad():
        for value in (gain, noise, y):
            value.add_(1)
    agree(values(found), expected, 0)
    for value in values(found):
        with pytest.raises(RuntimeError, match="kalman_filter's output"):
            value.sum().backward()
    assert not any(x.requires_grad for x in values(copy.deepcopy(found)))


@pytest.mark.parametrize("prior", [1.0, INF])
def test_an_empty_batch(prior):
    found = ts.kalman_filter(curved(prior_cov=prior), torch.zeros(0, 3, 2))
    assert [x.shape for x in values(found)[2:]] == [(0, 3, 2), (0, 3, 2, 2), (0,)]
