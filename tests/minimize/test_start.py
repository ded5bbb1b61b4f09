import pytest
import torch

import torchsmooth as ts
from scripts.benchmarks import problems
from tests.support import NAN, close, seeded, walk


def successes(model, states, y, **options):
    best = ts.smooth(model, y, init=states, on_failure="ignore").cost
    return ts.smooth(model, y, on_failure="ignore", **options).cost <= best + 1e-3


@pytest.mark.parametrize(
    ("starts", "share"), [(1, 0.96), pytest.param(8, 0.97, marks=pytest.mark.slow)]
)
def test_the_suite_finds_the_right_minimum(starts, share):
    found = [successes(*make(32, seed=500), starts=starts) for make in problems.SUITE.values()]
    assert torch.cat(found).double().mean() >= share


@pytest.mark.parametrize("make", [problems.pendulum, problems.lorenz])
def test_the_tensor_path_starts_as_well(make):
    assert successes(*make(4, steps=200), compile=False, solver="parallel").all()


def test_more_starts_keep_the_lowest_cost(path):
    # The filter follows the prior to the positive root; the second measurement wants the other.
    model = walk(observation=lambda x: torch.cat([x * x, x]), prior_mean=[1.0], process_noise=1e-2)
    y = torch.tensor([[9.0, NAN]] * 10 + [[9.0, -3.0]], dtype=torch.float64)
    one = ts.smooth(model, y, init=3.0, **path)
    many = ts.smooth(model, y, init=3.0, starts=12, **path)
    assert one.mean.min() > 2 and many.mean.max() < -2 and many.cost < one.cost
    close(many.history.cost[-1], many.cost)


def test_a_start_where_the_derivative_is_undefined(path):
    model = walk(
        observation=lambda x: x.square().sum().sqrt(), prior_mean=[0.0, 0.0], prior_cov=[4, 1]
    )
    close(ts.smooth(model, [5.0], **path).mean.abs(), [[4.0, 0.0]], 1e-6)


def test_a_first_measurement_that_is_an_outlier(path):
    model = walk(observation_noise=ts.StudentT(1, 4), prior_cov=1e12, process_noise=0.01)
    y = torch.randn(50, dtype=torch.float64, generator=seeded())
    y[0] = 1e6
    assert ts.smooth(model, y, **path).mean.abs().max() < 2


@pytest.mark.parametrize("noise", [0.0, 1e-6])
def test_a_long_chaotic_forecast_changes_nothing_before_it(path, noise):
    model = problems.lorenz(1)[0]
    model.process_noise = noise
    y = model.simulate(400, (2,), generator=seeded())[1]
    y[0, 100:], y[1, 60:] = NAN, NAN
    result = ts.smooth(model, y, lengths=[400, 250], **path)
    short = ts.smooth(model, y[:, :100], lengths=[100, 60], **path)
    close(result.cost, short.cost)
    for mean, begin, end in zip(result.mean, (100, 60), (400, 250), strict=True):
        close(mean[begin:end], torch.func.vmap(model.dynamics)(mean[begin - 1 : end - 1]), 1e-12)
        assert not mean[end:].any()


@pytest.mark.parametrize("tiny", [1e-12, 1e-20])
def test_a_tiny_variance_behaves_like_none(tiny):
    def model(variance):
        def dynamics(x):
            return torch.stack([0.9 * x[0], 0.9 * x[1] + torch.nn.functional.softplus(5 * x[0])])

        return ts.StateSpaceModel(dynamics, lambda x: x[1:], [0.2, variance], 0.01, [0, 0], 1)

    y = model(0.0).simulate(300, generator=seeded())[1]
    close(ts.smooth(model(tiny), y).cost, ts.smooth(model(0.0), y).cost, 1e-6)


@pytest.mark.parametrize("acceleration", [1.0, 100.0])
def test_heavy_tails_never_lose_to_a_start_at_the_gaussian_answer(acceleration):
    """Aircraft that turn, with irregular times and a few wild fixes."""
    generator, shape = torch.Generator().manual_seed(7), (32, 150)
    uniform = torch.rand(4, *shape, generator=generator, dtype=torch.float64)
    normal = torch.randn(3, *shape, 2, generator=generator, dtype=torch.float64)
    dt = 1 - 6 * uniform[0].log() * (1 + 8 * (uniform[1] < 0.03))
    rate = (0.03 * normal[0, ..., 0] * (uniform[2] < 0.3))[:, ::10].repeat_interleave(10, 1)
    heading = (rate * dt).cumsum(1)
    track = (100 * dt[..., None] * torch.stack([heading.cos(), heading.sin()], -1)).cumsum(1)
    y = track + 30 * normal[1] + 1000 * normal[2] * (uniform[3, ..., None] < 0.02)

    def solve(noise, **options):
        motion = ts.models.ConstantVelocity(lambda u: u[0])
        parts = motion.process_noise(acceleration), noise, [0.0] * 4, [1e8, 1e8, 1e4, 1e4]
        model = ts.StateSpaceModel(motion, lambda x: x[:2], *parts)
        return ts.smooth(model, y, dt[..., None], **options)

    rival = solve(ts.StudentT(30.0, 4.0), init=solve(900.0).mean)
    assert (solve(ts.StudentT(30.0, 4.0)).cost <= rival.cost + 1e-6).all()
