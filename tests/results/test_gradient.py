import pytest
import torch
from torch import nn
from torch.autograd import gradcheck

import torchsmooth as ts
from tests.support import (
    INF,
    NAN,
    WALK_MEAN,
    WALK_Y,
    close,
    cost,
    curved,
    curved_data,
    derivatives,
    randn,
    sense,
    swirl,
    tensor,
    walk,
)


def test_every_source_through_every_output(route):
    """With large residuals, a missing row and component, padding, angles and a batch."""
    holes = torch.zeros(2, 4, 2, dtype=torch.float64)
    holes[0, 1], holes[1, 0, 1], holes[1, 3] = NAN, NAN, INF

    def solve(y, inputs, gain, process, noise, mean, prior):
        model = ts.StateSpaceModel(
            lambda x, u: swirl(gain * x) + u,
            lambda x, u: gain[0] * sense(x + u),
            lambda u: (1 + u[0] ** 2) * process @ process.T,
            noise @ noise.T,
            mean,
            prior @ prior.T,
            observation_angles=[1],
        )
        result = ts.smooth(model, y + holes, inputs, lengths=[4, 3], **route)
        moments = result.cov, result.std, result.cross_cov, result.posterior("gauss-newton").std
        return result.mean, result.cost, result.log_likelihood, *moments

    y = 2 * randn(2, 4, 2) + tensor([0, 2 * torch.pi])
    roots = [torch.eye(2) + 0.2 * randn(2, 2, seed=seed) for seed in (1, 2, 3)]
    arguments = y, 0.3 * randn(4, 2), tensor([0.9, 1.1]), *roots[:2], randn(2, 2), roots[2]
    assert gradcheck(solve, [x.requires_grad_() for x in arguments], fast_mode=True)


class Dynamics(nn.Module):
    def __init__(self):
        super().__init__()
        layers = nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Tanh(), nn.Dropout(), nn.Linear(3, 2)
        self.layers = nn.Sequential(*layers)

    def forward(self, x):
        return x + self.layers(x[None])[0]


def test_module_parameters_in_eval_mode(path):
    model = curved(dynamics=Dynamics(), process_noise=ts.LearnableCovariance([[1, 0], [0, 2]]))
    layer, y = ts.Smoother(model, **path).double().eval(), curved_data()
    names = [name for name, _ in layer.named_parameters()]
    values = [0.4 * randn(*p.shape, seed=i) for i, p in enumerate(layer.parameters())]

    def solve(*values):
        return torch.func.functional_call(layer, dict(zip(names, values, strict=True)), (y,))

    assert gradcheck(solve, [x.requires_grad_() for x in values], fast_mode=True)


def test_an_unconverged_item_gets_the_gradient_at_its_last_iterate(route):
    model, y = curved(), curved_data().requires_grad_()
    options = {"init": 0.0, "max_iterations": 1, "on_failure": "ignore"}
    result = ts.smooth(model, y, **options, **route)
    assert result.status == ts.Status.MAX_ITERATIONS
    x = result.mean.detach().requires_grad_()
    (slope,) = torch.autograd.grad(cost(model, y, x), x, create_graph=True)
    weights = -derivatives(model, y.detach(), x)[1].inverse().sum(0)
    close(
        torch.autograd.grad(result.mean.sum(), y)[0],
        torch.autograd.grad(slope.flatten() @ weights, y)[0],
    )


def test_a_batch_of_failures_has_zero_gradients(path):
    gain = tensor(1.0, grad=True)
    result = ts.smooth(walk(dynamics=lambda x: gain * x), [1, INF], on_failure="ignore", **path)
    for output in (result.mean, result.cost, result.log_likelihood, result.std):
        assert torch.autograd.grad(output.sum(), gain, retain_graph=True)[0] == 0


def test_memory_does_not_grow_with_the_iterations(path):
    def saved(method):
        sizes, y = [], curved_data().requires_grad_()
        mean = (result := ts.smooth(curved(), y, init=0.0, method=method, **path)).mean
        pending = [mean.grad_fn]
        while pending:
            sizes.append(pending.pop())
            pending += [f for f, _ in sizes[-1].next_functions if f and f not in sizes + pending]
        return len(sizes), int(result.iterations)

    (few, short), (many, long) = saved("auto"), saved("gauss-newton-lm")
    assert long > 2 * short and many == few


def test_backward_twice_and_no_second_derivatives_of_the_posterior(path):
    y = tensor(WALK_Y, grad=True)
    result = ts.smooth(walk(observation=torch.sinh), y, **path)
    first, again = (torch.autograd.grad(result.mean.sum(), y, retain_graph=True) for _ in range(2))
    close(first[0], again[0])
    for output in (result.log_likelihood, result.std):
        with pytest.raises(RuntimeError, match="`mean` and `cost` only"):
            torch.autograd.grad(output.sum(), y, create_graph=True)


@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd, torch.func.vmap])
def test_transforms_are_a_clear_error(transform):
    with pytest.raises(RuntimeError, match=r"does not support torch\.func"):
        transform(ts.Smoother(walk()))(torch.ones(2, 3, 1))


def test_forward_mode_is_a_clear_error():
    with torch.autograd.forward_ad.dual_level(), pytest.raises(RuntimeError, match="forward-mode"):
        ts.smooth(walk(), torch.autograd.forward_ad.make_dual(torch.ones(3), torch.ones(3)))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients(path, mode):
    expected = ts.smooth(curved(), curved_data())
    with mode():
        gain = torch.ones(2, dtype=torch.float64)
        result = ts.smooth(curved(dynamics=lambda x: swirl(gain * x)), curved_data(), **path)
        close(result.std, expected.std)
    close(result.mean, expected.mean)
    close(result.log_likelihood, expected.log_likelihood)


def test_autocast_changes_nothing(path):
    matrix = torch.tensor([[0.9, 0.1], [-0.1, 0.9]], requires_grad=True)
    model, y, found = curved(dynamics=lambda x: matrix @ x), curved_data().float(), []
    for enabled in (False, True):
        with torch.autocast("cpu", enabled=enabled):
            result = ts.smooth(model, y, **path)
            total = result.mean.sum() + result.std.sum()
        found.append(torch.cat([result.mean, *torch.autograd.grad(total, matrix)]))
    close(*found, 1e-5, dtype=torch.float32)
    with torch.autocast("cpu"):
        close(
            ts.smooth(walk(), tensor(WALK_Y).bfloat16(), **path).mean,
            WALK_MEAN,
            1e-6,
            dtype=torch.float32,
        )


def test_inside_torch_compile(path):
    layer, y = ts.Smoother(curved(), **path), curved_data().nan_to_num().requires_grad_()

    def network(y):
        result = layer.smooth(y.tanh())
        return result.mean.square().sum() + result.std.sum()

    compiled = torch.compile(network, backend="aot_eager")
    close(torch.autograd.grad(compiled(y), y)[0], torch.autograd.grad(network(y), y)[0])


@pytest.mark.parametrize("variance", [1e-8, 1e-12, 1e-18])
@pytest.mark.parametrize("kind", [float, lambda v: ts.StudentT(v**0.5, 1e12)], ids=["normal", "t"])
def test_the_likelihoods_gradient_beside_a_nearly_exact_measurement(route, kind, variance):
    y, gain = tensor([110.0, 230.0, 290.0], grad=True), tensor(1.1, grad=True)
    model = ts.StateSpaceModel(lambda x: x, lambda x: gain * x, 1e4, kind(variance), [0.0], 1e4)
    found = torch.autograd.grad(ts.smooth(model, y, **route).log_likelihood, [y, gain])
    rows = tensor([1.0, 2.0, 3.0])
    cov = gain**2 * 1e4 * torch.minimum(rows, rows[:, None])
    exact = torch.distributions.MultivariateNormal(0 * rows, cov).log_prob(y)
    for one, other in zip(found, torch.autograd.grad(exact, [y, gain]), strict=True):
        close(one, other, 1e-7)
