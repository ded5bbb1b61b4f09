"""The loop as one compiled procedure, against the same loop on tensors."""

import _thread
import threading

import pytest
import torch

import torchsmooth as ts
from scripts.benchmarks import problems
from tests.engines.test_devices import Watch
from tests.support import INF, MAP_METHODS, NAN, close, curved, seeded, walk
from torchsmooth._compiler.backends.llvm import scheduler
from torchsmooth._engines.fused import FusedEngine
from torchsmooth._minimize import runner

OPTIONS = {"compile": True, "on_failure": "ignore"}


def batch(count=11, **changes):
    model = curved(**changes)
    y = 2 * model.simulate(9, (count,), generator=seeded())[1]
    y[0, 2], y[1, 4] = NAN, INF
    return model, y, 9 - torch.arange(count) % 3


def same_course(found, expected):
    assert torch.equal(found.status, expected.status)
    assert torch.equal(found.iterations, expected.iterations)
    close(found.mean, expected.mean)
    for name in ("cost", "step_size", "damping", "predicted_decrease"):
        close(getattr(found.history, name), getattr(expected.history, name), 1e-6)


@pytest.mark.parametrize(
    ("method", "noise"), [*((x, 0.3) for x in MAP_METHODS), ("auto", [0, 0.2]), ("auto", 1e-40)]
)
def test_it_takes_the_decisions_of_the_loop_on_tensors(method, noise, monkeypatch):
    model, y, lengths = batch(process_noise=noise)
    options = OPTIONS | {"lengths": lengths, "method": method, "tolerance": 1e-8}
    found = ts.smooth(model, y, **options)
    monkeypatch.setattr(FusedEngine, "runs_procedures", False)
    same_course(found, ts.smooth(model, y, **options))


def test_callbacks_a_growing_log_and_short_calls_change_nothing(monkeypatch):
    (model, y, lengths), records = batch(), []
    expected = ts.smooth(model, y, lengths=lengths, **OPTIONS)
    same_course(ts.smooth(model, y, lengths=lengths, callback=records.append, **OPTIONS), expected)
    close(torch.stack([record.cost for record in records]), expected.history.cost)
    monkeypatch.setattr(runner, "_FIRST_LOG", 1)
    monkeypatch.setattr(scheduler, "_ROWS_A_CALL", 1)
    same_course(ts.smooth(model, y, lengths=lengths, **OPTIONS), expected)


def test_an_item_has_the_same_bits_alone_and_in_any_lane():
    model, _, y = problems.paper(40, seed=1000, steps=61)
    together, turned = (ts.smooth(model, part, **OPTIONS) for part in (y, y.flip(0)))
    assert len(together.iterations.unique()) > 1
    assert torch.equal(together.mean, turned.mean.flip(0))
    assert all(
        torch.equal(ts.smooth(model, y[i], **OPTIONS).mean, together.mean[i]) for i in (0, 7)
    )


def test_tensor_operations_do_not_grow_with_the_iterations():
    model, y, _ = batch()
    counts, iterations = [], []
    for tolerance in (1e-1, 1e-1, 1e-12, 1e-12):
        with Watch() as watch:
            result = ts.smooth(model, y[2:], tolerance=tolerance, **OPTIONS)
        counts.append(watch.calls.total())
        iterations.append(result.iterations.max())
    assert iterations[1] < iterations[3] and counts[1] == counts[3]


@pytest.mark.parametrize("count", [1, 40])
def test_ctrl_c_ends_a_long_solve_early(count, monkeypatch):
    # Plain Gauss-Newton jumps about for ever on x^2 = -1.
    model = walk(observation=torch.square, observation_noise=0.01, prior_cov=1e6, process_noise=1e6)
    y = -torch.ones(count, 200_000 // count, 1).double()
    options, runners, run = OPTIONS | {"method": "gauss-newton", "init": 0.3}, [], runner.Runner.run
    assert not ts.smooth(model, y, max_iterations=5, **options).converged.any()

    def interrupted(self, *arguments):
        runners.append(self)
        threading.Timer(0.1, _thread.interrupt_main).start()
        return run(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runner.Runner, "run", interrupted)
        ts.smooth(model, y, max_iterations=5000, **options)
    assert runners[0].iterate.iterations.sum() < count * 2500
    assert ts.smooth(walk(), y[:, :100], compile=True).converged.all()
