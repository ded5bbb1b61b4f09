"""Each path and solver, by the size of the model, beside the route that `auto` picks."""

import functools

import torchsmooth as ts

from . import problems
from .report import duration, number, share, table
from .scores import costs
from .timing import Bench

PEERS = ()
MODELS = {
    "pendulum, d = 2": problems.pendulum,
    "Lorenz 96, d = 10": functools.partial(problems.lorenz96, size=10),
    "Lorenz 96, d = 40": functools.partial(problems.lorenz96, size=40),
    "network of width 64, d = 4": problems.network,
}


def _solve(model, y, compile, solver):
    try:
        return ts.smooth(model, y, compile=compile, solver=solver, on_failure="ignore")
    except ValueError as error:
        if not str(error).startswith("compile:"):
            raise
        return None


def _rows(bench: Bench, title: str, model, y) -> list[list]:
    # The default goes first, so that its first call finds nothing compiled for this model.
    routes = [("auto", "auto"), (False, "parallel")]
    if bench.device.type == "cpu":
        routes += [(False, "sequential"), (True, "parallel"), (True, "sequential")]
    timings = bench.race({x: functools.partial(_solve, model, y, *x) for x in routes}, budget=5)
    best = min(timing.warm for timing in timings.values() if timing.output is not None)
    rows = []
    for (compile, solver), (first, warm, result) in timings.items():
        if result is None:
            figures = [duration(first), "does not compile", "", "", ""]
        else:
            figures = [duration(first), duration(warm), number(warm / best)]
            figures += [f"{costs(result).median():,.3f}", share(result.converged)]
        if compile == "auto":
            summary = repr(result)
            compile = f"auto: {'compiled path' in summary}"
            solver = f"auto: {'sequential' if 'sequential solver' in summary else 'parallel'}"
        rows.append(["" if rows else title, compile, solver, *figures])
    return rows


def run(bench: Bench) -> str:
    count, steps, rows = bench.size(4, 1), bench.size(200, 20), []
    for title, problem in MODELS.items():
        model, _, y = bench.place(*problem(count, steps=steps))
        rows += _rows(bench, title, model, y)
    header = ["model", "`compile`", "`solver`", "first call", "warm", "/ best", "cost", "converged"]
    return (
        f"Batches of {count}, T = {steps}. A first call reuses what the rows above it compiled."
        f"\n\n{table(header, rows, labels=3)}"
    )
