"""The main entry point."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch

from .._iteration.history import Record
from .._iteration.methods import METHODS
from .._iteration.solve import Settings, solve
from .._kernels.torch_internals import outside_dynamo
from .._paths.route import choose_route
from .._problem.batch import read_trajectory
from .._problem.model import StateSpaceModel
from .._solution.report import report_failures
from .._solution.result import Result
from .door import enter
from .footprint import check_smoothing_fits
from .options import Options

_Callback = Callable[[Record], object] | None


def smooth(
    model: StateSpaceModel,
    y: Any,
    inputs: Any = None,
    *,
    lengths: Any = None,
    init: Any = "auto",
    starts: int = 1,
    method: str = "auto",
    solver: str = "auto",
    compile: bool | str = "auto",
    max_iterations: int = 100,
    tolerance: float | None = None,
    on_failure: str = "warn",
    callback: _Callback = None,
    progress: bool = False,
) -> Result:
    """Find the most probable trajectory `(..., T, d)` for each series of measurements.

    Args:
        model: the state-space model.
        y: `(..., T, m)`, or `(T,)` for one scalar series. NaN marks a missing entry.
        inputs: `(..., T, p)`; broadcasts over the batch axes.
        lengths: `(...)` integers; rows past a length affect nothing.
        init: `"auto"`, or a trajectory that broadcasts to `(..., T, d)`.
        starts: how many starting trajectories to try for each item; the lowest cost wins.
        method: `"auto"`, `"newton-ls"`, `"newton-tr"`, `"gauss-newton"`, `"gauss-newton-ls"` or
            `"gauss-newton-lm"`; or `"eks"` or `"ipls"`, which are not MAP estimates.
        solver: `"auto"`, `"sequential"`, `"parallel"` or `"dense"`. All give the same step.
        compile: `"auto"`, `True` (an error if the model cannot be compiled) or `False`.
        max_iterations: the most steps for each trajectory.
        tolerance: on the cost decrease that one more Newton step predicts. The default is 1e-10
            in float64 and 1e-5 in float32; one below rounding error means "as far as it goes".
        on_failure: `"warn"`, `"raise"` or `"ignore"`, when a trajectory does not converge.
        callback: called after each iteration with its record.
        progress: show a progress bar.
    """
    options = Options(
        starts, method, solver, compile, max_iterations, tolerance, on_failure, callback, progress
    )
    return smooth_with(options, model, y, inputs, lengths, init)


@outside_dynamo
def smooth_with(
    options: Options, model: StateSpaceModel, y: Any, inputs: Any, lengths: Any, init: Any
) -> Result:
    if isinstance(init, str) and init != "auto":
        raise ValueError(f"init: expected 'auto' or a trajectory, got {init!r}")
    check_smoothing_fits(model, y, inputs, options)
    with enter(model, y, inputs, lengths) as (batch, problem):
        start = (
            None
            if isinstance(init, str)
            else read_trajectory("init", init, batch, problem.shape[2])
        )
        options.check_against(problem, has_init=start is not None)
        route = choose_route(problem, options.solver, options.compile)
        with torch.no_grad(), _observer(options) as callback:
            limits = options.starts, options.max_iterations, options.tolerance
            settings = Settings(METHODS[options.method], *limits, callback)
            outcome = solve(route.engine, start, settings, batch.shape, batch.y)
        result = Result(route, outcome, batch.shape, batch.y, options.method)
    report_failures(result.status, options.on_failure)
    return result


@contextlib.contextmanager
def _observer(options: Options) -> Iterator[_Callback]:
    if not options.progress:
        yield options.callback
        return
    from tqdm.auto import tqdm

    with tqdm(total=options.max_iterations, desc="smoothing") as bar:

        def show(record: Record) -> None:
            done = f"{int(record.converged.sum())}/{record.cost.numel()}"
            bar.set_postfix(cost=record.cost.sum().item(), converged=done, refresh=False)
            bar.total = record.iteration if record.last else bar.total
            bar.update()
            if options.callback is not None:
                options.callback(record)

        yield show
