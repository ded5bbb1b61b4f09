"""How often each method finds the right minimum with no starting guess."""

from collections import defaultdict

import torch
from matplotlib.figure import Figure

import torchsmooth as ts

from . import dynamax_peer, problems
from .report import number, table
from .scores import costs, rmse
from .timing import Bench

PEERS = "dynamax", "jax"
MARGIN = 1e-3
MAP_METHODS = "newton-ls", "newton-tr", "gauss-newton", "gauss-newton-ls", "gauss-newton-lm"
OTHER_METHODS = "eks", "ipls"  # they do not minimise the cost, so only their RMSE is judged
OPTIONS = {
    "`auto`": {},
    "`auto`, `starts=8`": {"starts": 8},
    **{f"`{method}`": {"method": method} for method in MAP_METHODS + OTHER_METHODS},
}


def _draw(successes: dict[str, list[int]], seeds: int, file) -> None:
    figure = Figure(figsize=(8.5, 3.8), layout="constrained")
    axes, counts = figure.subplots(), torch.tensor(list(successes.values()))
    axes.imshow(counts, cmap="Blues", vmin=0, vmax=1.3 * seeds, aspect="auto")
    for i, row in enumerate(counts.tolist()):
        for j, count in enumerate(row):
            colour = "white" if count > 0.75 * seeds else "black"
            axes.text(j, i, f"{count / seeds:.0%}", ha="center", va="center", color=colour)
    names = [name.replace(", ", ",\n").replace(" through", "\nthrough") for name in problems.SUITE]
    axes.set_xticks(range(len(names)), names, fontsize="small")
    axes.set_yticks(range(len(successes)), [name.replace("`", "") for name in successes])
    axes.set_title(f"Runs that end as low as a start at the true states, of {seeds}")
    figure.savefig(file, dpi=110)


def run(bench: Bench) -> str:
    seeds = bench.size(32, 2)
    successes, iterations, errors = defaultdict(list), defaultdict(list), defaultdict(list)
    for problem in problems.SUITE.values():
        model, truth, y = bench.place(*problem(seeds))
        reference = ts.smooth(model, y, init=truth, on_failure="ignore")
        errors["started at the true states"].append(rmse(reference.mean, truth))
        for name, options in OPTIONS.items():
            result = ts.smooth(model, y, on_failure="ignore", **options)
            if options.get("method") not in OTHER_METHODS:
                successes[name].append(int((costs(result) - costs(reference) <= MARGIN).sum()))
            failed = int((~result.converged).sum())
            taken = f"{result.iterations.median()} ({result.iterations.max()})"
            iterations[name].append(taken + f", {failed} unconverged" * bool(failed))
            errors[name].append(rmse(result.mean, truth))
        dynamax_peer.check_copy(problem, model, truth)
        mean = dynamax_peer.to_torch(dynamax_peer.extended_smoother(problem, model, y)())
        errors["dynamax, one extended pass"].append(rmse(mean, truth))

    _draw(successes, seeds, bench.images / "benchmark_convergence.png")
    header = ["method", *problems.SUITE]
    rates = [
        [name, *(f"{x / seeds:.0%}" for x in row), f"{sum(row) / (len(row) * seeds):.1%}"]
        for name, row in successes.items()
    ]
    parts = (
        f"Share of {seeds} runs that end at most {MARGIN} above a run started at the true states:",
        table([*header, "all"], rates),
        "![Success rates by method and problem](images/benchmark_convergence.png)",
        "Median (worst) iterations:",
        table(header, [[name, *row] for name, row in iterations.items()]),
        "Median RMSE of the whole state:",
        table(header, [[name, *map(number, row)] for name, row in errors.items()]),
    )
    return "\n\n".join(parts)
