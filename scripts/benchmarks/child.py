"""Measurements that need a process of their own: peak memory, and the first solve."""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import torch

import torchsmooth as ts

from . import networks, problems
from .scores import cost_at


def measure(task: str, *arguments, **environment: str) -> dict:
    """Run a function of this file in a new process."""
    command = [sys.executable, "-m", __name__, task, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def _peak_bytes(device: str) -> int:
    if device != "cpu":
        return torch.accelerator.max_memory_allocated(device)
    # On Linux ru_maxrss starts at the parent's peak, and VmHWM does not.
    status = Path("/proc/self/status")
    for line in status.read_text().splitlines() if status.exists() else []:
        if line.startswith("VmHWM"):
            return 1024 * int(line.split()[1])
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def memory(device: str, file: str) -> dict:
    """The data comes from a file, so that simulating it does not set the peak."""
    model, _, small = problems.circling(1, steps=1000)
    model.to(device)
    ts.smooth(model, small.to(device))
    before = _peak_bytes(device)
    ts.smooth(model, torch.load(file, map_location=device), on_failure="ignore")
    return {"before": before, "peak": _peak_bytes(device)}


def network_memory(device: str, size: str, width: str, seed: str) -> dict:
    shape = int(size), int(width), int(seed)
    networks.step(networks.make_model(*shape).to(device), networks.make_data(*shape).to(device))
    return {"peak": _peak_bytes(device)}


def first_solve(device: str, who: str) -> dict:
    model, _, (y,) = (part.to(device) for part in problems.paper(1, seed=42))
    if who == "dynamax":
        from . import dynamax_peer

        call = dynamax_peer.extended_smoother(problems.paper, model, y)
        start, mean = time.perf_counter(), dynamax_peer.to_torch(call())
    else:
        start = time.perf_counter()
        mean = ts.smooth(model, y, compile=who == "compiled").mean.cpu()
    return {"seconds": time.perf_counter() - start, "cost": cost_at(model, y, mean).item()}


if __name__ == "__main__":
    task = {x.__name__: x for x in (memory, network_memory, first_solve)}[sys.argv[1]]
    print(json.dumps(task(*sys.argv[2:])))
