"""What can be counted without a GPU: registers, spills, launches and reads by the host."""

import re

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsmooth as ts
from scripts.benchmarks import problems
from tests.engines.test_devices import HOST_READS
from torchsmooth._compiler.backends.triton import launch
from torchsmooth._compiler.backends.triton.backend import TritonProcedure


@pytest.mark.parametrize(
    ("dtype", "capability", "stride"),
    [
        (torch.float32, 90, 3),
        pytest.param(torch.float32, 90, 1, marks=pytest.mark.slow),
        pytest.param(torch.float64, 80, 1, marks=pytest.mark.slow),
    ],
)
def test_the_kernels_of_a_small_model_compile_without_spills(dtype, capability, stride):
    pytest.importorskip("triton")
    from scripts.benchmarks.ahead_of_time import compile_for, kernels_of

    model, _, y = problems.squared(2, steps=2)
    kernels = kernels_of(model, y.to(dtype))
    assert len(kernels) >= 8 and {kernel.source.dtype for kernel in kernels} == {dtype}
    for kernel in kernels[::stride]:
        built = compile_for(kernel, capability)
        assert built.spilled == 0 and f".target sm_{capability}" in built.ptx
        assert not re.search(r"(div|sqrt)\.(approx|full)", built.ptx)
        assert (".f64" in built.ptx) <= (dtype == torch.float64)


class Launches(TorchDispatchMode):
    """Counts what would start a kernel or a copy on a device, and what would wait for one."""

    def __init__(self):
        super().__init__()
        self.launches, self.inside = 0, False

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        free = operation.is_view or "empty" in name or name in HOST_READS[:1]
        self.launches += not (free or self.inside)
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("ready", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_papers_problem_takes_few_launches_whatever_the_batch(ready, trusting, monkeypatch):
    """Neither the rows nor the iterations matter, since each procedure is one launch."""
    counter, original, runs, counts = Launches(), launch.launch, [], []

    def counted(*arguments):
        counter.launches, counter.inside = counter.launches + 2, True  # the table and the kernel
        original(*arguments)
        counter.inside = False

    def run(self, *arguments, original=TritonProcedure.__call__):
        runs.append(self)
        original(self, *arguments)

    monkeypatch.setattr(launch, "launch", counted)
    monkeypatch.setattr(TritonProcedure, "__call__", run)
    model, _, y = problems.circling(20, steps=3)
    model = model if ready else problems.as_functions(model)
    # The first call with a new shape also looks whether the data fit the model.
    for count in (2, 2, 20, 20)[: 2 + 2 * ready]:
        counter.launches, runs[:] = 0, []
        with counter:
            assert ts.smooth(model, y[:count], compile="triton", tolerance=1e-2).converged.all()
        counts.append(counter.launches)
    assert len(runs) == 2 and counts[1] == counts[-1] and max(counts[1:]) <= 100
