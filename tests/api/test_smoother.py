import copy
import pickle
import subprocess
import sys

import pytest
import torch
from torch import nn

import torchsmooth as ts
from tests.support import close, curved, randn, seeded

Y = curved().simulate(20, (4,), generator=seeded())[1]


def layer(seed=0, **options):
    dynamics = nn.Linear(2, 2, bias=False).double()
    dynamics.weight.data = 0.5 * randn(2, 2, seed=seed)
    return ts.Smoother(
        curved(dynamics=dynamics, process_noise=ts.LearnableCovariance(0.3)), **options
    )


def test_it_behaves_as_a_module(path):
    original = layer(method="newton-tr", **path)
    expected, loaded = original(Y), layer(seed=1, **path)
    loaded.load_state_dict(original.state_dict())
    twins = [copy.deepcopy(original), pickle.loads(pickle.dumps(original)), loaded]
    original.model.dynamics.weight.data.zero_()
    for twin in twins:
        close(twin(Y), expected, 1e-8)
    close(twins[0].float()(Y.float()), expected, 1e-3, dtype=torch.float32)
    assert "method='newton-tr'" in repr(original) and "Linear" in repr(original)


def test_it_trains(path):
    target, student = layer(**path)(Y).detach(), layer(seed=1, **path)
    optimiser, losses = torch.optim.Adam(student.parameters(), lr=0.1), []
    for _ in range(25):
        optimiser.zero_grad()
        losses.append((student(Y) - target).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] / 10


def test_a_warm_start_cuts_the_iterations(path):
    smoother = layer(**path)
    cold = smoother.smooth(Y)
    smoother.model.dynamics.weight.data += 1e-4
    assert (smoother.smooth(Y, init=cold.mean).iterations < cold.iterations).all()


def test_the_warning_is_one_and_points_at_the_caller():
    with pytest.warns(ts.ConvergenceWarning, match="4 of 4.*\n.*items 0, 1, 2, 3") as caught:
        layer(max_iterations=1)(Y)
    assert [warning.filename for warning in caught] == [__file__]


def test_importing_is_light_and_exports_little():
    heavy = {"triton", "llvmlite", "tensorboard", "matplotlib", "torch._dynamo"}
    program = f"import sys, torchsmooth; print(*{heavy} & set(sys.modules))"
    assert not subprocess.check_output([sys.executable, "-c", program]).split()
    for module in (ts, ts.models):
        assert {name for name in dir(module) if name[0] != "_"} == set(module.__all__)
        assert all(getattr(module, name).__doc__ for name in module.__all__)
