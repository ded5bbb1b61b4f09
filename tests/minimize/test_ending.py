"""A failure's message gives the value beside its threshold."""

import re

import pytest
import torch

import torchsmooth as ts
from tests.support import INF, close, curved, curved_data, derivatives, tensor, walk


def message(*arguments, **options):
    with pytest.raises(ts.SmoothingError) as caught:
        ts.smooth(*arguments, on_failure="raise", **options)
    return str(caught.value)


def test_the_decrease_that_is_left(path):
    model, y = curved(), curved_data()
    start = ts.smooth(model, y).mean + 0.01
    options = {"init": start, "method": "newton-ls", "max_iterations": 0, "tolerance": 1e-7}
    text = message(model, y, **options, **path)
    value, threshold = re.search(
        r"decrease of (\S+), against a tolerance of (\S+)\)", text
    ).groups()
    gradient, hessian = derivatives(model, y, start)
    close(float(value) / (gradient @ torch.linalg.solve(hessian, gradient) / 2), 1.0, 5e-3)
    assert float(threshold) == 1e-7


def test_the_violation_that_is_left(path):
    text = message(curved(process_noise=0), curved_data(), init=1.0, max_iterations=0, **path)
    assert re.search(r"constraints are missed by a relative 0\.\d+, against a limit of 4", text)


def test_a_cost_that_is_not_finite(path):
    y = tensor([[1.0, 2.0], [1.0, INF], [INF, 1.0]])[..., None]
    assert re.search(r"items 1, 2: .*\(item 1: the cost is (inf|nan)", message(walk(), y, **path))


def test_rounding(path):
    y = torch.tensor([1e9, 1e9, 1e9])
    text = message(walk(prior_mean=[1e9]), y, **path)
    assert re.search(r"PRECISION.*adds \S+e\+04 to the cost, against a limit of 0.375", text)


def test_a_damped_step_is_not_what_is_shown(path):
    text = message(walk(), [1.0], init=0.0, method="newton-tr", max_iterations=0, **path)
    assert "decrease of 0.25, against" in text


def test_a_saddle_is_told_from_a_minimum(path):
    text = message(walk(observation=torch.square), [4.0], init=0.0, method="newton-ls", **path)
    assert re.search("SADDLE.*the Hessian is not positive definite, and a Gauss-Newton", text)


def test_a_cost_that_only_float32_cannot_hold_is_set_aside(path):
    noise, y = ts.LearnableCovariance(1.0).float(), torch.ones(2, 5, 1)
    y[1, 2] = 1e30
    both = ts.smooth(walk(observation_noise=noise), y, on_failure="ignore", **path)
    alone = ts.smooth(walk(observation_noise=noise), y[:1], **path)
    assert both.status.tolist() == [0, ts.Status.NON_FINITE]
    close(
        *(torch.autograd.grad(x.log_likelihood.sum(), noise.log_scale)[0] for x in (both, alone)),
        1e-5,
    )


def test_a_stopped_item_shows_no_step_while_another_tier_goes_on():
    model = walk(observation=lambda x: x + 0.3 * x**3, observation_noise=lambda u: u[0])
    y, noises = torch.tensor([[1.0, 2, 3], [3, -5, 9]]), torch.tensor([1.0, 1e-12])
    options = {"init": 0.0, "compile": False, "on_failure": "ignore"}
    result = ts.smooth(model, y[..., None], noises[:, None, None], **options)
    assert result.iterations[0] < result.iterations[1]
    assert not result.history.step_size[result.iterations[0] :, 0].any()


@pytest.mark.parametrize("variance", [0.0, 1e-40])
@pytest.mark.parametrize(
    "options", [{"method": "newton-ls"}, {"starts": 4, "max_iterations": 8}, {"tolerance": 1e-2}]
)
def test_a_neighbours_constraint_decides_nothing(variance, options, path):
    model = ts.StateSpaceModel(
        lambda x: x / 2 + 25 * x / (1 + x * x), lambda x: x * x / 20, lambda u: u[0], 1, [1.0], 5
    )
    inputs = torch.full((41, 12, 1), 10.0, dtype=torch.float64)
    y = model.simulate(12, inputs=inputs, generator=torch.Generator().manual_seed(0))[1]
    inputs[40, 5] = variance
    beside, alone = (
        ts.smooth(model, y[:n], inputs[:n], on_failure="ignore", **options, **path)
        for n in (41, 40)
    )
    close(beside.cost[:40], alone.cost, 1e-6)
    assert torch.equal(beside.status[:40], alone.status)


@pytest.mark.parametrize("side", [1, -1])
def test_a_saddle_is_left_on_the_side_that_falls(side, path):
    """The cost is x^4 / 4 + side x^3 / 3 - 1e-4 x^2 / 2 and a constant."""

    def observation(x):
        return (x**4 / 2 + side * 2 * x**3 / 3 - 0.0101 * x * x + 9).sqrt()

    model = walk(observation=observation, observation_noise=1.0, prior_cov=100.0)
    close(ts.smooth(model, [0.0], init=0.0, **path).mean, -side * (0.5 + 0.2501**0.5), 1e-6)


def test_an_inflection_is_no_minimum(path):
    """The cost is x^4 / 4 + x^3 / 3 and a constant: level at 0, and least at -1."""

    def observation(x):
        return (x**4 / 2 + 2 * x**3 / 3 - x * x / 100 + 9).sqrt()

    model = walk(observation=observation, observation_noise=1.0, prior_cov=100.0)
    result = ts.smooth(model, [0.0], init=0.5, tolerance=1e-5, **path)
    close(result.mean, -1.0, 1e-4)
