"""What can be shown about a GPU without one, and the main cases on CUDA where there is one."""

import collections

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsmooth as ts
from tests.support import NAN, close, curved, seeded
from torchsmooth._engines import engine, evaluator

DEVICE_ROUTE = {"compile": False, "solver": "parallel"}  # what `auto` picks off the CPU
HOST_READS = ("_local_scalar_dense", "nonzero", "equal", "allclose", "masked_select")


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls, self.kinds = collections.Counter(), set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        self.calls[operation.overloadpacket.__name__] += 1
        tensors = [x for x in tree_leaves(result) if isinstance(x, torch.Tensor)]
        self.kinds |= {(x.device.type, x.dtype) for x in tensors}
        return result


def poisson(z):
    return torch.distributions.Poisson(z.exp())


MODELS = {
    "gaussian": lambda: curved(process_noise=ts.LearnableCovariance(0.3), state_angles=[0]),
    "singular": lambda: curved(process_noise=[0, 0.2], observation_angles=[1]),
    "by row": lambda: curved(process_noise=lambda u: u[0] * u[0] / 4),
    "student": lambda: curved(observation_noise=ts.StudentT(1, 4)),
    "counts": lambda: curved(observation_noise=ts.Likelihood(poisson)),
}


def problem(name):
    model, inputs = MODELS[name]().float(), torch.ones(12, 1)
    y = model.simulate(12, (3,), inputs, generator=seeded())[1]
    y[0, 2], y[1, 4, 0], y[2, 1], inputs[0] = NAN, NAN, torch.inf, NAN
    return model, y, inputs, torch.tensor([12, 9, 12])


def everything(model, y, inputs, lengths, **options):
    y = y.clone().requires_grad_()
    result = ts.smooth(model, y, inputs, lengths=lengths, starts=4, on_failure="ignore", **options)
    outputs = [result.mean, result.std, result.cross_cov, result.log_likelihood]
    assert result.sample(2).device == y.device
    return [*outputs, *torch.autograd.grad(sum(x.sum() for x in outputs), y)]


@pytest.mark.parametrize("name", MODELS)
def test_no_stray_device_no_numpy_and_no_float64(name, monkeypatch):
    arguments = problem(name)
    expected = everything(*arguments, **DEVICE_ROUTE)
    monkeypatch.setattr(torch.Tensor, "numpy", lambda *_: pytest.fail("went through NumPy"))
    # A tensor made without the data's device lands on "meta", as it would land on the CPU.
    with torch.device("meta"), Watch() as watch:
        found = everything(*arguments, **DEVICE_ROUTE)
    assert {device for device, _ in watch.kinds} == {"cpu"}
    assert torch.float64 not in {dtype for _, dtype in watch.kinds}
    torch.testing.assert_close(found, expected)


def one_iteration(items, steps):
    model = curved()
    y = model.simulate(steps, (items,), generator=seeded())[1]
    start, watch, marks = ts.smooth(model, y).mean + 0.01, Watch(), []
    with watch:
        ts.smooth(
            model,
            y,
            init=start,
            tolerance=0,
            max_iterations=3,
            on_failure="ignore",
            callback=lambda _: marks.append(watch.calls.copy()),
            **DEVICE_ROUTE,
        )
    assert len(marks) == 3  # the last record comes after the solve's finishing work
    return marks[1] - marks[0]


def test_an_iteration_takes_log_depth_and_few_host_reads():
    calls = {size: one_iteration(*size) for size in [(2, 16), (40, 16), (2, 128), (2, 1024)]}
    total = {size: counts.total() for size, counts in calls.items()}
    assert total[40, 16] == total[2, 16]
    assert total[2, 1024] - total[2, 128] == total[2, 128] - total[2, 16] > 0
    reads = {sum(counts[name] for name in HOST_READS) for counts in calls.values()}
    assert len(reads) == 1 and reads.pop() <= 10


def test_chunks_change_nothing(monkeypatch):
    model, y, *rest = problem("by row")
    expected = everything(model, y.double(), *rest, **DEVICE_ROUTE)
    monkeypatch.setattr(engine, "_CPU_ENTRIES", 100)
    monkeypatch.setattr(evaluator, "_CPU_ENTRIES", 14)
    torch.testing.assert_close(everything(model, y.double(), *rest, **DEVICE_ROUTE), expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", MODELS)
def test_cuda_agrees_with_the_cpu(name, dtype):
    model, y, inputs, lengths = problem(name)
    expected = everything(model, y.double(), inputs, lengths)
    found = everything(model.cuda(), y.to("cuda", dtype), inputs.cuda(), lengths)
    for actual, wanted in zip(found, expected, strict=True):
        assert actual.is_cuda
        close(actual.cpu(), wanted, 1e-7 if dtype == torch.float64 else 1e-2)
