"""The filter that serves a fit of a linear model, against a solve and many digits."""

import numpy as np
import pytest
import torch

import torchsmooth as ts
from tests.minimize.test_exact import CASES, data_for, joint, linear
from tests.support import INF, close, curved, curved_data, randn, tensor, walk
from torchsmooth._api.fitting import objective
from torchsmooth._api.surroundings import enter
from torchsmooth._engines.linear_likelihood import linear_log_likelihood

UNSURE = "a wide prior", "common noise"


def quick(model, y, lengths=None):
    with enter(model, y, None, lengths) as call:
        return linear_log_likelihood(call.problem)


@pytest.mark.parametrize("name", [x for x in CASES if x not in UNSURE])
def test_its_value_and_its_gradient(name):
    leaves = [tensor(np.array(x, float), grad=True) for x in CASES[name]]
    F, H, Q, R, P = leaves
    model = linear(F * (F != 0), H * (H != 0), Q, R, P)  # a zero that moves makes another model
    y, lengths = torch.stack([data_for(name)] * 2), [7, 5]
    total, each = quick(model, y, lengths)
    close(each, [joint(*CASES[name], y[0, :n])[2] for n in lengths])
    expected = ts.smooth(model, y, lengths=lengths, compile=False).log_likelihood.sum()
    found, wanted = (torch.autograd.grad(x, leaves, retain_graph=True) for x in (total, expected))
    for leaf, own, other in zip(leaves, found, wanted, strict=True):
        close((own * leaf).nan_to_num(0, 0, 0), (other * leaf).nan_to_num(0, 0, 0), 1e-8)


def test_what_it_is_unsure_of():
    assert all(quick(linear(*CASES[name]), data_for(name)) is None for name in UNSURE)
    assert quick(curved(observation_noise=1.0), curved_data()) is None
    assert quick(linear(np.eye(2), [[1, 0.3]], 1.0, 1.0, INF), randn(9, 1)) is None


def test_a_fit_that_a_solve_does_not_confirm_goes_on_without_it(monkeypatch):
    def fitted(**options):
        model = walk(process_noise=ts.LearnableCovariance(1.0))
        assert ts.fit(model, randn(80).cumsum(0), **options).converged
        return model.process_noise()

    def wrong(problem):
        total, each = linear_log_likelihood(problem)
        return total - problem.process_cov.sum(), each

    expected = fitted(compile=False)
    close(fitted(), expected, 1e-6)
    monkeypatch.setattr(objective, "linear_log_likelihood", wrong)
    close(fitted(), expected, 1e-6)
