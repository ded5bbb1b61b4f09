import math

import pytest
import torch
from torch import nn

import torchsmooth as ts
from tests.support import WALK_Y, close, curved, curved_data, derivatives, seeded, tensor, walk


@pytest.mark.parametrize("tracked", [False, True])
def test_against_the_dense_inverse(route, tracked):
    model, y = curved(), curved_data()
    result = ts.smooth(model, y.clone().requires_grad_(tracked), **route)
    hessian = derivatives(model, y, result.mean)[1]
    blocks = hessian.inverse().view(6, 2, 6, 2).transpose(1, 2)
    close(result.cov, blocks[range(6), range(6)])
    close(result.std, hessian.inverse().diagonal().sqrt().view(-1, 2))
    close(result.cross_cov, blocks[range(5), range(1, 6)])
    covs = [model.prior_cov, *[model.process_noise] * 5]
    covs += [model.observation_noise[seen][:, seen] for seen in ~y.isnan()]
    constants = (
        sum((2 * math.pi * cov).logdet() for cov in covs) + (hessian / (2 * math.pi)).logdet()
    )
    close(result.log_likelihood, -result.cost - constants / 2)


def test_gauss_newton_curvature(route):
    result = ts.smooth(walk(observation=torch.square, prior_mean=[3.0]), [-0.5], **route)
    square = result.mean**2
    close(result.posterior(curvature="gauss-newton").cov, 1 / (1 + 4 * square.flatten()))
    close(result.posterior().cov, 1 / (2 + 6 * square.flatten()))


def test_samples_have_the_joint_distribution(path):
    model, y = curved(), curved_data()
    result = ts.smooth(model, y, **path)
    state = torch.get_rng_state()
    samples = result.sample(40_000, seeded())
    assert torch.equal(samples, result.sample(40_000, seeded()))
    assert torch.equal(state, torch.get_rng_state())
    close(samples.mean(0), result.mean, 0.02)
    close(samples.flatten(1).T.cov(), derivatives(model, y, result.mean)[1].inverse(), 0.02)


class Gain(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.offset = nn.Parameter(tensor(1.0)), 0.0

    def forward(self, x):
        return self.gain * x + self.offset


CHANGES = {
    "step": lambda module: module.gain.data.add_(0.5),
    "rebound": lambda module: setattr(module, "gain", nn.Parameter(tensor(1.0))),
    "attribute": lambda module: setattr(module, "offset", 1.0),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_model_is_an_error(path, change):
    model = walk(dynamics=Gain())
    early, late = (ts.smooth(model, WALK_Y, **path) for _ in range(2))
    cov = early.cov
    CHANGES[change](model.dynamics)
    assert early.cov is cov
    with pytest.raises(RuntimeError, match="dynamics has changed"):
        late.cov  # noqa: B018


def test_changed_data_and_noise_leave_the_answer_as_it_was(path):
    model, y = walk(process_noise=ts.LearnableCovariance(1.0)), tensor(WALK_Y)
    result = ts.smooth(model, y, **path)
    with torch.no_grad():
        for changed in (y, result.mean, model.process_noise.log_scale, model.prior_mean):
            changed += 1
    close(result.log_likelihood, -5.231598, 1e-6)


def test_a_look_without_gradients_does_not_lose_them(path):
    model = walk(process_noise=ts.LearnableCovariance(1.0))
    result = ts.smooth(model, WALK_Y, **path)
    with torch.no_grad():
        assert not result.std.requires_grad
    assert torch.autograd.grad(result.std.sum(), model.process_noise.log_scale)[0] > 0


def test_print_tells_what_happened():
    y = walk().simulate(300, (3,), generator=seeded())[1]
    text = str(ts.smooth(walk(), y, compile=True))
    assert "3 of 3 converged" in text and "compiled path" in text and "too " not in text
    assert "too large for 3 of 3" in str(ts.smooth(walk(), 2 * y))
    assert "too small for 3 of 3" in str(ts.smooth(walk(), y / 2))
    y[1, 5] = math.inf
    text = str(ts.smooth(walk(), y, compile=False, on_failure="ignore"))
    assert "2 of 3" in text and "tensor path" in text and "NON_FINITE for item 1" in text
