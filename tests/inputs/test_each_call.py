"""A prior that is given with the call, and inputs that are the same in every row."""

import pytest
import torch
from torch.distributions import Independent, Laplace, MultivariateNormal, Normal

import torchsmooth as ts
from tests.support import NAN, WALK_Y, close, curved, randn, tensor, walk

MEANS, Y = randn(3, 2) / 2, randn(3, 5, 2, seed=1)
ROOTS = torch.eye(2) + randn(3, 2, 2, seed=2).tril() / 4
COVS, STDS = ROOTS @ ROOTS.mT, ROOTS.diagonal(0, 1, 2)
SINGULAR = COVS * tensor([1.0, 0.0, 1.0])[:, None, None]
SINGULAR[2] = 0.5
FORMS = {
    "pair": ((MEANS, COVS), COVS),
    "lists": ((MEANS.tolist(), COVS.tolist()), COVS),
    "singular": ((MEANS, SINGULAR), SINGULAR),
    "shared": ((MEANS, COVS[0]), COVS[:1].expand(3, 2, 2)),
    "number": ((MEANS, 2.0), 2 * torch.eye(2, dtype=torch.float64).expand(3, 2, 2)),
    "multivariate": (MultivariateNormal(MEANS, scale_tril=ROOTS), COVS),
    "normal": (Normal(MEANS, STDS), torch.diag_embed(STDS**2)),
    "independent": (Independent(Normal(MEANS, STDS), 1), torch.diag_embed(STDS**2)),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_prior_is_that_of_a_model_for_each_item(form, route):
    (prior, covs), model = FORMS[form], curved()
    before = {name: x.clone() for name, x in model.state_dict().items()}
    result = ts.smooth(model, Y, prior=prior, **route)
    filtered = ts.kalman_filter(model, Y, prior=prior)
    for i in range(3):
        own = curved(prior_mean=MEANS[i], prior_cov=covs[i])
        alone = ts.smooth(own, Y[i], compile=False)
        for name in ("mean", "cov", "log_likelihood"):
            close(getattr(result, name)[i], getattr(alone, name), 1e-7)
        close(filtered.cov[i], ts.kalman_filter(own, Y[i]).cov, 1e-7)
    assert all(torch.equal(x, before[name]) for name, x in model.state_dict().items())


def test_one_row_has_the_closed_form_through_the_layer_and_fit():
    close(ts.Smoother(walk())([3.0], prior=([1.0], [[3.0]])), [2.5])
    close(ts.Smoother(walk()).smooth([3.0], prior=Normal(tensor(1.0), 3**0.5)).cov, [0.75])
    model = walk(observation_noise=ts.LearnableCovariance(1.0))
    ts.fit(model, [3.0], prior=([1.0], 3.5))
    close(model.observation_noise().detach().reshape(()), 0.5, 1e-4)  # (3 - 1)^2 - 3.5


@pytest.mark.parametrize("law", ["pair", "normal"])
def test_gradients_reach_a_prior(law, path):
    def outputs(mean, root):
        prior = (mean, root @ root.mT) if law == "pair" else Normal(mean, root.diagonal(0, 1, 2))
        result = ts.smooth(curved(), Y, prior=prior, tolerance=0, **path)
        return result.mean, result.log_likelihood, result.std

    sources = [x.clone().requires_grad_() for x in (MEANS, ROOTS)]
    assert torch.autograd.gradcheck(outputs, sources, fast_mode=True)


@pytest.mark.parametrize("part", [0, 1])
def test_a_diverged_prior_fails_alone(part, path):
    prior = [MEANS.clone(), COVS.clone()]
    prior[part][0] = NAN
    prior = [x.requires_grad_() for x in prior]
    result = ts.smooth(curved(), Y, prior=prior, on_failure="ignore", **path)
    assert result.status.tolist() == [ts.Status.NON_FINITE, 0, 0]
    close(result.mean[1:], ts.smooth(curved(), Y[1:], prior=(MEANS[1:], COVS[1:])).mean, 1e-7)
    result.log_likelihood.sum().backward()
    assert all(x.grad.isfinite().all() and not x.grad[0].any() for x in prior)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (MEANS, "a pair .* got Tensor"),
        (Laplace(MEANS, 1.0), "a pair .* got Laplace"),
        ((MEANS[:, :1], COVS), r"a mean of shape \(\.\.\., 2\).* got \(3, 1\)"),
        ((MEANS, STDS), r"a covariance of shape \(\.\.\., 2, 2\), got \(3, 2\)"),
        ((MEANS[:2], 1.0), "batch axes that broadcast"),
        ((MEANS, -COVS), "no negative variance"),
        ((MEANS[0] * NAN, 1.0), "finite"),
    ],
)
def test_a_wrong_prior_is_named(prior, message):
    with pytest.raises((TypeError, ValueError), match=f"prior: expected {message}"):
        ts.smooth(curved(), Y, prior=prior)


def test_one_row_of_inputs_serves_every_step(route):
    model = walk(dynamics=lambda x, u: u[0] * x, observation_noise=lambda u: u[1])
    context = tensor([[[0.5, 1.0]], [[2.0, 3.0]]], grad=True)
    y = tensor([WALK_Y, WALK_Y])[..., None]
    short, full = (ts.smooth(model, y, u, **route) for u in (context, context.repeat(1, 3, 1)))
    close(short.mean, full.mean)
    close(*(torch.autograd.grad(x.log_likelihood.sum(), context)[0] for x in (short, full)))
    close(short.mean[0], ts.smooth(walk(dynamics=lambda x: x / 2), WALK_Y).mean)
    assert model.simulate(4, inputs=context)[1].shape == (2, 4, 1)
