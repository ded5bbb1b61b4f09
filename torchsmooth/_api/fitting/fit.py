"""Learn a model from measurements alone."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._inputs.arrays import Data
from .._inputs.checks import check_choice, check_count
from .._inputs.prior import PriorArgument
from .._minimize.status import Status
from .._model.model import StateSpaceModel
from .._results.report import SmoothingError, describe_failures, report_failures
from .._results.result import Result
from .._results.solution import Solution
from .._runtime.torch_internals import outside_dynamo
from .options import Options
from .smooth import find_solution
from .surroundings import check_model
from .tensorboard.fits import fit_logger


@dataclasses.dataclass(frozen=True)
class FitReport:
    """What `fit` did."""

    log_likelihood: float  # summed over the trajectories, at the fitted parameters
    history: list[float] = dataclasses.field(repr=False)  # the same, at the start and by step
    steps: int
    converged: bool  # whether it stopped because nothing more was to be gained


def fit(
    model: StateSpaceModel,
    y: Data,
    inputs: Data | None = None,
    *,
    lengths: Data | None = None,
    prior: PriorArgument = None,
    steps: int = 100,
    writer: Any = None,
    progress: bool = False,
) -> FitReport:
    """Maximise the summed `log_likelihood` over the parameters that require gradients, in place.

    It takes at most `steps` L-BFGS steps, each solve starting from the last trajectory. A trial
    that breaks the solve is backed off. `y`, `inputs`, `lengths` and `prior` are as in `smooth`;
    `writer` is a TensorBoard `SummaryWriter` or a log directory.
    """
    from tqdm.auto import trange

    check_model(model)
    steps = check_count("steps", steps, 0)
    check_choice("progress", progress, (True, False))
    with torch.inference_mode(False), torch.enable_grad(), fit_logger(writer, model) as log:
        search = _Search(model, (y, inputs, lengths), prior)
        history, converged = [-search.best.loss], False
        log(0, history[0])
        try:
            with trange(steps, desc="fitting", disable=not progress) as bar:
                for step in bar:
                    converged = search.step()
                    history.append(-search.best.loss)
                    log(step + 1, history[-1])
                    bar.set_postfix(log_likelihood=history[-1], refresh=False)
                    if converged:
                        break
        finally:  # an interrupt must not leave a trial's parameters behind
            search.install(search.best.position)
    report_failures(search.best.solution, "warn")
    return FitReport(history[-1], history, len(history) - 1, converged)


class _Trial(NamedTuple):
    position: Tensor
    loss: float
    gradient: Tensor
    solution: Solution
    mean: Tensor


class _Search:
    """L-BFGS on a flat copy of the parameters, so that their own `.grad` is left alone."""

    optimiser: torch.optim.LBFGS
    idle: int  # steps in a row that gained nothing

    def __init__(
        self, model: StateSpaceModel, data: tuple[Data, Data, Data], prior: PriorArgument
    ) -> None:
        self.model, self.data, self.prior = model, data, prior
        self.parameters = [p for p in model.parameters() if p.requires_grad]
        if not self.parameters:
            raise ValueError(
                "model: expected a parameter that requires a gradient, got none. Use "
                "LearnableCovariance, or modules with nn.Parameter, for what is to be learned."
            )
        self.position = _flatten(self.parameters).requires_grad_()
        solution = self._solve("auto")
        if not solution.status.numel():
            raise ValueError(
                "y: expected at least one trajectory to learn from, got an empty batch"
            )
        self.included = solution.status != Status.NON_FINITE
        first = self._score(solution)
        if first is None or not self.included.any():
            lines = ["fit cannot start from these parameters."]
            lines += describe_failures(solution.status, solution.evidence)
            raise SmoothingError("\n  ".join(lines))
        self.best = first
        self.resolution = torch.finfo(solution.dtype).eps ** 0.75
        self._restart()

    def step(self) -> bool:
        """Take one step; return whether the search is over."""
        before = self.best.loss
        self.optimiser.step(self._closure)
        with torch.no_grad():
            self.position.copy_(self.best.position)
        self.install(self.best.position)
        if before - self.best.loss > self.resolution * (1 + abs(before)):
            self.idle = 0
            return False
        self.idle += 1
        if self.idle == 2:  # poor curvature estimates may be all that holds it back
            self._restart(self.idle)
        return self.idle > 3

    def install(self, position: Tensor) -> None:
        parts = position.detach().split([p.numel() for p in self.parameters])
        with torch.no_grad():
            for parameter, part in zip(self.parameters, parts, strict=True):
                parameter.copy_(part.view_as(parameter))

    def _restart(self, idle: int = 0) -> None:
        self.idle = idle
        self.optimiser = torch.optim.LBFGS(
            [self.position],
            max_iter=1,
            max_eval=25,
            tolerance_grad=0,
            tolerance_change=0,
            line_search_fn="strong_wolfe",
        )

    def _closure(self) -> Tensor:
        trial = self.best if torch.equal(self.position, self.best.position) else self._try()
        if trial is None:  # a finite wall, since the line search cannot interpolate infinity
            self.position.grad = torch.zeros_like(self.position)
            return self.position.new_tensor(self.best.loss + 1 + abs(self.best.loss))
        if trial.loss < self.best.loss:
            self.best = trial
        self.position.grad = trial.gradient.clone()
        return self.position.new_tensor(trial.loss)

    def _try(self) -> _Trial | None:
        self.install(self.position)
        for init in (self.best.mean, "auto"):
            try:
                solution = self._solve(init)
            except (ValueError, torch.linalg.LinAlgError):  # such as a variance below zero
                return None
            # Off its constraints, or off a minimum, a trajectory's likelihood can be too good.
            status = solution.status
            broken = (status == Status.NON_FINITE) | (status == Status.SADDLE)
            bound = solution.problem.constrained_items.view(status.shape)
            broken |= bound & (status != Status.CONVERGED)
            worse = broken & (status != self.best.solution.status)
            if not (worse & self.included).any():
                return self._score(solution)
        return None

    @outside_dynamo
    def _solve(self, init: Data | str) -> Solution:
        return find_solution(Options(), self.model, *self.data, init, self.prior)

    def _score(self, solution: Solution) -> _Trial | None:
        result = Result(solution)
        loss = -result.log_likelihood[self.included].sum()
        if not loss.requires_grad:
            raise ValueError("model: expected the likelihood to depend on a parameter, got none")
        gradient = _flatten(torch.autograd.grad(loss, self.parameters, materialize_grads=True))
        if not (math.isfinite(loss.item()) and gradient.isfinite().all()):
            return None
        position = self.position.detach().clone()
        without_graph = solution._replace(groups=[])
        return _Trial(position, loss.item(), gradient, without_graph, result.mean.detach())


def _flatten(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([x.detach().flatten().cpu().double() for x in tensors])
