"""Learn a model from measurements alone."""

import functools
from typing import Any

import torch

from ..._inputs.arrays import Data
from ..._inputs.checks import check_choice, check_count
from ..._inputs.prior import PriorArgument
from ..._minimize.methods import METHODS
from ..._model.model import StateSpaceModel
from ..._results.misfit import warn_of_swapped_axes
from ..._results.report import ConvergenceWarning, complain
from ..._runtime.warning import warn
from ..options import Options
from ..surroundings import check_model
from ..tensorboard.fits import fit_logger
from .curvature import Hessian
from .errors import Errors
from .objective import Objective, Task
from .parameters import ParametersArgument, read_parameters
from .report import Estimates, FitReport, table_of, with_estimates
from .search import MOST_DENSE, Search
from .verdict import findings, verdict


def fit(
    model: StateSpaceModel,
    y: Data,
    inputs: Data | None = None,
    *,
    lengths: Data | None = None,
    prior: PriorArgument = None,
    parameters: ParametersArgument = None,
    steps: int = 100,
    writer: Any = None,
    progress: bool = False,
    **options: Any,
) -> FitReport:
    """Maximise the summed `log_likelihood`, in place. The parameters' units do not matter.

    `model`, `y`, `inputs`, `lengths` and `prior` are those of `smooth`.

    Args:
        parameters: the tensors to learn, or a dict of them by name: leaves that require a gradient,
            such as those that a function captures, or `inputs`. The default is the model's own.
        steps: the most quasi-Newton steps. With 0 it only judges the present parameters.
        writer: a TensorBoard `SummaryWriter`, or a log directory.
        progress: show a progress bar.
        **options: those of `smooth`, for the solves. `init` starts the first, and the others start
            from the best so far. `on_failure` covers the fit itself too.

    Examples:
        >>> noise = ts.LearnableCovariance(1.0)
        >>> model = ts.StateSpaceModel(lambda x: x, lambda x: x, 0.0, noise, [0.0], 0.0)
        >>> ts.fit(model, [2.0, -2.0, 2.0, -2.0]).converged, round(noise.matrix.item(), 2)
        (True, 4.0)
    """
    check_model(model)
    steps = check_count("steps", steps, 0)
    check_choice("progress", progress, (True, False))
    init, chosen = options.pop("init", "auto"), Options.named(options)
    if not METHODS[chosen.method].direction.finds_map:
        raise ValueError(
            f"method: expected a MAP method, which has gradients, got {chosen.method!r}"
        )
    task = Task(chosen, model, y, inputs, lengths, prior)
    with torch.inference_mode(False), torch.enable_grad():
        learned = read_parameters(model, parameters, inputs)
        with fit_logger(writer, learned.quantities) as log:
            search = Search(Objective(task, learned, init, widen=len(learned) <= MOST_DENSE))
            history, ran_out = _run(search, steps, log, progress)
        report = _report(search, history, ran_out)
    if chosen.on_failure != "ignore":
        warn_of_swapped_axes(search.best.solution)
    if not report.converged or search.best.solution.status.any():
        complain(f"fit: {report.message}".replace("\n", "\n  "), chosen.on_failure)
    return report


def _run(search: Search, steps: int, log: Any, progress: bool) -> tuple[list[float], bool]:
    """The log-likelihood by step, and whether the steps ran out."""
    from tqdm.auto import trange

    history, install = [-search.best.loss], search.objective.parameters.install
    try:
        log(0, history[0])
        with trange(steps, desc="fitting", disable=not progress) as bar:
            for step in bar:
                if not search.step():
                    return history, False
                now = -search.best.loss
                history.append(
                    history[-1] if 0 < history[-1] - now <= 2 * search.best.noise else now
                )
                install(search.best.position)
                log(step + 1, history[-1])
                bar.set_postfix(log_likelihood=history[-1], refresh=False)
        search.judge()
        return history, True
    finally:  # an interrupt must not leave a trial's parameters behind
        install(search.best.position)


def _report(search: Search, history: list[float], ran_out: bool) -> FitReport:
    objective, best = search.objective, search.best
    converged, lines = verdict(search, ran_out)
    if abs(history[-1] + best.loss) > 2 * best.noise:  # the last review has changed the objective
        history[-1] = -best.loss
    measured = search.curvature if converged and isinstance(search.curvature, Hessian) else None

    @functools.cache
    def errors() -> Errors:
        if not converged:
            warn(f"std_error: this is no maximum. {lines[0]}", ConvergenceWarning)
        return Errors(objective.parameters, measured or _hessian(search), objective.task)

    rows = table_of(objective.parameters, errors() if measured else None)
    notes = findings(errors(), rows) if measured else []
    message = "\n".join([lines[0], *notes, *lines[1:]])
    report = FitReport(history[-1], history, len(history) - 1, converged, message)
    return with_estimates(report, Estimates(objective.parameters, best.position, errors), rows)


def _hessian(search: Search) -> Hessian:
    """Some time after the fit, with its parameters in place."""
    objective, best = search.objective, search.best
    try:
        again = objective(best.position, best)
        if again is None or abs(again.loss - best.loss) > search.enough + 100 * best.noise:
            raise RuntimeError(
                "The model or the data have changed since this fit, so its standard errors can no "
                "longer be measured. Ask for them first, or call fit with steps=0."
            )
        hessian = Hessian(objective, best, search.curvature.scales)
        hessian.refine()
        return hessian
    finally:
        objective.parameters.install(best.position)
