"""What the GPU kernels of the other sections' models compile to. Nothing runs on a GPU."""

import functools

import torch

from examples import plaza2

from . import ahead_of_time, linear, problems
from .report import duration, table
from .timing import Bench

PEERS = ("triton",)
_CAPABILITIES = 80, 90


def _robot(runs, steps):
    data = plaza2.load(steps)
    return plaza2.make_model(data), None, torch.tensor(data.ranges), torch.tensor(data.inputs)


def _single(make):
    def in_float32(runs, steps):
        return [part.float() for part in make(runs, steps=steps)]

    return in_float32


def run(bench: Bench) -> str:
    models = {
        "squared observation": problems.squared,
        "pendulum": problems.pendulum,
        "pendulum, float32": _single(problems.pendulum),
        "Plaza2": _robot,
        "Lorenz 63": problems.lorenz,
        "linear": lambda runs, steps: linear.problem(bench, runs, steps)[:3],
        "range-only": problems.ranges,
        "paper": problems.paper,
        "network of width 64, float32": _single(problems.network),
        "Lorenz 96": functools.partial(problems.lorenz96, size=10),
    }
    rows = []
    for name, make in list(models.items())[: bench.size(None, 1)]:
        model, _, *data = make(2, steps=2)
        kernels = ahead_of_time.kernels_of(model, *data)
        rows.append([name, len(model.prior_mean), len(kernels)])
        for capability in _CAPABILITIES:
            built = [ahead_of_time.compile_for(kernel, capability) for kernel in kernels]
            rows[-1] += [max(x.registers for x in built), f"{max(x.spilled for x in built):,}"]
            rows[-1] += [duration(sum(x.seconds for x in built))]
        print(*rows[-1], sep=", ", flush=True)  # the section takes long
    columns = (f"sm_{n}: {x}" for n in _CAPABILITIES for x in ("registers", "spilled", "compiling"))
    return table(["model", "d", "kernels", *columns], rows)
