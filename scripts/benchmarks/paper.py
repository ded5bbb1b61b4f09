"""The paper's problem: converged solves, beside one pass of dynamax and beside L-BFGS."""

import functools

import torch
from matplotlib.figure import Figure

import torchsmooth as ts

from . import dynamax_peer, problems
from .report import duration, number, share, table
from .scores import cost_at, costs, matrix, rmse
from .timing import Bench

PEERS = "dynamax", "jax"


def lbfgs(model, y, iterations: int) -> torch.Tensor:
    """The same cost, minimised over the states from zeros."""
    whiten = torch.linalg.cholesky(matrix(model.process_noise, 5)).inverse()
    x = y.new_zeros(len(y), 5, requires_grad=True)
    options = {"history_size": 20, "line_search_fn": "strong_wolfe", "tolerance_change": 0}
    optimiser = torch.optim.LBFGS([x], max_iter=iterations, **options)

    def closure():
        optimiser.zero_grad()
        prior = (x[0] - model.prior_mean).square().sum() / model.prior_cov
        motion = ((x[1:] - model.dynamics(x[:-1])) @ whiten.T).square().sum()
        angles = (y[1:] - model.observation(x[1:]) + torch.pi) % (2 * torch.pi) - torch.pi
        cost = (prior + motion + angles.square().sum() / model.observation_noise) / 2
        cost.backward()
        return cost.detach()

    optimiser.step(closure)
    return x.detach()


def compare(bench: Bench, model, truth, y) -> tuple[list[list], dict[str, float]]:
    """The rows of the table, and the warm times for the plot."""
    peer = f"{dynamax_peer.label(bench.device)}, one extended pass"
    ours = functools.partial(ts.smooth, model, y, on_failure="ignore")
    plain = functools.partial(ts.smooth, problems.as_functions(model), y, on_failure="ignore")
    calls = {
        "torchsmooth": ours,
        "torchsmooth, `compile=False`": functools.partial(ours, compile=False),
        "torchsmooth, plain functions": plain,
        "torchsmooth, plain functions, `compile=False`": functools.partial(plain, compile=False),
        peer: dynamax_peer.extended_smoother(problems.paper, model, y),
    }
    if y.ndim == 2:
        iterations = bench.size(500, 10)
        calls[f"L-BFGS, {iterations} iterations"] = lambda: lbfgs(model, y, iterations)
    timings, rows = bench.race(calls, budget=40), []
    for name, (first, warm, output) in timings.items():
        if name.startswith("torchsmooth"):
            mean, cost, converged = output.mean, costs(output), share(output.converged)
        else:
            mean = dynamax_peer.to_torch(output) if name == peer else output
            cost, converged = cost_at(model, y, mean), "-"
        times = duration(first), duration(warm), number(warm / timings[peer].warm)
        error = number(rmse(mean[..., :2], truth[..., :2]))
        rows.append([name, *times, f"{cost.median():,.3f}", error, converged])
    return rows, {name.replace("`", ""): timing.warm for name, timing in timings.items()}


def run(bench: Bench) -> str:
    count = bench.size(256, 4)
    model, truth, y = bench.place(*problems.paper(count, seed=42))
    header = ["", "first call", "warm", "/ dynamax", "cost", "position RMSE", "converged"]
    figure, parts = Figure(figsize=(9, 5), layout="constrained"), []
    cases = {"One trajectory": 0, f"{count} trajectories": slice(None)}
    panels = figure.subplots(2, height_ratios=(6, 5), sharex=True)
    for axes, (title, items) in zip(panels, cases.items(), strict=True):
        rows, warm = compare(bench, model, truth[items], y[items])
        parts += [f"{title} of 500 steps{', with medians' * (items != 0)}:", table(header, rows)]
        colours = ["tab:blue" if name.startswith("torchsmooth") else "0.6" for name in warm]
        bars = axes.barh(list(warm), list(warm.values()), color=colours, log=True)
        axes.bar_label(bars, map(duration, warm.values()), padding=3)
        axes.set_title(f"{title} of 500 steps", loc="left")
        axes.margins(x=0.15)
        axes.invert_yaxis()
    panels[-1].set_xlabel("warm time [s]")
    dynamax_peer.check_copy(problems.paper, model, truth)
    figure.savefig(bench.images / "benchmark_speed.png", dpi=110)
    return "\n\n".join([*parts, "![Warm times on the paper's problem](images/benchmark_speed.png)"])
