"""Variances of very different sizes in one series, and negligible ones, against 120 digits."""

import functools

import mpmath
import numpy as np
import pytest
import torch

import torchsmooth as ts
from tests.reference.many_digits import as_tensor, exact_posterior
from tests.support import MAP_METHODS, close, curved, curved_data, randn, tensor, walk

STEPS = 6
Y = randn(STEPS).float().double()
# Each changes some rows of (dt, acceleration, R) = (0.1, 1, 1), and sets the prior's variance.
SERIES = {
    "ordinary": ({}, 1.0),
    "one precise row": ({(3, 2): 1e-9}, 1.0),
    "fairly precise row": ({(3, 2): 1e-4}, 1.0),
    "every R": ({(1, 2): 1e12, (2, 2): 1e-12, (4, 2): 1e-6}, 1.0),
    "every Q": ({(2, 1): 1e12, (4, 1): 1e-12}, 1.0),
    "wide prior": ({(0, 2): 1e12, (2, 2): 1e-6}, 1e12),
    "everything": ({(1, 1): 1e-12, (3, 1): 1e12, (3, 2): 1e-12, (2, 2): 1e12}, 1e-12),
    "dt of 1e-6": ({(2, 0): 1e-6}, 1.0),
    "dt of 1e-11": ({(2, 0): 1e-11, (3, 0): 1e-13}, 1.0),
    "dt of 1e-16": ({(2, 0): 1e-16, (4, 0): 1e-15}, 1.0),
    "variances of 1e-30": ({(2, 1): 1e-30}, 1e-30),
}


def rows_of(name):
    rows = torch.tensor([0.1, 1.0, 1.0]).repeat(STEPS, 1)
    for place, value in SERIES[name][0].items():
        rows[place] = value
    return rows.double()


def tracker(prior):
    motion = ts.models.ConstantVelocity(lambda u: u[0], 1)
    unit = motion.process_noise(1.0)
    parts = motion, lambda x: x[:1], lambda u: u[1] * unit(u), lambda u: u[2]
    return ts.StateSpaceModel(*parts, [0.0, 0.0], prior)


def exact_outputs(y, rows, prior):
    noises = [[[q * dt**3 / 3, q * dt**2 / 2], [q * dt**2 / 2, q * dt]] for dt, q, _ in rows]
    noises[0], moves = [[prior, 0], [0, prior]], [[[1, dt], [0, 1]] for dt, _, _ in rows]
    return exact_posterior(moves, noises, [1, 0], [row[2] for row in rows], y)


@functools.cache
def truth(name):
    """The outputs, and their sums' gradients to y and to the logarithms of rows 2 and 3."""
    with mpmath.workdps(120):
        values = [mpmath.mpf(x) for x in (*Y.tolist(), *rows_of(name).flatten().tolist())]

        def outputs(values):
            rows = [values[i : i + 3] for i in range(STEPS, 4 * STEPS, 3)]
            return exact_outputs(values[:STEPS], rows, SERIES[name][1])

        def sums(mean, std, cost, likelihood):
            return sum(mean), sum(map(mpmath.log, std)), cost, likelihood

        base, slopes, step = outputs(values), [], mpmath.mpf(10) ** -30
        for i in (*range(STEPS), *range(STEPS + 6, STEPS + 12)):
            moved = list(values)
            moved[i] += step * (1 if i < STEPS else values[i])
            pairs = zip(sums(*outputs(moved)), sums(*base), strict=True)
            slopes.append(as_tensor((new - old) / step for new, old in pairs))
        return as_tensor(base[0]), as_tensor(base[1]), as_tensor(base[2:]), torch.stack(slopes, 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", SERIES)
def test_values_and_gradients(route, name, dtype):
    mean, std, scalars, slopes = truth(name)
    y, rows = (x.to(dtype).clone().requires_grad_() for x in (Y, rows_of(name)))
    result = ts.smooth(tracker(SERIES[name][1]), y, rows, **route)
    tolerance = 1e-4 if dtype == torch.float32 else 1e-7
    close(result.mean, mean.view(STEPS, 2), tolerance, dtype=dtype)
    close(result.std.flatten() / std, torch.ones_like(std), tolerance)
    close(torch.stack([result.cost, result.log_likelihood]), scalars, tolerance, dtype=dtype)
    sums = result.mean.sum(), result.std.log().sum(), result.cost, result.log_likelihood
    for total, expected in zip(sums, slopes, strict=True):
        to_y, to_rows = torch.autograd.grad(
            total, (y, rows), retain_graph=True, materialize_grads=True
        )
        close(torch.cat([to_y, (to_rows * rows)[2:4].flatten()]), expected, 2e-3, dtype=dtype)


@pytest.mark.parametrize("name", ["every R", "every Q", "wide prior", "everything"])
def test_float32_filter_and_samples(name):
    rows, prior = rows_of(name), SERIES[name][1]
    found = ts.kalman_filter(tracker(prior), Y.float(), rows.float())
    with mpmath.workdps(120):
        exact = [[mpmath.mpf(x) for x in row] for row in rows.tolist()]
        for k in range(1, STEPS):
            mean, std, *_ = exact_outputs(Y.tolist()[: k + 1], exact[: k + 1], prior)
            close(found.mean[k], as_tensor(mean[-2:]), 1e-4, dtype=torch.float32)
            close(found.cov[k].diagonal().sqrt() / as_tensor(std[-2:]), [1, 1], 1e-4)
    draws = ts.smooth(tracker(prior), Y.float(), rows.float(), solver="parallel").sample(4000)
    close(draws.double().std(0).flatten() / truth(name)[1], [1.0] * (2 * STEPS), 0.03)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_order_of_the_components_does_not_matter(route, dtype):
    plain, (mean, std, _, slopes) = tracker(1e-12), truth("everything")
    flipped = ts.StateSpaceModel(
        lambda x, u: plain.dynamics(x.flip(0), u).flip(0),
        lambda x: x[1:],
        lambda u: plain.process_noise(u).flip(0, 1),
        lambda u: u[2],
        [0.0, 0.0],
        1e-12,
    )
    y, rows = (x.to(dtype).clone().requires_grad_() for x in (Y, rows_of("everything")))
    result = ts.smooth(flipped, y, rows, **route)
    close(result.mean.flip(1), mean.view(STEPS, 2), 1e-5, dtype=dtype)
    close(result.std.flip(1).flatten() / std, torch.ones_like(std), 1e-5)
    close(
        torch.autograd.grad(result.mean.sum(), y, retain_graph=True)[0],
        slopes[0, :STEPS],
        1e-4,
        dtype=dtype,
    )
    (to_rows,) = torch.autograd.grad(result.std.log().sum(), rows)
    close((to_rows * rows)[2:4].flatten(), slopes[1, STEPS:], 1e-3, dtype=dtype)


def test_a_float32_model_that_torch_cannot_see_into():
    model = tracker(1.0)
    model.observation = lambda x: x[:1] * torch.from_numpy(np.ones(1, np.float32))
    y = Y.float().requires_grad_()
    result = ts.smooth(model, y, rows_of("one precise row").float(), solver="parallel")
    close(
        torch.autograd.grad(result.mean.sum(), y)[0],
        truth("one precise row")[3][0, :STEPS],
        1e-4,
        dtype=torch.float32,
    )


@pytest.mark.parametrize("options", [{}, {"starts": 2}, {"method": "eks"}])
def test_a_hard_item_leaves_its_neighbours_alone(options):
    names, records = ("ordinary", "everything", "dt of 1e-16"), []
    rows, y = torch.stack([rows_of(name) for name in names]).float(), Y.float().repeat(3, 1)
    options = {"compile": False, "solver": "parallel", **options}
    result = ts.smooth(tracker(1.0), y[..., None], rows, callback=records.append, **options)
    for item in range(3):
        alone = ts.smooth(tracker(1.0), y[item], rows[item], **options)
        close(result.mean[item], alone.mean.double(), 1e-6, dtype=torch.float32)
        close(result.std[item], alone.std.double(), 1e-6, dtype=torch.float32)
    close(records[-1].mean, result.mean.double(), 1e-5, dtype=torch.float32)
    assert torch.equal(records[-1].status, result.status)


@pytest.mark.parametrize("method", MAP_METHODS)
def test_times_that_differ_by_rounding(route, method):
    dt = np.diff(np.union1d(np.arange(10) * 0.1, np.arange(4) * 0.3), prepend=0)
    rows, y = torch.ones(len(dt), 3, dtype=torch.float64), randn(len(dt))
    rows[:, 0] = torch.from_numpy(dt)
    result = ts.smooth(tracker(1.0), y, rows, method=method, **route)
    expected = ts.smooth(tracker(1.0), y, rows * (rows > 1e-12))
    for name in ("mean", "std", "log_likelihood"):
        close(getattr(result, name), getattr(expected, name), 1e-7)


@pytest.mark.parametrize(
    ("dtype", "tiny"), [(torch.float64, 1e-20), (torch.float64, 1e-40), (torch.float32, 1e-16)]
)
def test_a_learned_negligible_variance_with_nonlinear_dynamics(route, dtype, tiny):
    def outputs(variance, y, **options):
        noise = tensor([variance, 0.2], grad=True)
        result = ts.smooth(curved(process_noise=noise), y, **options)
        slope = torch.autograd.grad(result.log_likelihood, noise)[0]
        return result.mean, result.std, result.log_likelihood, slope.to(y.dtype)

    y = curved_data()
    for pair in zip(outputs(tiny, y.to(dtype), **route), outputs(0.0, y), strict=True):
        close(*pair, 1e-7 if dtype == torch.float64 else 1e-3, dtype=dtype)


def test_a_variance_that_is_lost_in_rounding_but_matters_is_reported(route):
    model = walk(prior_mean=[1e17], process_noise=4.0, observation_noise=4.0)
    with pytest.warns(ts.ConvergenceWarning, match="PRECISION"):
        ts.smooth(model, 1e17 + 16 * randn(8), **route)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("dof", [0.5, 7, 9, 101, 1e4, 1e6, 1e12])
def test_students_normaliser_at_any_dof(dof, dtype):
    def log_density(dof):
        ratio = mpmath.loggamma((dof + 1) / 2) - mpmath.loggamma(dof / 2)
        return ratio - mpmath.log(mpmath.pi * dof) / 2 - (dof + 1) / 2 * mpmath.log1p(4 / dof)

    learned = torch.nn.Parameter(torch.tensor(dof, dtype=dtype))
    model = walk(observation_noise=ts.StudentT(1.0, learned), prior_cov=0.0)
    found = ts.smooth(model, torch.tensor([2.0], dtype=dtype), compile=False).log_likelihood
    tolerance = 1e-6 if dtype == torch.float32 else 1e-13
    with mpmath.workdps(60):
        close(found, float(log_density(mpmath.mpf(dof))), tolerance, dtype=dtype)
        slope = float(dof * mpmath.diff(log_density, mpmath.mpf(dof)))
    close(dof * torch.autograd.grad(found, learned)[0], slope, 10 * tolerance, dtype=dtype)
