"""`Result.predict`, against statsmodels, closed forms, and scipy's laws integrated by scipy."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch import distributions as D

import torchsmooth as ts
from tests.support import INF, NAN, WALK_Y, close, curved, randn, same, seeded, tensor, walk

F, H = tensor([[0.9, 0.3], [-0.2, 0.8]]), tensor([[1.0, 0.5], [0.0, 1.0], [1.0, -1.0]])
R = tensor([[0.5, 0.2, 0.0], [0.2, 0.4, 0.1], [0.0, 0.1, 0.3]])


def everything(prediction):
    return [prediction.mean, prediction.std, prediction.cov, *prediction.interval()]


def unseen(noise, mean, cov, columns=1, inputs=None):
    """The prediction of one row without data, whose outputs have this mean and covariance."""
    model = ts.StateSpaceModel(same, same, 1.0, noise, mean, cov)
    return ts.smooth(
        model, [[NAN] * columns], inputs, init=model.prior_mean, compile=False
    ).predict()


def over_normal(function, mean, std, *points):
    def weighed(t):
        return function(mean + std * t) * math.exp(-t * t / 2) / math.sqrt(2 * math.pi)

    return integrate.quad(weighed, -9, 9, points=[(x - mean) / std for x in points] or None)[0]


@pytest.mark.parametrize("noise", [R, R.diagonal() * tensor([1, 0, 1])], ids=["full", "exact"])
def test_forecasts_are_those_of_statsmodels(noise, path):
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    y, matrix = randn(9, 3), noise if noise.ndim == 2 else noise.diag()
    y[2], y[4, 0], y[6:] = NAN, NAN, NAN
    peer = MLEModel(y[:6].numpy(), k_states=2)
    peer["design"], peer["obs_cov"], peer["transition"] = H.numpy(), matrix.numpy(), F.numpy()
    peer["selection"], peer["state_cov"] = np.eye(2), 0.3 * np.eye(2)
    peer.initialize_known(np.zeros(2), 2 * np.eye(2))
    fitted = peer.smooth([])
    model = ts.StateSpaceModel(lambda x: F @ x, lambda x: H @ x, 0.3, noise, [0.0, 0.0], 2.0)
    result, forecast = ts.smooth(model, y, **path), fitted.get_forecast(3)
    found = result.predict()
    close(found.mean[6:], forecast.predicted_mean)
    close(found.cov[6:], forecast.var_pred_mean.copy())
    close(torch.cat(found.interval(0.9), 1)[6:], forecast.conf_int(alpha=0.1))
    signal = H @ tensor(fitted.smoothed_state_cov).permute(2, 0, 1) @ H.T
    close(result.predict(noise=False).cov[:6], signal)
    close(found.std[:6].square(), (signal + matrix).diagonal(0, 1, 2))


NOISES = {
    "variance": (lambda a: lambda u: a * u, lambda u: u),
    "matrix": (lambda a: lambda u: (a * u).diag(), lambda u: u),
    "student": (lambda a: ts.StudentT(lambda u: a * u, 4 * a), lambda u: 2 * u**2),
    "huber": (lambda a: ts.Huber(lambda u: a * u, 9 * a), lambda u: u**2),
    "law": (lambda a: ts.Likelihood(lambda z, u: D.Normal(z, a * u)), lambda u: u**2),
}


@pytest.mark.parametrize("name", NOISES)
def test_unobserved_rows_get_their_own_inputs_or_nan(name):
    y = tensor([[1, 2], [NAN, 1], [NAN, NAN], [NAN, NAN], [NAN, 0]])
    inputs = tensor([[1, 2, 1], [3, 1, 2], [5, NAN, 3], [2, 4, NAN], [NAN, 2, 1]], grad=True)
    a, (noise, variance) = tensor(1.0, grad=True), NOISES[name]
    noise = noise(a)
    if name == "law":
        noise = ts.Likelihood(lambda z, u, fn=noise.fn: fn(z, u[:2]))
    elif isinstance(noise, torch.nn.Module):
        noise.scale = lambda u, scale=noise.scale: scale(u[:2])
    else:
        noise = lambda u, cov=noise: cov(u[:2])  # noqa: E731
    model = walk(
        observation=lambda x, u: torch.stack([x[0], a * u[2] * x[0]]), observation_noise=noise
    )
    result = ts.smooth(model, y, inputs, init=0.0, compile=False)
    found, gain = result.predict(), torch.stack([torch.ones(5), inputs[:, 2]], 1)
    expected = ((gain * result.std).square() + variance(inputs[:, :2])).sqrt()
    torch.testing.assert_close(found.std, expected, equal_nan=True)
    torch.testing.assert_close(found.cov.diagonal(0, 1, 2), expected.square(), equal_nan=True)
    torch.testing.assert_close(result.predict(False).mean, gain * result.mean, equal_nan=True)
    assert torch.equal(found.interval()[0].isnan(), expected.isnan())
    total = sum(x.nansum() for x in everything(found))
    assert all(g.isfinite().all() for g in torch.autograd.grad(total, [a, inputs]))


@pytest.mark.parametrize(("dof", "std"), [(0.5, 1), (1.5, 30), (4, 0.01), (4, 2), (1e7, 1)])
def test_students_noise(dof, std):
    found, law = unseen(ts.StudentT(0.5, dof), [1.0], std**2), stats.t(dof, scale=0.5)
    for level in (0.5, 0.999):
        end = found.interval(level)[1].item()
        near = [x for x in (end - 1, end, end + 1) if abs(x - 1) < 9 * std]
        covered = over_normal(lambda z, end=end: law.cdf(end - z), 1, std, *near)
        assert abs(covered - (1 + level) / 2) < 1e-6
    assert found.mean.isnan() if dof <= 1 else found.mean == 1
    np.testing.assert_allclose(found.std.item() ** 2, law.var() + std**2)


@pytest.mark.parametrize("std", [0.1, 20])
def test_hubers_noise(std):
    r = np.linspace(-40, 40, 80001)
    density = np.exp(-np.where(abs(r) < 1.2, r**2 / 2, 1.2 * abs(r) - 0.72))
    density /= density.sum()
    found = unseen(ts.Huber(0.5, 1.2), [0.0], std**2)
    close(found.std[0].square(), [std**2 + density @ (r / 2) ** 2], 1e-7)
    covered = density @ stats.norm.cdf(found.interval()[0].item() - r / 2, scale=std)
    assert abs(covered - 0.025) < 1e-6


class Own(D.Distribution):
    """Poisson's law, with nothing but its masses."""

    support = D.constraints.nonnegative_integer

    def __init__(self, z):
        self.z = z

    def log_prob(self, y):
        return y * self.z - self.z.exp() - (y + 1).lgamma()


def inflated(z):
    parts = D.Poisson(torch.stack([0 * z, z.exp()], -1))
    return D.MixtureSameFamily(D.Categorical(z.new_tensor([0.01, 0.99])), parts)


def expit(z):
    return 1 / (1 + np.exp(-z))


E = np.exp
LAWS = {
    "poisson": (lambda z: D.Poisson(20 * z.exp()), lambda z: stats.poisson(20 * E(z))),
    "binomial": (lambda z: D.Binomial(200, logits=z), lambda z: stats.binom(200, expit(z))),
    "bernoulli": (lambda z: D.Bernoulli(z.sigmoid()), lambda z: stats.bernoulli(expit(z))),
    "negative binomial": (
        lambda z: D.NegativeBinomial(7.0, logits=z),
        lambda z: stats.nbinom(7, expit(-z)),
    ),
    "geometric": (lambda z: D.Geometric(logits=z), lambda z: stats.nbinom(1, expit(z))),
    "gamma": (lambda z: D.Gamma(z.exp(), 2.0), lambda z: stats.gamma(E(z), scale=0.5)),
    "beta": (lambda z: D.Beta(z.exp(), 2.0), lambda z: stats.beta(E(z), 2)),
    "student": (lambda z: D.StudentT(5.0, z, 2.0), lambda z: stats.t(5, z, 2)),
    "volatility": (lambda z: D.Normal(0.0, z.exp()), lambda z: stats.norm(0, E(z))),
    "log-normal": (lambda z: D.LogNormal(z, 0.5), lambda z: stats.lognorm(0.5, scale=E(z))),
    "laplace": (lambda z: D.Laplace(z, 2.0), lambda z: stats.laplace(z, 2)),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_law_is_mixed_over_the_state(name):
    t = np.linspace(-8, 8, 2001)
    weights, laws = stats.norm.pdf(t) / stats.norm.pdf(t).sum(), LAWS[name][1](0.4 + 0.7 * t)
    found = unseen(ts.Likelihood(LAWS[name][0]), [0.4], 0.49)
    mean = weights @ laws.mean()
    close(found.mean[0], [mean], 1e-7)
    close(found.std[0].square(), [weights @ (laws.var() + (laws.mean() - mean) ** 2)], 1e-6)
    for end, p in zip((x.item() for x in found.interval(0.9)), (0.05, 0.95), strict=True):
        if hasattr(laws.dist, "pmf"):
            assert end % 1 == 0 and weights @ laws.cdf(end - 1) < p <= weights @ laws.cdf(end)
        else:
            assert abs(weights @ laws.cdf(end) - p) < 1e-6


def test_laws_without_a_formula():
    plain, own, mixed = (
        unseen(ts.Likelihood(law), [3.0], 0.1)
        for law in (lambda z: D.Poisson(z.exp()), Own, inflated)
    )
    assert own.interval() == plain.interval()
    assert mixed.interval(0.9)[1] == plain.interval(1 - 0.1 / 0.99)[1]
    close(mixed.mean, 0.99 * plain.mean)
    with pytest.raises(TypeError, match=r"expected a distribution with `mean`.*Own"):
        own.mean  # noqa: B018
    heavy = unseen(ts.Likelihood(lambda z: D.StudentT(1.5, z, 1.0)), [3.0], 0.1)
    assert (
        heavy.std == INF and unseen(ts.Likelihood(lambda z: D.Cauchy(z, 1)), [0.0], 1).mean.isnan()
    )
    circle = unseen(ts.Likelihood(lambda z: D.VonMises(z, 2.0)), [0.0], 0.0)
    close(circle.interval()[1][0], [stats.vonmises(2).ppf(0.975)], 1e-7)
    close(circle.std[0], [stats.vonmises_line(2).std()], 1e-7)


@pytest.mark.parametrize("noise", [1e-4, 0.03, 1.0])
def test_a_state_far_less_certain_than_the_noise(noise):
    found = unseen(ts.Likelihood(lambda z: D.Normal(z, noise)), [0.0], 1.0)
    assert abs(stats.norm(0, math.hypot(1, noise)).cdf(found.interval()[1].item()) - 0.975) < 1e-4


def test_the_covariance_of_counts():
    mean, cov = tensor([0.5, 1.0]), tensor([[1.0, -0.6], [-0.6, 0.5]])
    found = unseen(ts.Likelihood(lambda z: D.Poisson(z.exp())), mean, cov, 2)
    rates = (mean + cov.diagonal() / 2).exp()
    close(found.cov[0], rates.outer(rates) * cov.expm1() + rates.diag())


JOINT = {
    "multinomial": lambda z: D.Multinomial(12, logits=z),
    "dirichlet": lambda z: D.Dirichlet(5 * z.exp()),
    "categorical": lambda z: D.Categorical(logits=z),
    "normal": lambda z: D.MultivariateNormal(z, R),
    "independent": lambda z: D.Independent(D.Poisson(3 * z.exp()), 1),
}


@pytest.mark.parametrize("name", JOINT)
def test_a_law_of_the_row_against_its_draws(name):
    mean, count = tensor([0.5, 0.0, -0.5]), 100_000
    y = JOINT[name](D.MultivariateNormal(mean, R).sample((count,))).sample().double()
    y, state = y.reshape(count, -1), torch.get_rng_state()
    found = unseen(ts.Likelihood(JOINT[name]), mean, R, y.shape[1])
    scale = y.std(0)
    assert ((found.mean[0] - y.mean(0)) / scale).abs().max() < 0.015
    assert ((found.cov[0] - y.T.cov()) / scale.outer(scale)).abs().max() < 0.04
    close(found.std[0].square(), found.cov[0].diagonal())
    for end, p in zip(found.interval(0.8), (0.1, 0.9), strict=True):
        assert ((y < end).double().mean(0) < p + 0.005).all()
        assert ((y <= end).double().mean(0) > p - 0.005).all()
    assert torch.equal(state, torch.get_rng_state())


def test_a_multinomial_needs_its_total():
    noise = ts.Likelihood(lambda z: D.Multinomial(logits=z))
    result = ts.smooth(curved(observation_noise=noise), [[3, 4]], init=0.0, compile=False)
    with pytest.raises(ValueError, match=r"total_count.*up to 7 trials"):
        result.predict().mean  # noqa: B018


DIFFERENTIABLE = {
    "gaussian": lambda a: a * R[:2, :2],
    "student": lambda a: ts.StudentT(a, 5 * a),
    "huber": lambda a: ts.Huber(a, 2 * a),
    "gamma": lambda a: ts.Likelihood(lambda z: D.Gamma(5 * a, z.exp())),
    "own cdf": lambda a: ts.Likelihood(lambda z: D.LogNormal(z, a)),
    "joint": lambda a: ts.Likelihood(lambda z: D.MultivariateNormal(z, a * R[:2, :2])),
}


@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_gradients(name):
    def values(a):
        model = curved(observation_noise=DIFFERENTIABLE[name](a), prior_cov=a)
        result = ts.smooth(model, [[1.0, 0.5], [NAN, NAN]], init=0.0, compile=False, tolerance=0)
        return torch.stack([x.sum() for x in everything(result.predict())])

    a, weights = tensor(0.6, grad=True), tensor([1, 2, 0.3, 4, 0.5])
    differenced = (values(tensor(0.6 + 1e-4)) - values(tensor(0.6 - 1e-4))) / 2e-4
    close(torch.autograd.grad(values(a) @ weights, a)[0], differenced @ weights, 1e-5)


@pytest.mark.parametrize("noise", [0.5, ts.Huber(1.0, 1.0), ts.Likelihood(LAWS["laplace"][0])])
def test_placeholders_neighbours_and_copies(noise):
    gain = torch.tensor(0.9, requires_grad=True)
    model = walk(dynamics=lambda x: gain * x, observation_noise=noise)
    y = 0.1 * torch.randn(3, 1, 4, 1, generator=seeded()) + 9
    y[1, 0, 1] = INF
    options = {"init": 9.0, "on_failure": "ignore", "compile": False}
    result = ts.smooth(model, y, lengths=[[4], [4], [2]], **options)
    alone = everything(ts.smooth(model, y[2, 0, :2], **options).predict())
    copies = pickle.loads(pickle.dumps(copy.deepcopy(result))), result
    for whole, own, twin, again in zip(
        everything(result.predict()),
        alone,
        everything(copies[0].predict()),
        everything(copy.deepcopy(copies[1].predict())),
        strict=True,
    ):
        assert whole.shape[:4] == y.shape and whole.isfinite().all() and not twin.requires_grad
        close(whole[2, 0, :2], own, 1e-5)
        close(twin, whole, 1e-5)
        close(again, whole, 1e-5)
    if isinstance(noise, ts.Likelihood):
        with pytest.raises(RuntimeError, match=r"copy of a result.*Likelihood's function"):
            copies[0].predict().interval(0.5)
    close(copies[0].predict(False).interval(0.5)[0], result.predict(False).interval(0.5)[0], 1e-5)


def test_no_estimate_at_all():
    for y in (tensor([[INF]]), torch.zeros(0, 3, 1)):
        found = ts.smooth(walk(), y, on_failure="ignore").predict()
        assert isinstance(found, ts.Prediction) and found.std.shape == y.shape
        assert all(x.isfinite().all() for x in everything(copy.deepcopy(found)))


def test_many_outputs_need_no_matrix():
    gains = randn(200_000)
    found = ts.smooth(walk(observation=lambda x: gains * x), NAN * gains[None]).predict()
    close(found.std[0].square(), gains.square() + 1)
    with pytest.raises(ValueError, match="cov: expected what fits in memory"):
        found.cov  # noqa: B018


def test_a_changed_noise_and_bad_arguments():
    gain = tensor(1.0)
    result = ts.smooth(walk(observation_noise=lambda u: gain * u), WALK_Y, [1.0, 2.0, 3.0])
    early = result.predict()
    with pytest.raises(ValueError, match=r"level: expected a number between 0 and 1, got 95"):
        early.interval(95)
    with pytest.raises(ValueError, match="noise: expected one of True, False"):
        result.predict(0.95)
    gain += 1
    for ask in (result.predict, lambda: early.std, lambda: copy.deepcopy(result).predict().std):
        with pytest.raises(RuntimeError, match="observation_noise has changed"):
            ask()
