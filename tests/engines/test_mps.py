"""The tensor path calls only what Apple's MPS has, going by torch's own list of kernels."""

import functools
import re
from pathlib import Path

import pytest
import torch
import torchgen
from torch.utils._python_dispatch import TorchDispatchMode

import torchsmooth as ts
from scripts.benchmarks import problems
from tests.engines.test_devices import DEVICE_ROUTE, everything, problem
from tests.support import close, walk
from torchsmooth._solvers import parallel


@functools.cache
def declarations():
    listing = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = re.sub(r"#.*", "", listing.read_text()).split("\n- func: ")[1:]
    return {entry.partition("(")[0]: entry for entry in entries}


def runs_on_mps(name):
    entry = declarations()[name]
    if re.search(r"\b(MPS|Composite\w+Autograd\w*)[,:]", entry):
        return True
    if delegate := re.search(r"structured_delegate: (\S+)", entry):
        return runs_on_mps(delegate[1])
    return "dispatch:" not in entry  # which makes it a composite of others


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.namespace == "aten":
            self.names.add(str(operation).removeprefix("aten.").removesuffix(".default"))
        return operation(*args, **(kwargs or {}))

    def missing(self):
        return {name for name in self.names if not runs_on_mps(name)}


pytestmark = pytest.mark.skipif(
    not runs_on_mps("linalg_cholesky_ex"), reason="this torch has too few kernels for MPS"
)


def test_the_list_is_read_rightly():
    with Operations() as seen:
        torch.linalg.ldl_factor_ex(torch.eye(2) * 2)
    assert len(seen.names) > 1 and seen.missing() == {"linalg_ldl_factor_ex"}


@pytest.mark.filterwarnings("ignore:inputs")
@pytest.mark.parametrize("name", ["singular", "by row", "counts"])
def test_a_solve_its_gradient_and_its_posterior(name):
    model, y, inputs, lengths = problem(name)
    with Operations() as seen:
        y.requires_grad_()
        result = ts.smooth(model, y, inputs, lengths=lengths, on_failure="ignore", **DEVICE_ROUTE)
        result.mean.sum().backward()
        with torch.no_grad():
            _ = result.std, result.cross_cov, result.log_likelihood, result.sample(2)
    assert not seen.missing()


def test_the_gradient_of_the_posterior():
    model, y, _, lengths = problem("gaussian")
    with Operations() as seen:
        everything(model, y, None, lengths, **DEVICE_ROUTE)
    assert not seen.missing()


@pytest.mark.parametrize("make", [problems.paper, problems.ranges, problems.network])
def test_ready_parts_and_networks(make):
    model, _, y = make(1, steps=6)
    with Operations() as seen:
        ts.smooth(model.float(), y.float(), on_failure="ignore", **DEVICE_ROUTE)
        ts.smooth(model, y.float(), method="eks", **DEVICE_ROUTE)
    assert not seen.missing()


def test_the_way_out_of_a_saddle_is_found_on_the_host(monkeypatch):
    seen, copies, original = Operations(), [], parallel.negative_curvature

    def to_host(tensor):
        copies.append(tensor.clone())
        return copies[-1]

    def on_host(quadratic):
        assert all(any(x is copy for copy in copies) for x in quadratic.arrays())
        names = seen.names.copy()
        change, seen.names = original(quadratic), names
        return change

    monkeypatch.setattr(torch.Tensor, "cpu", to_host)
    monkeypatch.setattr(parallel, "negative_curvature", on_host)
    with seen:  # x^2 / 2 + (4.5 - x^2)^2 / 2 has a maximum at zero, and minima at -2 and 2
        result = ts.smooth(walk(observation=torch.square), [4.5], init=0.0, **DEVICE_ROUTE)
    close(result.mean.abs(), [[2.0]], 1e-6)
    assert copies and not seen.missing()
