"""The main entry point."""

import contextlib
from collections.abc import Iterator

import torch

from .._compiler.expression import NoMachineCode
from .._engines.route import choose_route, without_code
from .._inputs.arrays import Data
from .._inputs.labels import row_labels
from .._inputs.prior import PriorArgument
from .._minimize.history import Record
from .._minimize.methods import method_for
from .._minimize.multistart import Settings
from .._minimize.solve import Callback, solve
from .._model.model import StateSpaceModel
from .._results.misfit import warn_of_misfit
from .._results.report import report_failures
from .._results.result import Result
from .._results.solution import Solution, make_solution
from .._runtime.torch_internals import outside_dynamo
from .footprint import check_smoothing_fits
from .options import Options
from .surroundings import enter


def smooth(
    model: StateSpaceModel,
    y: Data,
    inputs: Data | None = None,
    *,
    lengths: Data | None = None,
    init: Data | str = "auto",
    prior: PriorArgument = None,
    starts: int = 1,
    method: str = "auto",
    solver: str = "auto",
    compile: bool | str = "auto",
    max_iterations: int = 100,
    tolerance: float | None = None,
    on_failure: str = "warn",
    callback: Callback | None = None,
    progress: bool = False,
) -> Result:
    """Find the most probable trajectory `(..., T, d)` for each series of measurements.

    Args:
        model: the state-space model.
        y: `(..., T, m)`, or `(T,)` for one scalar series. NaN marks a missing entry.
        inputs: `(..., T, p)`, or `(..., 1, p)` for the same row at every step; broadcasts over the
            batch axes.
        lengths: `(...)` integers; rows past a length affect nothing.
        init: `"auto"`, or a trajectory that broadcasts to `(..., T, d)`.
        prior: in place of the model's, for this call: a pair `(mean (..., d), cov (..., d, d))`,
            whose `cov` may be singular, a variance or a vector of them; or a
            `Normal` or `MultivariateNormal`. Gradients reach it.
        starts: how many starting trajectories to try for each item; the lowest cost wins.
        method: `"auto"`, `"newton-ls"`, `"newton-tr"`, `"gauss-newton"`, `"gauss-newton-ls"` or
            `"gauss-newton-lm"`; or `"eks"` or `"ipls"`, which are not MAP estimates.
        solver: `"auto"`, `"sequential"`, `"parallel"` or `"dense"`. All give the same step.
            The first needs a CPU or Triton's kernels, and the last at most 12,000 unknowns.
        compile: `"auto"`, `True` (an error if the model cannot be compiled), `False`, or
            `"triton"` for the GPU kernels, which the first two choose for `y` on a CUDA device.
        max_iterations: the most steps for each trajectory; 0 only evaluates the start.
        tolerance: on the cost decrease that one more Newton step predicts. The default is 1e-10
            in float64 and 1e-5 in float32; one below rounding error means "as far as it goes",
            which singular noise always gets.
        on_failure: `"warn"`, `"raise"` or `"ignore"`, when a trajectory does not converge.
            The last silences a `MisfitWarning` too.
        callback: called after each iteration with its `Record`.
        progress: show a progress bar.

    Examples:
        >>> model = ts.StateSpaceModel(lambda x: x, lambda x: x, 1.0, 1.0, [0.0], 1.0)
        >>> result = ts.smooth(model, [1.0, None, 3.0])
        >>> result.mean.shape, result.cov.shape, bool(result.converged)
        (torch.Size([3, 1]), torch.Size([3, 1, 1]), True)
    """
    options = Options(
        starts, method, solver, compile, max_iterations, tolerance, on_failure, callback, progress
    )
    return smooth_with(options, model, y, inputs, lengths, init, prior)


@outside_dynamo
def smooth_with(
    options: Options,
    model: StateSpaceModel,
    y: Data,
    inputs: Data | None,
    lengths: Data | None,
    init: Data | str,
    prior: PriorArgument,
    is_layer: bool = False,
) -> Result:
    """`smooth`, with its options checked already. A layer's caller seldom prints the result."""
    solution = find_solution(options, model, y, inputs, lengths, init, prior)
    report_failures(solution, options.on_failure)
    result = Result(solution, labels=row_labels(y))
    if options.on_failure != "ignore":
        warn_of_misfit(model, solution, result.cost, judges_noise=is_layer)
    return result


def find_solution(
    options: Options,
    model: StateSpaceModel,
    y: Data,
    inputs: Data | None,
    lengths: Data | None,
    init: Data | str,
    prior: PriorArgument,
) -> Solution:
    """The way of the data down the layers: read, route, minimise, and tie in the gradients."""
    if isinstance(init, str) and init != "auto":
        raise ValueError(f"init: expected 'auto' or a trajectory, got {init!r}")
    if init is None:
        raise TypeError("init: expected 'auto' or a trajectory, got None")
    check_smoothing_fits(model, y, inputs, options)
    with enter(model, y, inputs, lengths, None if isinstance(init, str) else init, prior) as call:
        options.check_against(call.problem, has_init=call.init is not None)
        route = choose_route(call.problem, options.solver, options.compile)
        limits = options.starts, options.max_iterations, options.tolerance
        settings = Settings(method_for(options.method, call.problem), *limits, call.dtype)
        with torch.no_grad(), observer(options) as callback:
            try:
                outcome = solve(route.engine, call.init, settings, call.batch_shape, callback)
            except NoMachineCode as error:  # kernels are compiled as the solve comes to them
                route = without_code(call.problem, options.solver, options.compile, error)
                outcome = solve(route.engine, call.init, settings, call.batch_shape, callback)
        return make_solution(route, outcome, call.batch_shape, call.dtype, options.method)


@contextlib.contextmanager
def observer(options: Options) -> Iterator[Callback | None]:
    """What to call after each iteration of one solve: the user's callback and any progress bar."""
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
