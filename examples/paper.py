"""The two figures of Yaghoobi, Abdulsamad and Särkkä, "A Recursive Newton Method for Smoothing in
Nonlinear State Space Models" (EUSIPCO 2023): a trajectory, and batch against recursive run time.

The paper times 30 iterations from zeros; `--iterations 30 --from-zeros` does the same, in a quarter
of an hour. Far from the minimum the line search factors the Hessian many times an iteration, which
takes the batch solver minutes. So the default is one iteration, from near the minimum.

A run that converges early starts again until the count is full, so the counts are always equal.
Both solvers use the same compiled derivatives.
"""

import argparse
import statistics
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchsmooth as ts
from examples import bearings

METHODS = {"line search": "newton-ls", "trust region": "newton-tr"}
SOLVERS = {"batch": "dense", "recursive": "sequential"}
# The paper's seconds for 30 iterations, (batch, recursive), by T.
PUBLISHED = {
    "line search": {
        100: (1.37, 0.54),
        200: (4.91, 0.65),
        300: (14.45, 1.00),
        400: (12.59, 1.03),
        500: (17.25, 1.18),
        1000: (53.5, 1.54),
        1500: (127.2, 1.99),
    },
    "trust region": {
        100: (1.27, 0.196),
        200: (4.05, 0.212),
        300: (12.77, 0.285),
        400: (8.88, 0.334),
        500: (11.40, 0.379),
        1000: (39.1, 0.594),
        1500: (86.8, 0.835),
    },
}


def from_zeros(model, y, **options):
    return ts.smooth(model, y, init=y.new_zeros(len(y), 5), compile=True, **options)


def timing_problem(model, steps: int, zeros: bool):
    """The bearings, and the trajectory to start from."""
    y = bearings.make_data(steps)[1][0]
    if zeros:
        return y, y.new_zeros(len(y), 5)
    minimum = from_zeros(model, y, method="newton-tr", on_failure="ignore").mean
    return y, minimum + y.new_tensor([1e-3, 1e-3, 0, 0, 0])


def time_iterations(model, y, init, count: int, **options) -> tuple[float, float]:
    """The seconds that exactly `count` iterations take, and the cost after the last."""
    options |= {"init": init, "compile": True, "on_failure": "ignore"}
    start = time.perf_counter()
    while count:
        result = ts.smooth(model, y, max_iterations=count, **options)
        count -= int(result.iterations)
    return time.perf_counter() - start, result.cost.item()


def trajectory(model, steps: int, file: Path) -> dict:
    (truth,), (y,) = bearings.make_data(steps)
    figure, costs = Figure(figsize=(6, 5), layout="constrained"), {}
    axes = figure.subplots()
    axes.plot(*truth[:, :2].T, color="0.75", linewidth=3, label="truth")
    for (name, method), style in zip(METHODS.items(), ("-", "--"), strict=True):
        result = from_zeros(model, y, method=method)
        costs[name] = result.cost.item()
        rmse = (result.mean - truth)[:, :2].square().sum(-1).mean().sqrt()
        print(f"{name}, T = {steps}: cost {costs[name]:.6f}", end=" ")
        print(f"after {int(result.iterations)} iterations, position RMSE {rmse:.3f}")
        axes.plot(*result.mean[:, :2].T, style, label=f"Newton, {name}")
    axes.plot(*torch.tensor(bearings.SENSORS).T, "k^", label="sensors")
    axes.set(title=f"Bearings-only tracking, T = {steps}", xlabel="x", ylabel="y", aspect="equal")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(file, dpi=120, bbox_inches="tight")
    print(f"Saved {file}")
    return costs


def run_times(model, sizes: list[int], count: int, zeros: bool, file: Path) -> dict:
    figure, runs = Figure(figsize=(9, 4), layout="constrained"), {}
    panels = figure.subplots(1, 2, sharey=True)
    work = f"{count} iteration{'s' * (count > 1)} from {'zeros' if zeros else 'near the minimum'}"
    print(f"\nSeconds for {work}, and their ratio beside the paper's (30 from zeros):")
    print(f"{'method':<13}{'T':>5}{'batch':>10}{'recursive':>11}{'ratio':>8}{'paper':>8}")
    for axes, (name, method) in zip(panels, METHODS.items(), strict=True):
        for solver in SOLVERS.values():  # compile before timing
            time_iterations(
                model, *timing_problem(model, 10, zeros), 9, method=method, solver=solver
            )
        for steps in sizes:
            y, init = timing_problem(model, steps, zeros)
            # The recursive solver's milliseconds need repeats; the dense one's seconds do not.
            for kind, repeats in ("batch", 1), ("recursive", 5):
                options = {"method": method, "solver": SOLVERS[kind]}
                timed = [time_iterations(model, y, init, count, **options) for _ in range(repeats)]
                runs[name, kind, steps] = statistics.median_low(timed)
            slow, fast = (runs[name, kind, steps][0] for kind in SOLVERS)
            theirs = PUBLISHED[name].get(steps)
            paper = f"{theirs[0] / theirs[1]:.1f}" if theirs else "-"
            print(f"{name:<13}{steps:>5}{slow:>10.3f}{fast:>11.4f}{slow / fast:>8.1f}{paper:>8}")
        for kind in SOLVERS:
            axes.semilogy(sizes, [runs[name, kind, steps][0] for steps in sizes], "o-", label=kind)
        axes.set(title=f"Newton, {name}", xlabel="T")
        axes.grid(alpha=0.3)
    figure.suptitle(f"Run time of {work}")
    panels[0].set_ylabel("seconds")
    panels[0].legend()
    figure.savefig(file, dpi=120)
    print(f"Saved {file}")
    return runs


def main(argv=None) -> dict:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default="out", help="folder for the pictures")
    parser.add_argument("--steps", type=int, default=500, help="T of the trajectory's figure")
    parser.add_argument("--sizes", type=int, nargs="+", default=list(PUBLISHED["line search"]))
    parser.add_argument("--iterations", type=int, default=1, help="to time; the paper has 30")
    parser.add_argument("--from-zeros", action="store_true", help="time from the paper's start")
    args = parser.parse_args(argv)
    if args.iterations < 1:
        parser.error("--iterations must be at least 1")

    args.out.mkdir(parents=True, exist_ok=True)
    model = bearings.make_model(wrap=False)
    costs = trajectory(model, args.steps, args.out / "paper_trajectory.png")
    runs = run_times(
        model, args.sizes, args.iterations, args.from_zeros, args.out / "paper_run_time.png"
    )
    return {"costs": costs, "runs": runs}


if __name__ == "__main__":
    main()
