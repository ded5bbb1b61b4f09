"""What cannot fit is refused at once, with the memory that it would need; what fits is not."""

import re
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsmooth as ts
from tests.support import WALK_MEAN, WALK_Y, close, walk
from torchsmooth._runtime import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="sets Linux's limits")
CPU = torch.device("cpu")


@pytest.fixture(params=["RLIMIT_AS", "RLIMIT_DATA"])
def cap(request):
    """The name of a limit that is 8 GB during the test."""
    import resource

    kind = getattr(resource, request.param)
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (8 * 10**9, before[1]))
    yield request.param
    resource.setrlimit(kind, before)


def large(size, **changes):
    return walk(observation=lambda x: x[:1], prior_mean=[0.0] * size, **changes)


def zeros(*shape):
    return torch.zeros((), dtype=torch.float64).expand(shape)


def wide(columns, **changes):
    return walk(observation=lambda x: x.expand(columns), **changes)


TOO_LARGE = {
    "states": ("y", lambda: ts.smooth(large(3000), zeros(1000, 1))),
    "states, as a layer": ("y", lambda: ts.Smoother(large(3000))([0.0] * 1000)),
    "states, fitted": (
        "y",
        lambda: ts.fit(large(3000, process_noise=ts.LearnableCovariance(1.0)), zeros(1000, 1)),
    ),
    "states, filtered": ("y", lambda: ts.kalman_filter(large(3000), zeros(1000, 1))),
    "states, in the model": ("prior_cov", lambda: large(100_000)),
    "starts": ("starts", lambda: ts.smooth(walk(), WALK_Y, starts=10**8)),
    "NumPy's starts": ("starts", lambda: ts.smooth(walk(), WALK_Y, starts=np.int64(10**18))),
    "expanded": ("y", lambda: ts.smooth(walk(), zeros(10**6, 10**4, 1))),
    "broadcast": ("y", lambda: ts.smooth(walk(), np.broadcast_to(0.0, (10**6, 10**4, 1)))),
    "repeated": ("y", lambda: ts.smooth(walk(), [[[0.0]] * 10**5] * 10**5)),
    "inputs": ("inputs", lambda: ts.smooth(walk(), WALK_Y, zeros(3, 10**10))),
    "noise by row": (
        "observation_noise",
        lambda: ts.smooth(
            wide(2000, observation_noise=lambda u: u.expand(2000).diag()),
            zeros(500, 2000),
            zeros(500) + 1,
        ),
    ),
    "samples": ("n", lambda: ts.smooth(walk(), WALK_Y).sample(10**9)),
    "simulated rows": ("steps", lambda: walk().simulate(10**10)),
    "simulated batch": ("batch_shape", lambda: walk().simulate(1000, (10**4, 10**4))),
    "simulated columns": ("steps", lambda: wide(10**6).simulate(10**4)),
}


@pytest.mark.parametrize("case", TOO_LARGE)
def test_what_cannot_fit_is_refused(cap, case):
    name, call = TOO_LARGE[case]
    with pytest.raises(ValueError, match=rf"^{name}: expected what fits in memory, got") as caught:
        call()
    needed, allowed = re.findall(r"([\d,.]+) GB", str(caught.value))
    assert float(needed.replace(",", "")) > 8 >= float(allowed)


@pytest.mark.parametrize("by_row", [False, True])
def test_independent_noises_need_no_matrix(cap, by_row):
    model = wide(10**5, observation_noise=(lambda u: u[0]) if by_row else 1.0)
    result = ts.smooth(model, zeros(1, 10**5) + 1, zeros(1) + 1 if by_row else None)
    close(result.mean, 10**5 / (10**5 + 1))


def test_a_limit_is_named_and_small_problems_run_under_it(cap):
    close(ts.smooth(walk(), WALK_Y).mean, WALK_MEAN)
    if memory.capacity(CPU)[0] == 8 * 10**9:  # the machine may be smaller still
        with pytest.raises(ValueError, match=f"72.1 GB of memory; this process's {cap} allows 8"):
            ts.smooth(large(3000), zeros(1000, 1))


def test_the_machine_is_a_limit():
    with pytest.raises(ValueError, match=r"starts: .* got 1,000,000,000,000,000 starts on 1 ser"):
        ts.smooth(walk(), WALK_Y, starts=10**15)


@pytest.mark.parametrize("name", ["cov", "std", "log_likelihood", "cross_cov"])
def test_a_posterior_can_be_too_large_where_the_mean_is_not(monkeypatch, name):
    result = ts.smooth(large(4), zeros(10, 3, 1), compile=False)
    monkeypatch.setattr(memory, "SMALL", 0)
    monkeypatch.setattr(memory, "capacity", lambda device: (10 * 3 * 16 * 8 - 1, "the test"))
    with pytest.raises(ValueError, match=r"fits in memory, got .* shape \(10, 3, 4, 4\)"):
        getattr(result, name)


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/a/b", {"a/memory.max": 5000, "a/b/memory.max": "max"}, 5000 + 1024),
        ("0::/hidden", {"memory.max": 5000, "memory.swap.max": 0}, 5000),
        ("4:memory:/a\n0::/", {"memory/a/memory.limit_in_bytes": 3000}, 3000 + 1024),
        ("4:cpu,memory:/a", {"memory/memory.memsw.limit_in_bytes": 3500}, 3500),
    ],
)
def test_cgroups_are_limits(tmp_path, monkeypatch, groups, files, expected):
    for name, content in {"self/cgroup": groups, "meminfo": "SwapTotal: 1 kB", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.capacity(CPU) == (expected, "this process's cgroup")


def test_a_device_has_its_own_limit(monkeypatch):
    memory.require("y", "much", 10**18, torch.device("meta"))
    properties = types.SimpleNamespace(total_memory=10**9)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: properties)
    with pytest.raises(ValueError, match=r"the device cuda:0 allows 1\.0 GB"):
        memory.require("y", "much", 2 * 10**9, torch.device("cuda:0"))


MEASURE = """
import ctypes, gc, re, torch, torchsmooth as ts
from tests.support import walk
from torchsmooth._runtime import memory

def status(key):
    return 1024 * int(re.search(key + r":\\s+(\\d+)", open("/proc/self/status").read())[1])

needs = []
memory.SMALL, memory.require = 0, lambda name, what, needed, device: needs.append(needed)
small, large = (walk(observation=lambda x: x[:1], prior_mean=[0.0] * d) for d in (2, 40))
y = torch.zeros(2000, 100, 1, dtype=torch.float64)
once = {"max_iterations": 0, "on_failure": "ignore"}
one, many = ts.smooth(small, y[0]), ts.smooth(small, y)
gc.freeze()  # keeps the collections below quick
for call in (
    lambda: ts.smooth(small, y, **once),
    lambda: ts.smooth(small, y[0, :1], starts=20_000, compile=True, **once),
    lambda: ts.smooth(large, y[0], compile=False, **once),
    lambda: ts.kalman_filter(small, y),
    lambda: small.simulate(100, 2000),
    lambda: one.sample(2000),
    lambda: many.cross_cov,
):
    needs.clear()
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or the call could reuse resident memory
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")  # forget the peak
    before = status("VmRSS")
    call()
    print(max(needs), status("VmHWM") - before)
"""


def test_no_estimate_is_above_what_the_call_takes(monkeypatch):
    monkeypatch.setenv("MALLOC_MMAP_THRESHOLD_", "65536")  # so that freed memory is not reused
    root = Path(__file__).resolve().parents[2]
    output = subprocess.check_output([sys.executable, "-c", MEASURE], cwd=root, text=True)
    pairs = [tuple(map(int, line.split())) for line in output.splitlines()]
    assert len(pairs) == 7
    assert all(10**6 < estimate <= peak for estimate, peak in pairs), pairs
