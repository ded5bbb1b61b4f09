"""Small cases with closed forms, on every solver and path."""

import math

import pytest
import torch

import torchsmooth as ts
from tests.support import INF, MAP_METHODS, NAN, WALK_MEAN, WALK_Y, close, tensor, walk


def test_random_walk(route):
    result = ts.smooth(walk(), WALK_Y, **route)
    close(result.mean, WALK_MEAN)
    close(13 * result.cov, [5, 6, 8])
    close(13 * result.cross_cov, [2, 3])
    close(result.log_likelihood, -5.231598, 1e-6)
    assert result.converged and result.iterations == 1


def test_missing_step(route):
    y = tensor([1, NAN, 3], grad=True)
    mean = ts.smooth(walk(), y, **route).mean
    close(7 * mean, [6, 11, 16])
    close(7 * torch.autograd.grad(mean.sum(), y)[0], [6, 0, 9])


def test_missing_component(route):
    model = walk(observation=lambda x: torch.cat([x, x]), observation_noise=[[1, 0.8], [0.8, 1]])
    result = ts.smooth(model, [[2, NAN]], **route)
    close(result.mean, 1.0)
    close(result.cov, 0.5)


@pytest.mark.parametrize("padding", [0.0, NAN, INF, -1e300])
def test_unequal_lengths(route, padding):
    y, inputs = tensor([[1, 2, 3], [1, 2, padding]]), tensor([[1, 1, 1], [1, 1, padding]])
    model = walk(dynamics=lambda x, u: u * x, process_noise=lambda u: u)
    result = ts.smooth(model, y[..., None], inputs[..., None], lengths=[3, 2], **route)
    close(result.mean, [WALK_MEAN.tolist(), [0.8, 1.4, 0.0]])
    close(result.log_likelihood, [-5.231598, -3.342596], 1e-6)
    assert result.cov.isfinite().all() and result.sample(2).isfinite().all()


def test_inputs_belong_to_the_step_that_they_lead_to(route):
    model = walk(dynamics=lambda x, u: u * x)
    close(70 * ts.smooth(model, WALK_Y, [7, 2, 0.5], **route).mean, [61, 148, 142])


def test_irregular_times(route):
    model = walk(process_noise=lambda u: u)
    close(182 * ts.smooth(model, WALK_Y, [0, 0.1, 10], **route).mean, [186, 205, 515])


def test_a_number_is_a_variance_on_each_component(route):
    result = ts.smooth(walk(prior_mean=[0, 0]), tensor(WALK_Y)[:, None].repeat(1, 2), **route)
    close(result.mean, WALK_MEAN[:, None].repeat(1, 2))
    close(13 * result.cov, tensor([5, 6, 8])[:, None, None] * torch.eye(2))


def test_angle_across_the_cut(route):
    close(ts.smooth(walk(prior_mean=[3.1], observation_angles=[0]), [-3.1], **route).mean, math.pi)


def test_state_angle_across_the_cut(route):
    model = walk(prior_mean=[3.1], state_angles=[0])
    close(ts.smooth(model, [-3.1], init=-3.0, **route).mean, -math.pi)


def test_a_prior_for_each_item(route):
    result = ts.smooth(walk(prior_mean=[[[0.0]], [[4.0]]]), torch.ones(2, 3, 1, 1), **route)
    close(result.mean, [[0.5] * 3, [2.5] * 3], 1e-6, dtype=torch.float32)
    assert result.mean.dtype == torch.float32 and result.status.shape == (2, 3)


@pytest.mark.parametrize("method", MAP_METHODS)
def test_the_gradient_is_unbiased(route, method):
    y = tensor([-0.5], grad=True)
    model = walk(observation=torch.square, prior_mean=[3.0])
    mean = ts.smooth(model, y, method=method, **route).mean
    close(mean, 0.861224, 1e-6)
    close(torch.autograd.grad(mean, y)[0], 0.267036, 1e-6)


def test_auto_leaves_a_saddle(route):
    result = ts.smooth(walk(observation=torch.square), [4.0], init=0.0, **route)
    close(result.mean.abs(), math.sqrt(3.5))


@pytest.mark.parametrize("method", MAP_METHODS[1:])
def test_other_methods_name_a_saddle(route, method):
    with pytest.warns(ts.ConvergenceWarning, match="SADDLE.*method='auto'"):
        result = ts.smooth(walk(observation=torch.square), [4.0], init=0.0, method=method, **route)
    assert result.status == ts.Status.SADDLE and result.std.isfinite().all()


def test_outlier(route):
    result = ts.smooth(walk(observation_noise=ts.StudentT(1, 4)), [100.0], **route)
    close(result.mean, 0.050005, 1e-6)


def test_no_process_noise(route):
    result = ts.smooth(walk(process_noise=0.0), WALK_Y, **route)
    close(result.mean, [1.5] * 3)
    close(result.cov, [0.25] * 3)
    samples = result.sample(4)
    close(samples, samples[:, :1].expand_as(samples))
    assert samples.std() > 0
