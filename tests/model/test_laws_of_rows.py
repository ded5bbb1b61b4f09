"""Noises that read the row of inputs, and laws of a whole row, against dense autograd."""

import pickle

import pytest
import torch
from scipy import stats
from torch import distributions as D
from torch import nn

import torchsmooth as ts
from tests.support import INF, NAN, close, randn, seeded, tensor, walk
from torchsmooth._cost.joint import never_negative

STEPS = 5
INPUTS = tensor([[3.0, 8.0], [5.0, 2.0], [1.0, 9.0], [7.0, 4.0], [2.0, 6.0]])
COV = tensor([[0.5, 0.2], [0.2, 0.4]])


def three(x):
    return torch.stack([x[0], x[1] + 0.2 * x[0].sin(), -x[0] / 2])


def two(x):
    return three(x)[:2]


LAWS = {
    "trials": (two, lambda z, u: D.Binomial(u, logits=z)),
    "exposure": (two, lambda z, u=None: D.Poisson(u[0] * z.exp())),
    "multinomial": (three, lambda z: D.Multinomial(9, logits=z)),
    "multinomial probs": (three, lambda z: D.Multinomial(9, z.softmax(0))),
    "categorical": (three, lambda z, u: D.Categorical(logits=z * u[0] / 4)),
    "one hot": (three, lambda z: D.OneHotCategorical(logits=z)),
    "dirichlet": (three, lambda z: D.Dirichlet(4 * z.exp())),
    "normal": (three, lambda z, u: D.MultivariateNormal(z[:2], COV * u[0] * z[2].exp())),
    "independent": (two, lambda z: D.Independent(D.StudentT(4.0, z, 0.3), 1)),
    "volatility": (two, lambda z: D.Normal(z[0], z[1].exp())),
}
COMPILED = "trials", "dirichlet", "normal"


def solve(*arguments, **options):
    """From zero and on tensors, since starts and code take longer than such small solves."""
    return ts.smooth(*arguments, **{"init": 0.0, "compile": False, **options})


def build(observation, noise):
    return ts.StateSpaceModel(lambda x: 0.9 * x, observation, 0.2, noise, [0.1, -0.1], 0.5)


def case(name):
    observation, fn = LAWS[name]
    inputs = INPUTS if fn.__code__.co_argcount == 2 else None
    model = build(observation, ts.Likelihood(fn))
    y = model.simulate(STEPS, inputs=inputs, generator=seeded(1))[1]
    y[2] = NAN
    return model, y, inputs


def check_against_dense(result, log_density):
    """`log_density(x)` is that of the measurements, for the dynamics and the prior of `build`."""

    def log_joint(flat):
        x = flat.view(STEPS, 2)
        first = D.Normal(tensor([0.1, -0.1]), tensor(0.5).sqrt()).log_prob(x[0]).sum()
        later = D.Normal(0.9 * x[:-1], tensor(0.2).sqrt()).log_prob(x[1:]).sum()
        return first + later + log_density(x)

    x = result.mean.detach().flatten()
    close(torch.autograd.functional.jacobian(log_joint, x), [0.0] * len(x), 1e-6)
    hessian = -torch.autograd.functional.hessian(log_joint, x)
    close(result.std, hessian.inverse().diagonal().sqrt().view(-1, 2), 1e-7)
    close(result.log_likelihood, log_joint(x) - (hessian / (2 * torch.pi)).logdet() / 2, 1e-7)


@pytest.mark.parametrize(("name", "compile"), [(name, name in COMPILED) for name in LAWS])
def test_laplaces_approximation(name, compile):
    (model, y, inputs), (observation, fn) = case(name), LAWS[name]

    def log_density(x):
        laws = [fn(observation(x[k]), *([] if inputs is None else [inputs[k]])) for k in range(5)]
        seen = [(law, row) for law, row in zip(laws, y, strict=True) if not row.isnan().any()]
        return sum(law.log_prob(row).sum() for law, row in seen)

    result = solve(model, y, inputs, compile=compile, init="auto" if compile else 0.0)
    assert ("compiled path" in repr(result)) == compile
    check_against_dense(result, log_density)
    assert (torch.linalg.eigvalsh(result.posterior("gauss-newton").cov) > 0).all()


def test_a_network_under_a_law_of_the_row():
    network = nn.Sequential(nn.Linear(2, 80), nn.Tanh(), nn.Linear(80, 3)).double()
    y = tensor([0, 2, 1, 1, 2])
    model = build(network, ts.Likelihood(lambda z: D.Categorical(logits=z)))
    result = solve(model, y, init="auto")
    check_against_dense(result, lambda x: D.Categorical(logits=network(x)).log_prob(y).sum())


def test_gauss_newton_is_exact_for_a_convex_law_of_linear_outputs():
    model = build(lambda x: x.repeat(2)[:3], ts.Likelihood(LAWS["multinomial"][1]))
    result = solve(model, case("multinomial")[1], method="gauss-newton")
    close(result.posterior("gauss-newton").cov, result.cov)


def test_curvature_is_made_semi_definite_and_otherwise_left_alone():
    factors = randn(50, 4, 2) * tensor([1e-4, 1, 1e3, 0])[:, None]
    close(never_negative(factors @ factors.mT), factors @ factors.mT)
    indefinite = randn(50, 4, 4) + randn(50, 4, 4).mT
    indefinite[:10, 0, 0] = 0
    values = torch.linalg.eigvalsh(never_negative(indefinite))
    assert values.min() > -1e-12 and values.max() < 100
    close(never_negative(tensor([-2, 0, 3]).diag()[None])[0], tensor([2, 0, 3]).diag())


NOISES = {
    "exposure": lambda a: ts.Likelihood(lambda z, u: D.Poisson(a * u * z.exp())),
    "joint": lambda a: ts.Likelihood(lambda z, u: D.Multinomial(logits=a * u * z / 5)),
    "scale": lambda a: ts.StudentT(lambda u: a * u, 4.0),
}


@pytest.mark.parametrize(
    ("name", "compile"), [("exposure", True), ("joint", False), ("scale", False)]
)
def test_gradients_reach_inputs_and_pass_their_holes(name, compile):
    y = tensor([[2, 5], [4, 1], [NAN, NAN], [6, 3 if name == "joint" else NAN], [1, 4]])

    def loss(a, inputs):
        result = solve(build(two, NOISES[name](a)), y, inputs, compile=compile, tolerance=0)
        return result.log_likelihood + result.mean.sum()

    given = tensor(0.7, grad=True), INPUTS.masked_fill(y.isnan(), NAN).requires_grad_()
    by_a, by_inputs = torch.autograd.grad(loss(*given), given)
    assert (by_inputs[y.isnan()] == 0).all()
    with torch.no_grad():
        change = randn(5, 2) * 1e-5
        ahead, behind = (loss(given[0] + s * 1e-5, given[1] + s * change) for s in (1, -1))
    close(by_a + (by_inputs * change).sum() / 1e-5, (ahead - behind) / 2e-5, 1e-6)


def test_a_support_that_differs_by_row_with_gaps():
    a = tensor(1.0, grad=True)
    noise = ts.Likelihood(lambda z, u: D.Pareto(u, a * z.exp()))
    y = INPUTS + 1
    y[0, 0] = y[3, 1] = NAN
    result = solve(build(two, noise), y, INPUTS)
    assert torch.autograd.grad(result.log_likelihood, a)[0].isfinite()


def test_no_exposure_is_no_information():
    model = walk(observation_noise=ts.Likelihood(LAWS["exposure"][1]))
    empty, missing = (solve(model, [3, x, 2], [1.0, 0.0, 2.0]) for x in (0, NAN))
    close(empty.mean, missing.mean)
    close(empty.log_likelihood, missing.log_likelihood)


class Accuracy(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_gain = nn.Parameter(tensor(-2.0))

    def forward(self, u):
        return self.log_gain.exp() * u


def test_a_scale_for_each_row(path):
    model, y = build(two, ts.StudentT(Accuracy(), 4.0)), randn(STEPS, 2)
    law = D.StudentT(tensor(4.0), y, INPUTS * tensor(-2.0).exp())
    result = solve(model, y, INPUTS, **path)
    check_against_dense(result, lambda x: law.log_prob(torch.func.vmap(two)(x)).sum())


def test_hubers_scale_is_a_change_of_units_and_can_be_stored():
    y, scale = randn(STEPS, 2), INPUTS * tensor(-2.0).exp()
    noise = pickle.loads(pickle.dumps(ts.Huber(Accuracy(), 1.0)))
    assert list(noise.state_dict()) == ["threshold", "scale.log_gain"] and "Accuracy" in repr(noise)
    own = solve(build(two, noise), y, INPUTS)
    plain = solve(build(lambda x, u: two(x) / u, ts.Huber(1.0, 1.0)), y / scale, scale)
    close(own.mean, plain.mean, 1e-7)
    close(own.log_likelihood, plain.log_likelihood - scale.log().sum(), 1e-7)


@pytest.mark.parametrize("name", ["scale", "normal", "categorical"])
def test_a_bad_item_fails_alone(name):
    model, y, _ = case("normal" if name == "scale" else name)
    if name == "scale":
        model = build(two, ts.StudentT(lambda u: u, 4.0))
    both, inputs = torch.stack([y, y]), torch.stack([INPUTS, INPUTS])
    (both if name == "categorical" else inputs)[0, 1] = -INF if name == "normal" else INF
    result = solve(model, both, inputs, on_failure="ignore")
    assert result.status[0] == ts.Status.NON_FINITE
    close(result.mean[1], solve(model, y, INPUTS).mean)


def test_an_empty_batch():
    for noise in (NOISES[name](1.0) for name in ("exposure", "scale")):
        result = solve(build(two, noise), torch.zeros(0, 5, 2), torch.zeros(0, 5, 2))
        assert result.predict().std.shape == (0, 5, 2)


def test_many_trials_in_float32():
    model = walk(observation_noise=ts.Likelihood(LAWS["trials"][1]))
    y, trials = torch.tensor([3.0, 2, 5]), torch.tensor([5.0, 1e7, 9])
    single, double = (solve(model, x, trials.to(x)) for x in (y, y.double()))
    close(single.log_likelihood, double.log_likelihood, 1e-4, dtype=torch.float32)


def test_simulation_uses_each_rows_law():
    def draws(name, count):
        model = build(LAWS[name][0], ts.Likelihood(LAWS[name][1]))
        inputs = INPUTS if name == "trials" else None
        states, y = model.simulate(STEPS, count, inputs, seeded())
        return torch.func.vmap(torch.func.vmap(model.observation))(states), y

    z, y = draws("trials", 300)
    assert (y <= INPUTS).all() and (y - INPUTS * z.sigmoid()).mean(0).abs().max() < 0.3
    z, y = draws("multinomial probs", 100)  # its softmax would run over the rows of a batch
    p = z.softmax(-1)
    pearson = ((y - 9 * p) ** 2 / (9 * p)).sum()
    assert (y.sum(-1) == 9).all() and 0.001 < stats.chi2(1000).cdf(pearson) < 0.999


def smooth(name, y, inputs=None):
    return solve(build(LAWS[name][0], ts.Likelihood(LAWS[name][1])), y, inputs)


def scaled(scale, inputs):
    return solve(build(two, ts.Huber(scale, 1.0)), [[1, 2], [1, 2]], inputs)


ERRORS = {
    r"y: .*support of Binomial.*got 3 at row 1": lambda: smooth(
        "trials", [[3, 8], [5, 3]], INPUTS[:2]
    ),
    r"y: .*support of Categorical.*got 3 at row 0": lambda: smooth("categorical", [3], [1.0]),
    r"y: .*support of Dirichlet.*got \[0.5, 0.5, 0.5\]": lambda: smooth("dirichlet", [[0.5] * 3]),
    r"y: .*support of Multinomial.*got 0.5": lambda: smooth("multinomial", [[0.5, 1, 2]]),
    r"y: .*support of Multinomial.*got \[9.0": lambda: smooth("multinomial", [[9, 1, 2]]),
    r"y: .*whole or not at all.*columns \[1\]": lambda: smooth("multinomial", [[1, NAN, 2]]),
    r"y: expected 3 columns.*Multinomial, got 2": lambda: smooth("multinomial", [[1, 2]]),
    r"inputs: .*observation_noise requires.*None": lambda: smooth("trials", [[1, 2]]),
    r"inputs: .*observation_noise uses.*row 0": lambda: smooth("trials", [[1, 2]], [[3, NAN]]),
    r"inputs: .*scale requires.*None": lambda: scaled(lambda u: u, None),
    r"inputs: .*scale uses.*row 1": lambda: scaled(lambda u: u[0], [1.0, NAN]),
    r"scale: expected positive.*got -1 at row 1": lambda: scaled(lambda u: u[0], [1.0, -1.0]),
    r"scale: expected a number or 2.*\(2, 2\)": lambda: scaled(torch.diag, INPUTS[:2]),
}


@pytest.mark.parametrize("message", ERRORS)
def test_errors(message):
    with pytest.raises(ValueError, match=message):
        ERRORS[message]()


def test_warnings_know_which_noises_take_inputs(recwarn):
    smooth("trials", [[1, 2]], INPUTS[:1])
    scaled(lambda u=None: u, INPUTS[:2])
    assert not recwarn
    with pytest.warns(UserWarning, match="no function of the model takes them"):
        smooth("one hot", [[0, 1, 0]], INPUTS[:1])
    noise = ts.Likelihood(lambda z, u=1.0: D.Poisson(u * z.exp()))
    with pytest.warns(UserWarning, match="observation_noise does not get them"):
        solve(build(lambda x, u: x, noise), [[1, 2]], INPUTS[:1])


@pytest.mark.parametrize("name", ["trials", "multinomial", "categorical"])
def test_outputs_are_plotted_as_the_laws_mean(name):
    from matplotlib.figure import Figure

    model, y, inputs = case(name)
    result, axis = solve(model, y, inputs), Figure().subplots()
    result.plot(outputs=True, components=[0], ax=axis)
    z = torch.func.vmap(model.observation)(result.mean)
    expected = {
        "trials": INPUTS[:, 0] * z[:, 0].sigmoid(),
        "multinomial": 9 * z.softmax(1)[:, 0],
        "categorical": (z * INPUTS[:, :1] / 4).softmax(1) @ tensor([0, 1, 2][: z.shape[1]]),
    }
    close(tensor(axis.lines[0].get_ydata()), expected[name])
