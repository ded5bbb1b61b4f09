"""A ready part is run again whenever anything about it has changed."""

import pytest
import torch

import torchsmooth as ts
from scripts.benchmarks import problems
from tests.support import close


def halved(self, x, u=None):
    return x / 2


CHANGES = {
    "a number": lambda model, _: setattr(model.dynamics, "dt", 0.3),
    "a tensor, unseen by its version": lambda model, _: model.observation.sensors.data.add_(1),
    "a new tensor": lambda model, _: setattr(model.observation, "sensors", torch.eye(3, 2)),
    "the noise": lambda model, _: model.process_noise.acceleration.mul_(9),
    "a hook": lambda model, _: model.dynamics.register_forward_hook(lambda m, x, out: out / 2),
    "its forward": lambda model, _: setattr(model.dynamics, "forward", lambda x: x / 2),
    "its class": lambda model, patch: patch.setattr(type(model.dynamics), "forward", halved),
    "the prior": lambda model, _: model.prior_mean.add_(3),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_seen(name, path, monkeypatch):
    model, _, y = problems.ranges(1, steps=5)
    before = [ts.smooth(model, y, **path).mean for _ in range(2)]
    CHANGES[name](model, monkeypatch)
    found, plain = ts.smooth(model, y, **path).mean, problems.as_functions(model)
    plain.process_noise = model.process_noise()
    close(found, ts.smooth(plain, y, compile=False).mean, 1e-7)
    assert (found - before[1]).abs().max() > 1e-4


def test_a_tensor_that_starts_to_learn_gets_its_gradient(path):
    model, _, y = problems.ranges(1, steps=5)
    ts.smooth(model, y, **path)
    sensors = model.observation.sensors.requires_grad_()
    found, expected = (
        torch.autograd.grad(ts.smooth(m, y, **path).mean.sum(), sensors)[0]
        for m in (model, problems.as_functions(model))
    )
    close(found, expected, 1e-7)
