"""Digits that cancel inside a user's function are noticed, and that item gets float64."""

import pytest
import torch
from torch.distributions import Bernoulli

import torchsmooth as ts
from tests.support import WALK_MEAN, WALK_Y, close, walk

LINKS = {
    "probit": (torch.special.ndtr, [0.0, 1, 1]),
    "complementary log-log": (lambda z: 1 - (-(-3 * z).exp()).exp(), [1.0, 0, 0]),
}


@pytest.mark.parametrize("mean", [5.0, 5.3, 5.6])
@pytest.mark.parametrize("name", LINKS)
def test_a_probability_next_to_one(name, mean):
    (link, y), found = LINKS[name], []
    for dtype in (torch.float32, torch.float64):
        gain, law = torch.ones(1, dtype=dtype, requires_grad=True), lambda z: Bernoulli(link(z))
        model = ts.StateSpaceModel(lambda x: x, gain.mul, 0.01, ts.Likelihood(law), [mean], 0.01)
        result = ts.smooth(model, torch.tensor(y, dtype=dtype), compile=False)
        found.append([result.log_likelihood, *torch.autograd.grad(result.mean.sum(), gain)])
    for single, double in zip(*found, strict=True):
        close(single, double, 1e-3, dtype=torch.float32)


@pytest.mark.parametrize("origin", [1e5, 1e6, 2e7])
@pytest.mark.parametrize("part", ["dynamics", "observation"])
def test_a_distant_origin(part, origin):
    model = walk(**{part: lambda x: (x + origin) - origin})
    close(
        ts.smooth(model, torch.tensor(WALK_Y), compile=False).mean,
        WALK_MEAN,
        1e-5,
        dtype=torch.float32,
    )
