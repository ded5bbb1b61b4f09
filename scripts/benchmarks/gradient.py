"""What a backward pass adds to a solve."""

import torch
from torch import nn

import torchsmooth as ts
from examples import bearings

from . import problems
from .report import duration, number, share, table
from .scores import rmse
from .timing import Bench

PEERS = ()


def learnable_model() -> ts.StateSpaceModel:
    def parameter(value):
        return nn.Parameter(torch.tensor(value, dtype=torch.float64))

    model = bearings.make_model()
    model.observation = ts.models.Bearings(parameter(bearings.SENSORS))
    model.observation_noise = ts.LearnableCovariance(model.observation_noise)
    model.process_noise = model.dynamics.process_noise(parameter(0.01), parameter(0.1))
    return model


def run(bench: Bench) -> str:
    count = bench.size(64, 4)
    fixed, truth, y, learnable = bench.place(*problems.paper(count, seed=42), learnable_model())

    def step(model, y, sources):
        result = ts.smooth(model, y, on_failure="ignore")
        if sources:
            torch.autograd.grad((result.mean - truth).square().mean(), sources)
        return result

    leaf, parameters = y.clone().requires_grad_(), list(learnable.parameters())
    calls = {
        "forward, recording nothing": lambda: step(fixed, y, []),
        "forward and backward, to `y`": lambda: step(fixed, leaf, [leaf]),
        "forward and backward, to sensors and noises": lambda: step(learnable, y, parameters),
    }
    timings, rows = bench.race(calls), []
    forward = next(iter(timings.values())).warm
    for name, (first, warm, result) in timings.items():
        times = duration(first), duration(warm), number(warm / forward)
        error = number(rmse(result.mean[..., :2], truth[..., :2]))
        rows.append([name, *times, error, share(result.converged)])
    header = ["", "first call", "warm", "/ forward", "position RMSE", "converged"]
    return f"{count} trajectories of the paper's problem, T = 500.\n\n{table(header, rows)}"
