"""Exact observations and flat priors, against the joint Gaussian of all rows in many digits."""

import math

import mpmath
import numpy as np
import pytest
import scipy.optimize
import torch

import torchsmooth as ts
from tests.support import INF, NAN, close, curved, randn, seeded, swirl, tensor, walk

TREND = [[1, 1], [0, 1]]
# F, H, Q, R and the prior's covariance
CASES = {
    "mixed": (np.eye(2) / 2, [[1, 0.3]], 1e4, 0, 1e4),
    "nearly": (np.eye(2) / 2, [[1, 0.3]], 1e4, 1e-12, 1e4),
    "very nearly": (np.eye(2) / 2, [[1, 0.3]], 1.0, 1e-25, 1.0),
    "a large gain": (np.eye(2) / 2, [[1e8, 3e7]], 1.0, 1.0, 1.0),
    "no noise on what is seen": (TREND, [[1, 0]], [0, 0.5], 0, 2.0),
    "the same nearly": (TREND, [[1, 0]], [0, 0.5], 1e-18, 2.0),
    "two rows away": ([[1, 1, 0], [0, 1, 1], [0, 0, 0.9]], [[1, 0, 0]], [0, 0, 1], 0, 1.0),
    "one of two": ([[0.9, 0.2], [-0.1, 0.8]], [[1, 0.5], [0.3, -1]], 1.0, [0, 0.4], 1.0),
    "common noise": ([[0.9, 0.2], [-0.1, 0.8]], [[1, 0.5], [0.3, -1]], 1.0, [[1, 2], [2, 4]], 1.0),
    "moving average": ([[0.5, 1], [0, 0]], [[1, 0]], [[1, 0.5], [0.5, 0.25]], 0, 1.0),
    "a wide prior": (np.diag([0.9, 0.5, -0.7]), [[1, 1, 1]], 1.0, 0, [1e12, 1e12, 1]),
    "flat": (TREND, [[1, 0]], [0.3, 0.1], 0.5, INF),
    "flat and finite": ([[1, 0], [0, 0.5]], [[1, 1]], 1.0, 0.5, [INF, 2]),
    "flat constants": (TREND, [[1, 0]], 0.0, 0.5, INF),
    "flat and exact": (TREND, [[1, 0]], [0, 0.5], 0, INF),
    "flat, finite and exact": (
        [[1, 1, 0], [0, 1, 0], [0, 0, 0.5]],
        [[1, 0.2, 1]],
        1.0,
        0,
        [INF, INF, 2],
    ),
    "a flat walk, seen exactly": ([[1]], [[2]], 0.7, 0, INF),
}


def linear(F, H, Q, R, P):
    F, H = (x if torch.is_tensor(x) else tensor(np.array(x, float)) for x in (F, H))
    return ts.StateSpaceModel(lambda x: F @ x, lambda x: H @ x, Q, R, [0.25] * len(F), P)


def as_matrix(value, size):
    value = np.array(value, float)
    value = value if value.ndim == 2 else np.diag(np.broadcast_to(value, size))
    return mpmath.matrix(np.where(value == INF, 1e50, value).tolist())


@mpmath.workdps(160)
def joint(F, H, Q, R, P, y):
    """Means (T, d), covariances (T, T, d, d) and the log-likelihood, all rows at once."""
    (steps, m), d = y.shape, len(F)
    F, H = (mpmath.matrix(np.array(x, float).tolist()) for x in (F, H))
    flat = int((np.broadcast_to(P, d) == INF).sum())
    response, noise = mpmath.zeros(steps * d), mpmath.zeros(steps * d)
    seen, error = mpmath.zeros(steps * m, steps * d), mpmath.zeros(steps * m)
    for k in range(steps):
        own, measured = slice(k * d, k * d + d), slice(k * m, k * m + m)
        noise[own, own], seen[measured, own] = as_matrix(Q if k else P, d), H
        error[measured, measured] = as_matrix(R, m)
        for j in range(k + 1):
            response[own, j * d : j * d + d] = F ** (k - j)
    kept = mpmath.matrix(np.eye(steps * m)[~y.isnan().flatten().numpy()].tolist())
    mean, cov, seen = (
        response[:, :d] * mpmath.ones(d, 1) / 4,
        response * noise * response.T,
        kept * seen,
    )
    spread = seen * cov * seen.T + kept * error * kept.T
    miss = mpmath.matrix(y[~y.isnan()].tolist()) - seen * mean
    inverse = spread**-1
    density = mpmath.log(mpmath.det(2 * mpmath.pi * spread)) + (miss.T * inverse * miss)[0]
    gain = cov * seen.T * inverse
    mean, cov = (
        tensor(np.array(x.tolist(), float)) for x in (mean + gain * miss, cov - gain * seen * cov)
    )
    likelihood = float((flat * mpmath.log(1e50) - density) / 2)
    return mean.view(steps, d), cov.view(steps, d, steps, d).transpose(1, 2), likelihood


def data_for(name, steps=7):
    _, H, Q, *_ = CASES[name]
    y = randn(steps, len(H)) * np.max(H) * max(np.max(Q), 1) ** 0.5
    y[3], y[-2, 0] = NAN, NAN
    return y


def agrees(result, expected, tolerance=1e-8):
    mean, cov, likelihood = expected
    rows, scale = torch.arange(len(mean)), cov.abs().max().clamp_min(1e-3)
    close(result.mean, mean, tolerance)
    close(result.cov / scale, cov[rows, rows] / scale, tolerance)
    close(result.cross_cov / scale, cov[rows[:-1], rows[1:]] / scale, tolerance)
    close(result.log_likelihood, likelihood, tolerance)


@pytest.mark.parametrize("name", CASES)
def test_every_solver_and_path(name):
    y = data_for(name)
    expected = joint(*CASES[name], y)
    routes = [{"solver": x, "compile": False} for x in ("sequential", "parallel", "dense")]
    for route in (*routes, {"compile": True}):
        agrees(ts.smooth(linear(*CASES[name]), y, **route), expected)


@pytest.mark.parametrize("variance", [0.0, 1e-12])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_known_figures(variance, dtype, path):
    y = torch.tensor([100, 200, 0, -100, 100], dtype=dtype)
    model = ts.StateSpaceModel(
        lambda x: x / 2, lambda x: x[0] + 0.3 * x[1], 1e4, variance, [0, 0], 1e4
    )
    result = ts.smooth(model, y, **path)
    assert result.std[2, 1].item() == pytest.approx(109.73, abs=0.005)
    assert result.log_likelihood.item() == pytest.approx(-31.276, abs=0.0005)
    close(result.sample(3, seeded()) @ y.new_tensor([1, 0.3]), y.expand(3, -1), 1e-4)


def test_a_moving_average_that_is_not_invertible():
    """Its states follow from the data by a recursion that doubles each error."""
    y = randn(300, 1)
    found, expected = (
        ts.smooth(linear([[0, 1], [0, 0]], [[1, 0]], s * np.outer(r, r), 0, "stationary"), y)
        for s, r in ((1, [1, 2.0]), (4, [1, 0.5]))  # two forms of one process
    )
    close(found.mean[:, :1], y, 1e-12)
    close(found.log_likelihood, expected.log_likelihood, 1e-4)
    close(found.std[150], [0, 0], 1e-3)


@pytest.mark.parametrize("name", [x for x in CASES if x not in ("a wide prior", "a large gain")])
def test_gradients(name):
    path = {"compile": len(name) % 2 == 0}
    F, H, Q, R, P = (tensor(np.array(x, float)) for x in CASES[name])
    y, weights = data_for(name, 6), randn(6, len(F), seed=1)

    def outputs(p):
        # Zeros stay zeros: without them the model is another.
        ramp = 1 + p[1] * torch.arange(1, len(F) + 1)
        model = linear(
            F * (1 + p[0]),
            H * ramp,
            Q * p[2].exp(),
            R * p[3].exp(),
            P if P.max() == INF else P * p[4].exp(),
        )
        result = ts.smooth(model, y + p[5] * weights[:, :1], **path)
        moments = (
            (result.mean * weights).sum(),
            (result.cov.sum(-1) * weights).sum() / Q.max().clamp_min(1),
        )
        return torch.stack([*moments, result.cost, result.log_likelihood])

    start = torch.zeros(6, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(outputs, start, eps=1e-5, atol=1e-6, rtol=1e-5)


def test_the_gradient_to_a_variance_that_is_zero():
    F, H, Q, _, P = CASES["no noise on what is seen"]
    y, variance = data_for("mixed") / 100, tensor(0.0, grad=True)
    ts.smooth(linear(F, H, Q, variance, P), y).log_likelihood.backward()
    slope = (joint(F, H, Q, 1e-8, P, y)[2] - joint(F, H, Q, 0, P, y)[2]) / 1e-8
    close(variance.grad, slope, 1e-5)


@pytest.mark.parametrize("steps", [6, 12, 30])
@pytest.mark.parametrize("loading", [0, 1e-4, 1e-2, 0.3])
def test_noise_that_barely_reaches_an_exact_measurement(loading, steps):
    """At 0 a condition has no gain, and near 0 it grows by 1 / loading on each row back."""
    F, y, response = tensor([[0.5, 1], [0, 0.3]]), randn(steps, 1), tensor([loading, 1], grad=True)
    result = ts.smooth(linear(F, [[1, 0]], response.outer(response), 0, 1.0), y)
    reach = torch.stack([F.matrix_power(k)[0] for k in range(steps)])
    lag = torch.arange(steps)[:, None] - torch.arange(1, steps)
    of_noise = (reach @ response)[lag] * (lag >= 0)
    law = torch.distributions.MultivariateNormal(
        reach.sum(1) / 4, reach @ reach.T + of_noise @ of_noise.T
    )
    found, expected = result.log_likelihood, law.log_prob(y[:, 0])
    assert result.converged
    close(found, expected, 1e-7)
    close(*(torch.autograd.grad(x, response)[0] for x in (found, expected)), 1e-5)


def test_the_gradient_to_a_process_variance_that_is_zero():
    F, H, Q, R, P = CASES["no noise on what is seen"]
    y, variances = data_for("mixed") / 100, tensor(Q, grad=True)
    result = ts.smooth(linear(F, H, variances, R, P), y)
    at, beside = joint(F, H, Q, R, P, y), joint(F, H, [1e-8, 0.5], R, P, y)
    for found, slope in (
        (result.log_likelihood, beside[2] - at[2]),
        (result.cov[3].sum(), (beside[1] - at[1])[3, 3].sum()),
    ):
        close(torch.autograd.grad(found, variances, retain_graph=True)[0][0], slope / 1e-8, 1e-5)


@pytest.mark.parametrize("variance", [0, 1e-12, 1e-20])
def test_the_gradient_to_a_loading_that_is_zero(variance):
    F, y, H = [[0.5, 0.3], [-0.2, 0.6]], randn(4, 1), tensor([[1.0, 0.0]], grad=True)
    result = ts.smooth(linear(F, H, 1.0, variance, 1.0), y)
    up, down = (joint(F, [[1, x]], 1.0, variance, 1.0, y) for x in (1e-5, -1e-5))
    for found, change in (
        (result.mean.sum(), (up[0] - down[0]).sum()),
        (result.cov.sum(), (up[1] - down[1]).diagonal().sum()),
        (result.cross_cov.sum(), (up[1] - down[1]).diagonal(1).sum()),
        (result.log_likelihood, up[2] - down[2]),
    ):
        close(torch.autograd.grad(found, H, retain_graph=True)[0][0, 1], change / 2e-5, 1e-6)


def ring(x):
    return x.square().sum()


@pytest.mark.parametrize(("variance", "compile"), [(0.0, False), (1e-16, True)])
def test_a_curved_observation_is_a_constraint(variance, compile):
    path = {"compile": compile}
    model = curved(observation=ring, observation_noise=variance, prior_mean=tensor([1, -0.5]))
    y = tensor([1.0, 1.5, 0.8, 1.2], grad=True)
    result = ts.smooth(model, y, **path)

    def cost(angles):
        x = y.detach().sqrt()[:, None] * torch.stack([angles.cos(), angles.sin()], 1)
        first, later = x[0] - model.prior_mean, x[1:] - torch.vmap(swirl)(x[:-1])
        total = first @ model.prior_cov.inverse() @ first
        return (total + (later @ model.process_noise.inverse() * later).sum()) / 2

    angles = torch.atan2(*result.mean.detach().T.flip(0))
    best = scipy.optimize.minimize(lambda a: cost(tensor(a)).item(), angles.numpy() + 0.1)
    hessian = torch.autograd.functional.hessian(cost, angles)
    close(result.mean.square().sum(1), y.detach(), 1e-12)
    close(result.cost, best.fun, 1e-8)
    close(result.std.square().sum(1), y.detach() * hessian.inverse().diagonal(), 1e-8)
    # The area element in (y, angle) is 1/2.
    noises = model.prior_cov.logdet() + 3 * model.process_noise.logdet() + hessian.logdet()
    close(
        result.log_likelihood,
        -best.fun - noises / 2 - 2 * math.log(2 * math.pi) - 4 * math.log(2),
        1e-8,
    )
    assert torch.autograd.gradcheck(
        lambda y: ts.smooth(model, y, **path).log_likelihood, y, fast_mode=True
    )
    assert torch.autograd.gradgradcheck(
        lambda y: ts.smooth(model, y, **path).mean, y, fast_mode=True
    )


def test_items_with_and_without_exact_rows(path):
    F, H, Q, _, P = CASES["mixed"]
    model, y = linear(F, H, Q, lambda u: u[0], P), 100 * randn(4, 7, 1)
    y[3, 2] = INF
    variances, lengths = tensor([0, 5, 0, 0]).view(4, 1, 1), [7, 7, 4, 7]
    result = ts.smooth(model, y, variances, lengths=lengths, on_failure="ignore", **path)
    assert result.status.tolist() == [0, 0, 0, ts.Status.NON_FINITE]
    for i, length in enumerate(lengths[:3]):
        mean, _, likelihood = joint(F, H, Q, variances[i].item(), P, y[i, :length])
        close(result.mean[i, :length], mean)
        close(result.log_likelihood[i], likelihood)


def test_exact_observations_that_repeat_or_contradict():
    model = walk(observation=lambda x: torch.cat([x, 2 * x]), observation_noise=0)
    with pytest.warns(ts.ConvergenceWarning, match="INFEASIBLE for item 1"):
        result = ts.smooth(model, [[[1, 2], [3, 6]], [[1, 2], [3, 7]]])
    close(result.mean[0], [1, 3])
    close(result.log_likelihood[0], -2.5 - math.log(2 * math.pi))


@pytest.mark.parametrize("steps", [1, 6])
def test_a_short_series_is_taken_back_to_its_prior(steps):
    case, y = (np.eye(2), [[1, 0.3]], 0.0, 1e-20, 1.0), torch.ones(steps, 1).double()
    agrees(ts.smooth(linear(*case), y), joint(*case, y), 1e-7)


@pytest.mark.parametrize("variance", [1e-14, 1e-20])
def test_a_long_one_says_that_it_has_lost_a_direction(variance):
    model, y = linear(np.eye(2), [[1, 0.3]], 0.0, variance, 1.0), torch.ones(100, 1).double()
    assert not ts.smooth(model, y, on_failure="ignore").converged


def test_a_system_without_any_noise():
    model = linear([[0.9, 0.3], [-0.3, 0.9]], [[1, 0.5]], 0.0, 0.0, 1.0)
    states, y = model.simulate(30, generator=seeded())
    result = ts.smooth(model, y)
    close(result.mean, states)
    close(result.std, torch.zeros_like(states))


@pytest.mark.parametrize("noise", [0.0, 1.0])
@pytest.mark.parametrize("seen", [[[1, 0]], [[1, 0.3]]])
def test_a_state_that_the_data_cannot_determine(seen, noise, path):
    model = linear(np.eye(2), seen, 1.0, noise, INF)
    with pytest.warns(ts.ConvergenceWarning, match="UNDETERMINED: the data cannot determine"):
        result = ts.smooth(model, randn(20, 1), **path)
    assert result.mean.isfinite().all() and result.log_likelihood == 0


def test_one_series_is_too_short_for_its_flat_prior(path):
    y = randn(2, 5, 1)
    with pytest.warns(ts.ConvergenceWarning, match="UNDETERMINED for item 0.*component 1"):
        result = ts.smooth(linear(*CASES["flat"]), y, lengths=[1, 5], **path)
    close(result.mean[1], joint(*CASES["flat"], y[1])[0])


@pytest.mark.parametrize("unit", [1e-10, 1.0, 1e10])
def test_a_flat_prior_of_a_curved_model_has_no_units(unit, path):
    def model(prior_cov, unit):
        parts = {
            "dynamics": lambda x: unit * swirl(x / unit),
            "observation": lambda x: x[:1] / unit,
        }
        return curved(
            **parts,
            process_noise=0.1 * unit**2,
            observation_noise=0.1,
            prior_mean=[0, 0],
            prior_cov=prior_cov,
        )

    y = model(1.0, 1.0).simulate(20, generator=seeded(1))[1]
    found, wide = ts.smooth(model(INF, unit), y, **path), ts.smooth(model(1e12, 1.0), y)
    close(found.mean / unit, wide.mean, 1e-7)
    close(found.log_likelihood, wide.log_likelihood + math.log(1e12) + 2 * math.log(unit), 1e-7)


def test_a_stationary_prior(path):
    def likelihood(F, Q):
        return ts.smooth(linear(F, [[1, 0.5]], Q, 0.3, "stationary"), y, **path).log_likelihood

    F, Q, y = (
        tensor([[0.9, 0.4], [-0.2, 0.95]], grad=True),
        tensor([1, 0.5], grad=True),
        randn(5, 1),
    )
    P = scipy.linalg.solve_discrete_lyapunov(F.detach().numpy(), Q.diag().detach().numpy())
    close(likelihood(F, Q), ts.smooth(linear(F, [[1, 0.5]], Q, 0.3, P), y).log_likelihood)
    assert torch.autograd.gradcheck(likelihood, (F, Q))
    with pytest.raises(ValueError, match="prior_cov: expected stable dynamics"):
        likelihood(TREND, Q)


def test_each_series_has_its_own_stationary_prior():
    model = walk(
        dynamics=lambda x, u: u[0] * x, process_noise=lambda u: u[1], prior_cov="stationary"
    )
    constants = tensor([[[0.5, 3.0]], [[1.5, 1.0]], [[0.0, 2.0]]])
    y = torch.full((3, 4, 1), NAN).double()
    result = ts.smooth(model, y, constants, lengths=[4, 4, 1], on_failure="ignore")
    assert result.converged.tolist() == [True, False, True]
    close(result.cov[::2, 0, 0, 0], [4.0, 2.0])
