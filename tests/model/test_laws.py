"""`Likelihood` with each kind of law, against densities written out in mpmath."""

import math

import mpmath as mp
import pytest
import torch
from torch import distributions as D
from torch.nn import functional as F

import torchsmooth as ts
from tests.support import NAN, close, seeded, tensor, walk

VARIANCE = 0.25


class Own(D.Distribution):
    """Nothing but `log_prob`: no support, constraints, shapes or samples."""

    def __init__(self, z, formula):
        self.z, self.formula = z, formula

    def log_prob(self, y):
        return self.formula(self.z, y)


class Tempered(D.Binomial):
    def log_prob(self, y):
        return super().log_prob(y) / 2


def own(formula):
    return lambda z: Own(z, formula)


def mixture(z):
    parts = D.Normal(z[..., None], z.new_tensor([1.0, 10.0]))
    return D.MixtureSameFamily(D.Categorical(z.new_tensor([0.9, 0.1])), parts)


def inflated(z):
    rates = torch.stack([0 * z, z.exp()], -1)
    return D.MixtureSameFamily(D.Categorical(logits=torch.stack([0 * z, z], -1)), D.Poisson(rates))


def through(base, *transforms):
    return D.TransformedDistribution(base, list(transforms))


def sigmoid(z):
    return 1 / (1 + mp.exp(-z))


def binomial(n, z, y):
    return mp.binomial(n, y) * sigmoid(z) ** y * sigmoid(-z) ** (n - y)


def negative_binomial(n, z, y):
    return mp.binomial(n + y - 1, y) * sigmoid(z) ** y * sigmoid(-z) ** n


def poisson(z, y):
    return mp.exp(y * z - mp.exp(z)) / mp.factorial(y)


def gamma(a, b, y):
    return b**a * y ** (a - 1) * mp.exp(-b * y) / mp.gamma(a)


def beta(a, b, y):
    return y ** (a - 1) * (1 - y) ** (b - 1) / mp.beta(a, b)


def student(n, r):
    return (1 + r * r / n) ** (-(n + 1) / 2) / mp.sqrt(n) / mp.beta(0.5, n / 2)


def von_mises(k, angle):
    return mp.exp(k * mp.cos(angle)) / (2 * mp.pi * mp.besseli(0, k))


def tilted(z, y):
    return mp.exp(z * y) * (z / mp.expm1(z) if z else 1)


def logistic(z, y):
    return binomial(1, z, y)


def relaxed(z, y):
    gap = z - mp.log(y / (1 - y)) / 2
    return sigmoid(gap) * sigmoid(-gap) / (2 * y * (1 - y))


BINARY = [(0, 0), (0, 1), (50, 0), (-50, 1), (50, 1)]
TRIALS = [(0, 5), (0, 0), (0, 10), (50, 3)]
COUNTS = [(0, 0), (0, 3), (-60, 2)]
REAL = [(0, 0), (0.5, 0.5), (0, 1.5)]
POSITIVE = [(0, 0), (0, 1), (0.5, 2)]
UNIT = [(0, 0.5), (0, 0), (0.002, 1), (1, 0.25), (-50, 0.5)]

# The law, its density at (z, y), and the points (z, y) at which they are compared.
LAWS = {
    "bernoulli logits": (lambda z: D.Bernoulli(logits=z), logistic, BINARY),
    "bernoulli probs": (lambda z: D.Bernoulli(z.sigmoid()), logistic, BINARY),
    "probit": (
        lambda z: D.Bernoulli(torch.special.ndtr(z)),
        lambda z, y: mp.ncdf(z if y else -z),
        [(0, 0), (1, 1), (10, 1), (-40, 0)],
    ),
    "binomial logits": (lambda z: D.Binomial(10, logits=z), lambda *a: binomial(10, *a), TRIALS),
    "binomial probs": (lambda z: D.Binomial(10, z.sigmoid()), lambda *a: binomial(10, *a), TRIALS),
    "subclass": (lambda z: Tempered(10, logits=z), lambda *a: binomial(10, *a) ** 0.5, TRIALS),
    "independent": (
        lambda z: D.Independent(D.Binomial(10, logits=z), 0),
        lambda *a: binomial(10, *a),
        TRIALS,
    ),
    "geometric logits": (
        lambda z: D.Geometric(logits=z),
        lambda z, y: sigmoid(z) * sigmoid(-z) ** y,
        [*COUNTS, (50, 0), (50, 1)],
    ),
    "geometric probs": (
        lambda z: D.Geometric(1 / (1 + z.exp())),
        lambda z, y: sigmoid(-z) * sigmoid(z) ** y,
        [(0, 0), (0, 3), (-50, 0)],
    ),
    "negative binomial": (
        lambda z: D.NegativeBinomial(2.5, z.sigmoid()),
        lambda *a: negative_binomial(2.5, *a),
        [*COUNTS, (50, 1)],
    ),
    "negative binomial count": (
        lambda z: D.NegativeBinomial(z.exp(), logits=z),
        lambda z, y: negative_binomial(mp.exp(z), z, y),
        COUNTS[:2],
    ),
    "poisson": (lambda z: D.Poisson(z.exp()), poisson, [*COUNTS, (-800, 0), (-800, 1)]),
    "categorical": (
        lambda z: D.Categorical(logits=torch.stack([0 * z, z, -z], -1)),
        lambda z, y: mp.exp([0, z, -z][int(y)]) / (1 + 2 * mp.cosh(z)),
        [(0, 0), (0, 2), (50, 2)],
    ),
    "continuous bernoulli": (lambda z: D.ContinuousBernoulli(logits=z), tilted, UNIT),
    "continuous bernoulli probs": (lambda z: D.ContinuousBernoulli(z.sigmoid()), tilted, UNIT),
    "relaxed bernoulli": (
        lambda z: D.RelaxedBernoulli(z.new_tensor(0.5), z.sigmoid()),
        relaxed,
        [(0, 0.5), (1, 0.25), (100, 0.5)],
    ),
    "normal": (lambda z: D.Normal(z, z.exp()), lambda z, y: mp.npdf(y, z, mp.exp(z)), REAL),
    "cauchy": (lambda z: D.Cauchy(z, 2.0), lambda z, y: student(1, (y - z) / 2) / 2, REAL),
    "student": (lambda z: D.StudentT(z.exp(), z), lambda z, y: student(mp.exp(z), y - z), REAL),
    "gumbel": (lambda z: D.Gumbel(z, 1.0), lambda z, y: mp.exp(z - y - mp.exp(z - y)), REAL),
    "laplace scale": (
        lambda z: D.Laplace(0.0, z.exp()),
        lambda z, y: mp.exp(-abs(y) / mp.exp(z) - z) / 2,
        REAL,
    ),
    "von mises": (
        lambda z: D.VonMises(z, z.exp()),
        lambda z, y: von_mises(mp.exp(z), y - z),
        [*REAL, (-12, 1), (1.3125, 1), (2.6875, 2.5), (2.71875, 2.5), (6, 6)],
    ),
    "exponential": (
        lambda z: D.Exponential(z.exp()),
        lambda z, y: gamma(1, mp.exp(z), y),
        POSITIVE,
    ),
    "gamma rate": (lambda z: D.Gamma(1.0, z.exp()), lambda z, y: gamma(1, mp.exp(z), y), POSITIVE),
    "chi2": (lambda z: D.Chi2(z.exp()), lambda z, y: gamma(mp.exp(z) / 2, 0.5, y), POSITIVE[1:]),
    "inverse gamma": (
        lambda z: D.InverseGamma(z.exp(), z.exp()),
        lambda z, y: gamma(mp.exp(z), mp.exp(z), 1 / y) / y**2,
        POSITIVE[1:],
    ),
    "fisher": (
        lambda z: D.FisherSnedecor(2 * z.exp(), 2.0),
        lambda z, y: (
            beta(mp.exp(z), 1, sigmoid(z + mp.log(y))) * mp.exp(z) / (1 + mp.exp(z) * y) ** 2
        ),
        POSITIVE[1:],
    ),
    "half normal": (
        lambda z: D.HalfNormal(z.exp()),
        lambda z, y: 2 * mp.npdf(y, 0, mp.exp(z)),
        POSITIVE,
    ),
    "half cauchy": (
        lambda z: D.HalfCauchy(z.exp()),
        lambda z, y: 2 * student(1, y / mp.exp(z)) / mp.exp(z),
        POSITIVE,
    ),
    "log normal": (
        lambda z: D.LogNormal(z, z.exp()),
        lambda z, y: mp.npdf(mp.log(y), z, mp.exp(z)) / y,
        POSITIVE[1:],
    ),
    "weibull scale": (
        lambda z: D.Weibull(z.exp(), 1.0),
        lambda z, y: gamma(1, mp.exp(-z), y),
        POSITIVE[1:],
    ),
    "weibull shape": (
        lambda z: D.Weibull(1.0, z.exp()),
        lambda z, y: mp.exp(z - y ** mp.exp(z)) * y ** mp.expm1(z),
        POSITIVE[1:],
    ),
    "pareto": (
        lambda z: D.Pareto(1.0, z.exp()),
        lambda z, y: mp.exp(z) / y ** (mp.exp(z) + 1),
        POSITIVE[1:],
    ),
    "generalized pareto": (
        lambda z: D.GeneralizedPareto(0.0, 1.0, z),
        lambda z, y: (1 + z * y) ** (-1 - 1 / z) if z else mp.exp(-y),
        [*POSITIVE, (1e-9, 1), (0.09375, 1), (-0.25, 1)],
    ),
    "beta": (
        lambda z: D.Beta(1.0, z.exp()),
        lambda z, y: beta(1, mp.exp(z), y),
        [(0, 0), (0, 0.5), (1, 0.25)],
    ),
    "kumaraswamy": (
        lambda z: D.Kumaraswamy(z.exp(), 2.0),
        lambda z, y: 2 * mp.exp(z) * y ** mp.expm1(z) * (1 - y ** mp.exp(z)),
        [(0, 0.5), (3, 0.125)],
    ),
    "uniform": (lambda z: D.Uniform(-z.exp(), 1.0), lambda z, y: sigmoid(-z), [(0, 0), (0, 1)]),
    "affine and tanh": (
        lambda z: through(D.Normal(z, 1.0), D.AffineTransform(0.0, z.exp()), D.TanhTransform()),
        lambda z, y: mp.npdf(mp.atanh(y), z * mp.exp(z), mp.exp(z)) / (1 - y * y),
        [(0, 0), (0.5, 0.5)],
    ),
    "shift and softplus": (
        lambda z: through(D.Normal(0 * z, 1.0), D.AffineTransform(z, 1.0), D.SoftplusTransform()),
        lambda z, y: mp.npdf(mp.log(mp.expm1(y)), z) / -mp.expm1(-y),
        POSITIVE[1:],
    ),
    "mixture": (
        mixture,
        lambda z, y: 0.9 * mp.npdf(y, z) + 0.1 * mp.npdf(y, z, 10),
        [*REAL, (0, 99)],
    ),
    "zero inflated": (
        inflated,
        lambda z, y: sigmoid(-z) * (y == 0) + sigmoid(z) * poisson(z, y),
        COUNTS[:2],
    ),
    "own clamp": (
        own(lambda z, y: y * z - z.clamp(min=0) - (-z.abs()).exp().log1p()),
        logistic,
        BINARY,
    ),
    "own relu, off zero": (
        own(lambda z, y: (1 - y) * (1 - z) - F.relu(1 - z) - (-abs(z - 1)).exp().log1p()),
        lambda z, y: logistic(z - 1, y),
        [(1, 0), (1, 1), (0, 1)],
    ),
    "own where": (
        own(lambda z, y: y * z - z.where(z > 0, 0) - torch.minimum(z, -z).exp().log1p()),
        logistic,
        BINARY,
    ),
    "own logaddexp": (own(lambda z, y: y * z - z.logaddexp(0 * z)), logistic, [*BINARY, (800, 0)]),
    "own cross entropy": (
        own(lambda z, y: -F.binary_cross_entropy_with_logits(z, y, reduction="none")),
        logistic,
        BINARY,
    ),
    "own square": (
        own(lambda z, y: -((y - z).abs() ** 2)),
        lambda z, y: mp.exp(-((y - z) ** 2)),
        REAL,
    ),
    "own, of torch's": (
        own(lambda z, y: D.Binomial(10, logits=z).log_prob(y) + D.Geometric(logits=z).log_prob(y)),
        lambda z, y: binomial(10, z, y) * sigmoid(z) * sigmoid(-z) ** y,
        TRIALS[:3],
    ),
    "own, undefined at 0 and 1": (
        own(lambda z, y: z * (y - 2).log()),
        lambda z, y: (y - 2) ** z,
        [(0, 3), (1, 4)],
    ),
}
SINGLE = [
    *("bernoulli probs", "geometric logits", "poisson", "continuous bernoulli", "von mises"),
    *("generalized pareto", "kumaraswamy", "mixture", "own relu, off zero"),
]
COMPILED = ["binomial logits", "categorical", "zero inflated", "own relu, off zero"]


def check_law(name, dtype, compile, tolerance):
    """One item for each point, with a prior that puts the mode there, and one missing row."""
    if name in ("generalized pareto", "own, of torch's") and torch.__version__ < "2.7":
        pytest.skip("this torch lacks the law, or checks a nested law's sample with a Python `if`")
    law, density, points = LAWS[name]
    with mp.workdps(60):
        rows = [
            list(mp.diffs(lambda z, y=y: mp.log(density(z, mp.mpf(y))), mp.mpf(z), 3, h=1e-12))
            for z, y in points
        ]
    value, first, second, third = tensor([[float(x) for x in row] for row in rows]).T
    z, y = tensor(points).T
    prior = (z - VARIANCE * first).to(dtype)[:, None].requires_grad_()
    gain = torch.ones((), dtype=dtype, requires_grad=True)
    model = walk(
        observation_noise=ts.Likelihood(lambda z: law(gain * z)),
        prior_mean=prior,
        prior_cov=VARIANCE,
    )
    data = torch.stack([y, y * NAN], 1)[..., None].to(dtype)
    result = ts.smooth(
        model, data, init=z[:, None, None].repeat(1, 2, 1).to(dtype), compile=compile
    )

    precision = 1 / VARIANCE - second
    close(result.mean[:, 0, 0], z, tolerance, dtype=dtype)
    close(result.std[:, 0, 0], precision**-0.5, tolerance, dtype=dtype)
    laplace = value - VARIANCE * first**2 / 2 - (VARIANCE * precision).log() / 2
    close(result.log_likelihood, laplace, tolerance, dtype=dtype)
    to_prior, to_gain = torch.autograd.grad(result.log_likelihood.sum(), [prior, gain])
    close(to_prior, first + third / (2 * VARIANCE * precision**2), tolerance, dtype=dtype)
    shift = (first + z * second) / precision
    expected = z * first + (2 * second + (z + shift) * third) / (2 * precision)
    close(to_gain, expected.sum(), 10 * tolerance, dtype=dtype)


@pytest.mark.parametrize("name", LAWS)
def test_three_derivatives_of_each_law(name):
    check_law(name, torch.float64, False, 1e-7)


@pytest.mark.parametrize("name", SINGLE)
def test_laws_in_float32(name):
    check_law(name, torch.float32, False, 1e-3)


@pytest.mark.parametrize("name", COMPILED)
def test_compiled_laws(name):
    check_law(name, torch.float64, True, 1e-7)


def observed(law, **changes):
    return walk(observation_noise=ts.Likelihood(law), **changes)


def test_curvature_at_logit_zero():
    model = observed(LAWS["binomial logits"][0], prior_cov=4.0)
    close(ts.smooth(model, [5]).std, 0.603023, 1e-6)


def test_an_outlier_under_a_mixture():
    close(ts.smooth(observed(mixture), [20.0]).mean, 20 / 101)


def test_a_real_kink_keeps_its_middle_slope():
    result = ts.smooth(observed(lambda z: D.Laplace(z, 1.0)), [0.0])
    close(result.mean, 0.0)


MILLIONS = [1e6, 1.2e6, 0.9e6, 1.1e6, 1.3e6]
SHARES = [0.5, 0.6, 0.45, 0.55, 0.65]
LARGE = {
    "poisson": (LAWS["poisson"][0], MILLIONS),
    "binomial": (lambda z: D.Binomial(3e6, logits=z), MILLIONS),
    "few of many": (lambda z: D.Binomial(1e7, logits=z), [3, 0, 5, 2, 4]),
    "negative binomial": (lambda z: D.NegativeBinomial(1e6, logits=z), MILLIONS),
    "gamma": (lambda z: D.Gamma(1e6, 1e6 * (-z).exp()), SHARES),
    "gamma shape": (lambda z: D.Gamma(z.exp(), 1.0), MILLIONS),
    "beta": (lambda z: D.Beta(1e6 * z.sigmoid(), 1e6 * (-z).sigmoid()), SHARES),
    "own": (own(lambda z, y: y * z - z.exp() - y * y.log() + y), MILLIONS),
    "own, large only at the solution": (
        own(lambda z, y: z.exp() * y.cos() - z.exp() + z / 2),
        [1e-3, 2e-3, 1e-3, 3e-3, 2e-3],
    ),
}


@pytest.mark.parametrize("name", LARGE)
def test_large_terms_in_float32(name):
    law, values = LARGE[name]
    model, y = observed(law, process_noise=0.05, prior_cov=100.0), torch.tensor(values).float()
    single, double = (ts.smooth(model, data, compile=False) for data in (y, y.double()))
    assert single.log_likelihood.dtype == torch.float32
    close(single.log_likelihood, double.log_likelihood, 1e-4, dtype=torch.float32)
    close((single.mean - double.mean) / double.std, [0.0] * 5, 0.01)
    close(single.std / double.std, [1.0] * 5, 1e-3)
    if name == "poisson":
        close(single.log_likelihood, -73.21, 1e-4, dtype=torch.float32)


def test_the_gradient_to_a_law_of_large_counts_in_float32():
    def likelihood(exposure):
        law = ts.Likelihood(lambda z: D.Poisson(exposure * z.exp()))
        model = ts.StateSpaceModel(lambda x: x, lambda x: x, 0.05, law, [0.0], 100.0)
        return ts.smooth(model, torch.tensor(MILLIONS).to(exposure), compile=False).log_likelihood

    exposure, one = torch.tensor(1.0, requires_grad=True), torch.tensor(1.0).double()
    differenced = (likelihood(one + 1e-3) - likelihood(one - 1e-3)) / 2e-3
    close(
        torch.autograd.grad(likelihood(exposure), exposure)[0],
        differenced,
        1e-4,
        dtype=torch.float32,
    )


@pytest.mark.parametrize(
    ("law", "y"),
    [
        (D.Poisson, 0.0),
        (D.Bernoulli, 1.0),
        pytest.param(lambda z: D.Pareto(z, 3.0), 0.75, marks=pytest.mark.slow),
        (lambda z: through(D.Exponential(torch.ones_like(z)), D.AffineTransform(z, 1.0)), 0.75),
    ],
)
def test_no_minimum_is_claimed_outside_the_domain(law, y):
    result = ts.smooth(observed(law, prior_mean=[0.5]), [y], on_failure="ignore")
    assert not result.converged


@pytest.mark.parametrize(
    "law",
    [
        lambda z: D.Poisson(z.softmax(0)),
        lambda z: D.Normal(z.flip(0), 1.0),
        lambda z: D.Normal(z[0], 1.0),
        lambda z: D.Normal(z + (z[2] - 3).relu(), 1.0),
        own(lambda z, y: -(y - z).square().sum()),
    ],
)
def test_a_law_that_mixes_components_is_refused(law):
    with pytest.raises(ValueError, match="observation_noise: expected an elementwise"):
        ts.smooth(observed(law, prior_mean=[0.0] * 3), [[1, NAN, 2]])


@pytest.mark.parametrize("name", ["mixture", "geometric probs", "categorical", "own clamp"])
def test_columns_are_separate_series(name):
    y = tensor([[1, 0], [NAN, 1], [0, NAN]])
    together = ts.smooth(observed(LAWS[name][0], prior_mean=[0.0, 0.0]), y)
    apart = ts.smooth(observed(LAWS[name][0]), y.T[..., None])
    close(together.std, apart.std[..., 0].T, 1e-7)
    close(together.log_likelihood, apart.log_likelihood.sum(), 1e-7)


def test_data_outside_a_wrapped_support_is_named():
    with pytest.raises(ValueError, match=r"y: expected values in the support.*got 0.5 at row 1"):
        ts.smooth(observed(inflated), [1, 0.5])


def test_data_beyond_a_fixed_bound_is_named():
    with pytest.raises(ValueError, match=r"y: expected values in the support of Binomial.*got 11"):
        ts.smooth(observed(LAWS["binomial logits"][0]), [1, 11])


def test_a_sigmoid_that_is_overwritten_is_not_followed():
    def halved(z):
        probs = z.detach().sigmoid()
        return probs.mul_(0).add_(z.sigmoid() / 2)

    written = ts.smooth(observed(lambda z: D.Bernoulli(halved(z))), [1, 0])
    direct = ts.smooth(observed(lambda z: D.Bernoulli(0.5 / (1 + (-z).exp()))), [1, 0])
    close(written.mean, direct.mean)


def test_simulation():
    class Noisy(Own):
        def sample(self):
            return self.z + torch.randn_like(self.z)

    formula = LAWS["own square"][0](None).formula
    for law, variance in [(mixture, 10.9), (lambda z: Noisy(z, formula), 1.0)]:
        states, y = observed(law).simulate(1, (20000,), generator=seeded())
        assert math.isclose((y - states).var(), variance, rel_tol=0.15)
    with pytest.raises(TypeError, match=r"observation_noise: .*Own, which has no `sample`"):
        observed(own(formula)).simulate(3)
