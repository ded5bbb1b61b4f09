"""Time and memory at ten times the steps, and at ten times the batch."""

import functools
import tempfile
from pathlib import Path

import torch

import torchsmooth as ts

from . import child, problems
from .report import duration, number, share, table
from .scores import rmse
from .timing import Bench

PEERS = ()


def _memory(bench: Bench, y) -> tuple[int, int]:
    """Bytes: what the data and the solve add to the peak, and the peak itself."""
    with tempfile.TemporaryDirectory() as folder:
        torch.save(y, file := Path(folder) / "y.pt")
        found = child.measure("memory", bench.device, file)
    return found["peak"] - found["before"], found["peak"]


def _pair(bench: Bench, *shapes: tuple[int, int]) -> list[list]:
    cases = {(b, t): bench.place(*problems.circling(b, steps=t)) for b, t in shapes}
    solve = functools.partial(ts.smooth, on_failure="ignore")
    calls = {shape: functools.partial(solve, model, y) for shape, (model, _, y) in cases.items()}
    timings, rows = bench.race(calls), []
    memory = {shape: _memory(bench, y) for shape, (_, _, y) in cases.items()}
    for shape, (first, warm, result) in timings.items():
        (added, peak), base = memory[shape], memory[shapes[0]][0]
        times = duration(first), duration(warm), number(warm / timings[shapes[0]].warm)
        growth = number(added / base) if base else "-"
        sizes = f"{added / 1e6:,.0f} MB", growth, f"{peak / 1e6:,.0f} MB"
        error = number(rmse(result.mean[..., :2], cases[shape][1][..., :2]))
        quality = int(result.iterations.median()), error, share(result.converged)
        rows.append(["{:,} x {:,}".format(*shape), *times, *sizes, *quality])
    return rows


def run(bench: Bench) -> str:
    steps, count = bench.size(100_000, 2000), bench.size(256, 4)
    rows = _pair(bench, (1, steps), (1, 10 * steps)) + _pair(bench, (count, 500), (10 * count, 500))
    header = ["batch x steps", "first call", "warm", "growth", "memory added", "growth", "peak"]
    header += ["iterations", "position RMSE", "converged"]
    whole = "a whole new process, torch included" if bench.device.type == "cpu" else "the device"
    return (
        "The paper's model (d = 5) with sharper bearings, on a target that circles in view of the "
        f"sensors. The peak is that of {whole}.\n\n{table(header, rows)}"
    )
