"""`create_graph=True` through `mean` and `cost`."""

import pytest
import torch
from torch import nn
from torch.autograd import grad, gradcheck, gradgradcheck

import torchsmooth as ts
from tests.support import INF, WALK_Y, close, curved, curved_data, randn, tensor, walk


def solved(model, *data, **options):
    result = ts.smooth(model, *data, tolerance=0, **options)
    return result.mean, result.cost


def test_second_derivatives_by_every_kind_of_source(route):
    def function(y, inputs, gain, process, noise, mean, root):
        model = curved(
            dynamics=lambda x, u: gain * x.flip(0).sin() + u * x,
            process_noise=process,
            observation_noise=noise,
        )
        holes = y.masked_fill(torch.arange(8).view(4, 2) == 3, torch.nan)
        return solved(model, holes, inputs, lengths=[4, 3], prior=(mean, root @ root.T), **route)

    sources = randn(2, 4, 2) / 2, randn(4, 1, seed=1) / 3, tensor(0.4), tensor([0.3, 0.2])
    sources += tensor([0.5, 0.4]), randn(2, 2, seed=2) / 3, tensor([[1.0, 0.0], [0.3, 0.8]])
    assert gradgradcheck(function, [x.requires_grad_() for x in sources], fast_mode=True)


@pytest.mark.parametrize(
    "changes",
    [
        {"process_noise": [0.0, 0.2]},
        {"observation_noise": ts.StudentT(4.0, 0.7)},
        {"observation_noise": ts.Likelihood(lambda z: torch.distributions.Normal(z.sinh(), 1.0))},
    ],
    ids=["constraint", "student", "likelihood"],
)
def test_other_models(changes, path):
    y = (randn(4, 2) / 2).requires_grad_()
    assert gradgradcheck(lambda y: solved(curved(**changes), y, **path), [y], fast_mode=True)


def test_the_first_derivative_is_the_usual_one(path):
    y = curved_data().requires_grad_()
    for output in solved(curved(), y, **path):
        usual = grad(output.sin().sum(), y, retain_graph=True)[0]
        close(grad(output.sin().sum(), y, create_graph=True)[0], usual)


def test_the_hessian_of_a_linear_models_cost_is_the_inverse_covariance_of_y(path):
    hessian = torch.autograd.functional.hessian(
        lambda y: ts.smooth(walk(), y, **path).cost, tensor(WALK_Y)
    )
    close(hessian.inverse(), [[2, 1, 1], [1, 3, 2], [1, 2, 4]])


def test_third_derivatives():
    def second(y):
        mean = solved(walk(observation=torch.sinh), y, compile=False)[0]
        slope = grad(mean.square().sum(), y, create_graph=True)[0]
        return grad(slope.square().sum(), y, create_graph=True)[0]

    assert gradcheck(second, [tensor(WALK_Y, grad=True)])


def test_meta_learning_after_functional_call_has_ended(path):
    net = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 2)).double()
    layer, y = ts.Smoother(curved(dynamics=net), tolerance=0, **path), curved_data()

    def after_one_step(weight):
        def loss(weight):
            given = {"model.dynamics.0.weight": weight}
            return torch.func.functional_call(layer, given, y).square().sum()

        return loss(weight - 0.1 * grad(loss(weight), weight, create_graph=True)[0])

    assert gradcheck(after_one_step, [randn(3, 2).requires_grad_()], fast_mode=True)


def test_a_gradient_penalty_in_float32_with_a_broken_neighbour():
    def penalty(dtype, y):
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(2, 128), nn.Tanh(), nn.Linear(128, 2)).to(dtype)
        y = y.to(dtype).requires_grad_()
        mean = ts.smooth(curved(dynamics=net), y, compile=False, on_failure="ignore").mean
        slope = grad(mean[0].square().sum(), y, create_graph=True)[0]
        return grad(slope.square().sum(), net[0].weight)[0]

    y = randn(2, 5, 2)
    alone, y[1, 2] = penalty(torch.float64, y[:1].clone()), INF
    close(penalty(torch.float32, y), alone, 1e-3, torch.float32)


def test_a_changed_model_is_an_error():
    scale = [0.5]
    y = tensor(WALK_Y, grad=True)
    mean = ts.smooth(walk(dynamics=lambda x: scale[0] * x.sin()), y).mean
    scale[0] = 0.9
    with pytest.raises(RuntimeError, match="dynamics has changed"):
        grad(mean.sum(), y, create_graph=True)
