"""The fixed cost of a call, beside that of a small network's training step."""

import torch

import torchsmooth as ts

from . import problems
from .report import duration, number, table
from .timing import Bench

PEERS = ()


def run(bench: Bench) -> str:
    model, _, (y,) = bench.place(*problems.paper(1, seed=42, steps=10))
    layers = torch.nn.Linear(2, 64), torch.nn.Tanh(), torch.nn.Linear(64, 5)
    network, rows = torch.nn.Sequential(*layers).to(y), y.nan_to_num(0.0)
    plain, peer = problems.as_functions(model), "a 2-64-5 `Tanh` network, forward and backward"
    timings = bench.race(
        {
            "torchsmooth": lambda: ts.smooth(model, y, compile=True),
            "the same as plain functions": lambda: ts.smooth(plain, y, compile=True),
            peer: lambda: network(rows).sum().backward(),
        }
    )
    rows = [[x, duration(t.warm), number(t.warm / timings[peer].warm)] for x, t in timings.items()]
    return f"The paper's problem with T = 10, compiled.\n\n{table(['', 'warm', '/ network'], rows)}"
