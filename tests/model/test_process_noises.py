"""Noise that depends on the state, and heavy-tailed process noise."""

import math
import pickle

import pytest
import torch

import torchsmooth as ts
from tests.reference.laplace import (
    check_against_dense,
    check_gradients,
    gaussian_constant,
    half_square,
)
from tests.support import NAN, close, curved, curved_data, seeded, sense, swirl, tensor, walk


def matrix_of_state(x, gain=0.1):
    return torch.diag_embed(0.2 + gain * x.square()) + 0.1 * x[0].tanh() * (1 - torch.eye(2).to(x))


FORMS = {
    "matrix": (matrix_of_state, matrix_of_state),
    "vector": (lambda x: (0.4 * x).exp() / 3, lambda x: torch.diag((0.4 * x).exp() / 3)),
    "number": (lambda x: 0.2 + x[0] ** 2 / 9, lambda x: torch.eye(2) * (0.2 + x[0] ** 2 / 9)),
}


def dense_cost(model, y, mean, process, observed):
    """`process(e, previous)` and `observed(error, x, seen)` are one row's costs."""

    def cost(changes):
        x = mean.detach() + changes
        total = half_square(x[0] - model.prior_mean, model.prior_cov)
        for k in range(len(y)):
            total = total + (process(x[k] - swirl(x[k - 1]), x[k - 1]) if k else 0)
            if (seen := ~y[k].isnan()).any():
                total = total + observed(y[k][seen] - sense(x[k])[seen], x[k], seen)
        return total

    return cost


def check_state_dependent(form, **options):
    given, matrix = FORMS[form]
    model = curved(
        process_noise=ts.StateDependent(given), observation_noise=ts.StateDependent(given)
    )
    y = curved_data()
    result = ts.smooth(model, y, **options)

    def gaussian(error, x, seen=slice(None)):
        cov = matrix(x).double()[seen][:, seen]
        return half_square(error, cov) + cov.logdet() / 2

    count = 2 * (len(y) - 1) + int((y == y).sum())
    constant = gaussian_constant(model.prior_cov) + count * math.log(2 * math.pi) / 2
    check_against_dense(result, dense_cost(model, y, result.mean, gaussian, gaussian), constant)


def test_state_dependent_matrices_agree_with_a_dense_hessian(route):
    check_state_dependent("matrix", **route)


@pytest.mark.parametrize("form", ["vector", "number"])
def test_so_do_the_other_forms(form):
    check_state_dependent(form, compile=False)


def student(z, dof=3.0):
    law = torch.distributions.StudentT(tensor(dof))
    return (law.log_prob(tensor(0.0)) - law.log_prob(z)).sum(), -law.log_prob(tensor(0.0))


def huber(z):
    grid = torch.linspace(-60, 60, 1_200_001, dtype=torch.float64)
    loss = torch.nn.HuberLoss(reduction="none", delta=0.5)
    mass = torch.trapezoid((-loss(grid, 0 * grid)).exp(), grid) if not z.requires_grad else z.sum()
    return loss(z, 0 * z).sum(), mass.log()


@pytest.mark.parametrize(("law", "compile"), [(student, False), (student, True), (huber, False)])
def test_heavy_tailed_process_noise_agrees_with_a_dense_hessian(law, compile):
    scale = tensor([0.3, 0.2])
    model = curved(
        process_noise=ts.StudentT(scale, 3.0) if law is student else ts.Huber(scale, 0.5)
    )
    y = curved_data() + tensor([0, 0, 0, 3, 3, 3])[:, None]
    result = ts.smooth(model, y, compile=compile)
    assert ((result.mean[1:] - torch.vmap(swirl)(result.mean[:-1])) / scale).abs().max() > 2

    def observed(error, x, seen):
        return half_square(error, model.observation_noise[seen][:, seen])

    rows = [~row.isnan() for row in y if not row.isnan().all()]
    constant = sum(gaussian_constant(model.observation_noise[seen][:, seen]) for seen in rows)
    constant += gaussian_constant(model.prior_cov) + 5 * (2 * law(scale)[1] + scale.log().sum())
    cost = dense_cost(model, y, result.mean, lambda e, _: law(e / scale)[0], observed)
    check_against_dense(result, cost, constant, 1e-6)


@pytest.mark.parametrize(("scale", "dof"), [(0.1, 4.0), (1.0, 2.0), (10.0, 1.0), (10.0, 4.0)])
def test_the_nile_breaks_once_in_1899(scale, dof):
    from statsmodels.datasets import nile

    rows = nile.load().data
    model = walk(
        process_noise=ts.StudentT(scale, dof), observation_noise=15099.0, prior_cov=math.inf
    )
    jumps = ts.smooth(model, rows["volume"], compile=True).mean[:, 0].diff()
    assert rows["year"][1:][(jumps.abs() > 30).numpy()].tolist() == [1899]
    assert jumps.min() < -200


def everything(result):
    return result.mean, result.cost, result.log_likelihood, result.cov, result.cross_cov


def test_gradients_of_state_dependent_noise(path):
    def outputs(gain, y):
        noise = ts.StateDependent(lambda x: matrix_of_state(x, gain))
        return everything(
            ts.smooth(curved(process_noise=noise, observation_noise=noise), y, **path)
        )

    check_gradients(outputs, tensor(0.1), curved_data(4))


def test_gradients_of_heavy_tails():
    def outputs(scale, dof, y):
        return everything(
            ts.smooth(curved(process_noise=ts.StudentT(scale, dof)), y, compile=False)
        )

    check_gradients(outputs, tensor([0.3, 0.2]), tensor(3.0), curved_data(4))


def test_second_derivatives_of_the_mean():
    def mean(gain):
        noise = ts.StateDependent(lambda x: 0.5 + gain * x.square())
        return ts.smooth(walk(process_noise=noise), tensor([1.0, 2.0, 3.0]), tolerance=0).mean

    assert torch.autograd.gradgradcheck(mean, tensor(0.3, grad=True), atol=1e-6)


def test_noises_take_the_inputs_and_items_keep_to_themselves():
    model = walk(
        process_noise=ts.StudentT(lambda u: u[0], 4.0),
        observation_noise=ts.StateDependent(lambda x, u: u[1] + 0.1 * x.square()),
    )
    y = tensor([[1.0, 2.0, NAN, 3.0], [1.0, math.inf, 0.0, 0.0], [2.0, 1.0, 9.0, 9.0]])[..., None]
    inputs = tensor([[NAN, 1.0], [0.5, 2.0], [0.1, NAN], [1.0, 0.5]])
    batch = ts.smooth(
        model,
        y.index_fill(1, torch.tensor(2), NAN),
        inputs,
        lengths=[4, 4, 2],
        on_failure="ignore",
    )
    assert batch.status.tolist() == [0, ts.Status.NON_FINITE, 0]
    alone = ts.smooth(model, y[2, :2], inputs[:2])
    close(batch.mean[2, :2], alone.mean)
    close(batch.log_likelihood[2], alone.log_likelihood)
    with pytest.raises(ValueError, match="inputs: expected a number wherever observation_noise"):
        ts.smooth(model, y[2], inputs)


def test_simulation_draws_these_noises():
    model = walk(
        process_noise=ts.StateDependent(lambda x: x.square() / 100),
        observation_noise=ts.StateDependent(lambda x: x.square()),
        prior_mean=[5.0],
    )
    x, y = model.simulate(2, 20_000, generator=seeded())
    close((x[:, 1] / x[:, 0]).std(), 0.1, 3e-3)
    close((y / x).std(), 1.0, 0.02)
    x, _ = walk(process_noise=ts.StudentT(2.0, 1.0)).simulate(2, 20_000, generator=seeded())
    close(x.diff(dim=1).abs().median(), 2.0, 0.03)  # the quartile of Cauchy's law is its scale


def test_a_prediction_has_the_noise_at_the_state_and_survives_a_pickle():
    model = walk(observation_noise=ts.StateDependent(lambda x: 1 + x.square()))
    result = ts.smooth(model, tensor([1.0, NAN, 3.0]))
    for one in (result, pickle.loads(pickle.dumps(result))):
        close(one.predict().std.square(), result.std.square() + 1 + result.mean.square())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"process_noise": ts.StateDependent(lambda x: -x.exp())},
            "process_noise: expected no neg",
        ),
        ({"observation_noise": ts.StateDependent(lambda x: 0 * x)}, "positive definite"),
        (
            {"process_noise": ts.StateDependent(lambda x: x.repeat(3))},
            "process_noise: expected a n",
        ),
        ({"process_noise": ts.Huber(1.0, 1.0), "prior_cov": "stationary"}, "prior_cov: expected"),
        ({"process_noise": ts.Huber(1.0, 1.0), "observation_noise": 0.0}, "small variance"),
    ],
)
def test_what_cannot_work_says_why(changes, message):
    with pytest.raises(ValueError, match=message):
        ts.smooth(walk(**changes), tensor([1.0, 2.0]))


def test_filters_refuse_them():
    model = walk(process_noise=ts.StudentT(1.0, 3.0))
    with pytest.raises(ValueError, match="process_noise: expected a Gaussian covariance"):
        ts.kalman_filter(model, tensor([1.0, 2.0]))


@pytest.mark.parametrize(
    "noise", [ts.StudentT(0.3, 3.0), ts.StateDependent(lambda x: 0.1 + x**2 / 9)]
)
def test_networks_and_their_kinks_go_with_these_noises(noise):
    network = torch.nn.Sequential(torch.nn.Linear(2, 64), torch.nn.Tanh(), torch.nn.Linear(64, 2))
    model, y = curved(dynamics=network.double(), process_noise=noise), curved_data()
    result = ts.smooth(model, y, compile=False)
    model.dynamics = lambda x: network(x).sort().values.sum() * 0 + network(x)  # it has no layers
    plain = ts.smooth(model, y, compile=False)
    close(result.cov, plain.cov, 1e-7)
    gradients = (torch.autograd.grad(x.log_likelihood, network[0].weight) for x in (result, plain))
    close(*(x for (x,) in gradients), 1e-7)
    kinked = ts.smooth(walk(dynamics=lambda x: 2 * x.relu(), process_noise=noise), [0.3, -2.0])
    close(kinked.mean[0], [0.0], 1e-3)


def test_hubers_convex_cost_takes_few_iterations():
    y = torch.arange(90).div(30).floor() * 2 + torch.randn(4, 90, generator=seeded()).double()
    result = ts.smooth(walk(process_noise=ts.Huber(0.003, 1.345)), y[..., None], compile=True)
    assert result.iterations.max() < 60
