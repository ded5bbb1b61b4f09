"""Problems at the edge of floating point, on every solver and path."""

import mpmath
import pytest
import torch

import torchsmooth as ts
from examples import bearings
from tests.support import (
    INF,
    MAP_METHODS,
    NAN,
    WALK_MEAN,
    WALK_Y,
    close,
    curved,
    curved_data,
    randn,
    seeded,
    tensor,
    walk,
)


def tracker(noise=1.0, prior=1.0, mean=(0.0, 0.0), acceleration=1.0):
    motion = ts.models.ConstantVelocity(1.0, dimensions=1)
    process = motion.process_noise(acceleration)
    return ts.StateSpaceModel(motion, lambda x: x[:1], process, noise, mean, prior)


def tracker_in_sixty_digits(y, noise, prior):
    with mpmath.workdps(60):
        size = 2 * len(y)
        hessian, right = mpmath.zeros(size), mpmath.zeros(size, 1)
        hessian[0, 0] = hessian[1, 1] = 1 / mpmath.mpf(prior)
        link = mpmath.matrix([[-1, -1, 1, 0], [0, -1, 0, 1]])
        block = link.T * mpmath.matrix([[12, -6], [-6, 4]]) * link
        for k, value in enumerate(y.tolist()):
            hessian[2 * k, 2 * k] += 1 / mpmath.mpf(noise)
            right[2 * k] = mpmath.mpf(value) / noise
            if k:
                hessian[2 * k - 2 : 2 * k + 2, 2 * k - 2 : 2 * k + 2] += block
        cov = hessian**-1
        mean, std = cov * right, [mpmath.sqrt(cov[i, i]) for i in range(size)]
        return (tensor([float(x) for x in part]).view(-1, 2) for part in (mean, std))


@pytest.mark.parametrize(("noise", "prior"), [(1, 1e12), (1e-12, 1), (1e-14, 1e12), (1e-20, 1e6)])
def test_wide_priors_and_near_exact_measurements(route, noise, prior):
    y = randn(8).cumsum(0) + 100
    mean, std = tracker_in_sixty_digits(y, noise, prior)
    result = ts.smooth(tracker(noise, prior), y, **route)
    close(result.mean, mean)
    close(result.std / std, torch.ones_like(std), 1e-6)


@pytest.mark.parametrize("method", ["auto", "newton-ls", "gauss-newton-lm"])
@pytest.mark.parametrize("units", [(1e-6, 1e-6), (1e6, 1e6), (1e-6, 1e6), (1e6, 1e-6)])
def test_units_do_not_matter(route, method, units):
    plain, y, scale = curved(), curved_data(), tensor(units)
    square = scale.outer(scale)
    scaled = ts.StateSpaceModel(
        lambda x: scale * plain.dynamics(x / scale),
        lambda x: scale * plain.observation(x / scale),
        square * plain.process_noise,
        square * plain.observation_noise,
        scale * plain.prior_mean,
        square * plain.prior_cov,
    )
    expected, result = (
        ts.smooth(plain, y, **route),
        ts.smooth(scaled, scale * y, method=method, **route),
    )
    close(result.mean / scale, expected.mean, 1e-8)
    close(result.cov / square, expected.cov, 1e-8)
    assert method != "auto" or result.iterations == expected.iterations


def test_map_coordinates(route):
    y, origin = randn(40).cumsum(0), tensor([5e6, 0.0])
    near = ts.smooth(tracker(1e-4, acceleration=1e-4), y, **route)
    far = ts.smooth(tracker(1e-4, mean=origin, acceleration=1e-4), y + 5e6, **route)
    close(far.mean - origin, near.mean, 1e-7)


def test_float32_says_when_it_cannot_hold_a_problem(route):
    y = (randn(40).cumsum(0) + 5e6).float()
    with pytest.warns(ts.ConvergenceWarning, match="PRECISION.*float64"):
        result = ts.smooth(tracker(0.01, mean=[5e6, 0.0]), y, **route)
    assert (result.mean[:, 0] - y).abs().max() < 5


def test_a_long_gap(route):
    steps = 400 if route.get("solver") == "dense" else 5000
    y = torch.full((steps,), NAN, dtype=torch.float64)
    y[0], y[-1] = 0.0, 10.0
    result = ts.smooth(walk(observation_noise=1e-12), y, **route)
    k = torch.arange(steps, dtype=torch.float64)
    close(result.mean, 10 * k / (steps - 1), 1e-8)
    close(result.cov, k * (steps - 1 - k) / (steps - 1), 1e-8)


def test_nothing_observed(route):
    model = curved()
    result = ts.smooth(model, torch.full((4, 2), NAN, dtype=torch.float64), **route)
    expected = [model.prior_mean]
    for _ in range(3):
        expected.append(model.dynamics(expected[-1]))
    close(result.mean, torch.stack(expected))
    close(result.cov[0], model.prior_cov)
    close(result.log_likelihood, 0.0)


@pytest.mark.parametrize("method", ["auto", "newton-tr"])
def test_float32_on_the_papers_problem(route, method):
    model = bearings.make_model()
    y = bearings.make_data(100 if route.get("solver") == "dense" else 500, [1])[1]
    gradients, results = [], []
    for data in (y.requires_grad_(), y.detach().float().requires_grad_()):
        results.append(ts.smooth(model, data, method=method, **route))
        gradients += torch.autograd.grad(results[-1].mean[..., :2].square().sum(), data)
    with torch.no_grad():
        assert ((results[1].mean - results[0].mean) / results[0].std).abs().max() < 0.05
        assert not torch.linalg.cholesky_ex(results[1].cov).info.any()
    assert (gradients[1] - gradients[0]).norm() < 0.01 * gradients[0].norm()


def test_float32_covariances_are_positive_definite(route):
    model = tracker(1e-4, acceleration=1e-2)
    result = ts.smooth(model, model.simulate(1000, generator=seeded())[1].float(), **route)
    assert torch.equal(result.cov, result.cov.mT) and torch.linalg.eigvalsh(result.cov).min() > 0
    assert result.sample(3).isfinite().all()


@pytest.mark.parametrize("method", MAP_METHODS)
@pytest.mark.parametrize("init", ["auto", 1.0])
def test_a_step_out_of_the_domain_is_backed_off(route, method, init):
    model = walk(observation=torch.log, prior_mean=[1.0], observation_noise=1e-2)
    x = ts.smooth(model, [-5.0], init=init, method=method, **route).mean
    close(x - 1 + 100 * (x.log() + 5) / x, 0.0, 1e-6)


@pytest.mark.parametrize("fault", ["y", "inputs", "noise", "overflow", "prior"])
def test_one_bad_item_harms_no_other(route, fault):
    def solve(y, inputs, prior):
        gain, level = tensor(1.0, grad=True), tensor(1.0, grad=True)
        model = walk(
            dynamics=lambda x, u: gain * x * u[0].exp(),
            process_noise=lambda u: level * u[1].exp(),
            prior_mean=prior,
        )
        result = ts.smooth(model, y.requires_grad_(), inputs, on_failure="ignore", **route)
        outputs = result.mean, result.cost, result.std, result.cross_cov, result.log_likelihood
        assert all(x.isfinite().all() for x in (*outputs, result.sample(2)))
        return result, torch.autograd.grad(sum(x.sum() for x in outputs), (gain, level, y))

    y, inputs, prior = tensor([WALK_Y] * 3)[..., None], torch.zeros(3, 3, 2), torch.zeros(3, 1)
    _, expected = solve(y[::2], inputs[::2], prior[::2])
    target, place, value = {
        "y": (y, (1, 1), INF),
        "inputs": (inputs, (1, 1, 0), INF),
        "noise": (inputs, (1, 2, 1), 1e4),
        "overflow": (inputs, (1, 2, 0), 1e4),
        "prior": (prior, 1, NAN),
    }[fault]
    target[place] = value
    result, gradients = solve(y, inputs, prior)
    assert result.status.tolist() == [0, ts.Status.NON_FINITE, 0]
    close(result.mean[::2, :, 0], WALK_MEAN.expand(2, 3))
    close(torch.stack(gradients[:2]), torch.stack(expected[:2]))
    close(gradients[2][::2], expected[2])
    assert not gradients[2][1].any()


@pytest.mark.parametrize("method", [*MAP_METHODS, "eks", "ipls"])
def test_every_method_flags_a_bad_item(path, method):
    y = tensor([WALK_Y, [1, INF, 3]])[..., None]
    with pytest.warns(ts.ConvergenceWarning, match="1 of 2.*\n.*NON_FINITE for item 1"):
        result = ts.smooth(walk(), y, method=method, **path)
    close(result.mean[0], WALK_MEAN)
    assert result.mean.isfinite().all() and result.std.isfinite().all()


@pytest.mark.parametrize(
    ("observation", "noise"),
    [(torch.sum, 1e-12), (lambda x: x[1], 1e-13), (lambda x: x[0] + 0.2 * x[1] ** 2, 1e-10)],
)
def test_a_near_exact_measurement_that_mixes_components(route, observation, noise):
    y = curved(observation=observation, observation_noise=1e-8).simulate(20, generator=seeded())[1]
    near = ts.smooth(curved(observation=observation, observation_noise=1e-8), y, **route)
    result = ts.smooth(curved(observation=observation, observation_noise=noise), y, **route)
    close(result.mean, near.mean, 1e-5)


def test_a_wide_prior_on_a_direction_that_is_never_seen(route):
    motion, y = ts.models.ConstantVelocity(1.0), randn(30)
    parts = motion, lambda x: x[0] + x[1], motion.process_noise(1.0), 1.0, [0] * 4, 1e12
    result = ts.smooth(ts.StateSpaceModel(*parts), y, **route)
    summed = ts.smooth(tracker(prior=2e12, acceleration=2.0), y)
    close(result.mean[:, :2].sum(1), summed.mean[:, 0], 1e-6)
    close(result.cost, summed.cost, 1e-8)
