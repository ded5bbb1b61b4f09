"""The negative log-likelihood as a function of the coordinates, and when it can be trusted."""

import contextlib
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engines.linear_likelihood import linear_log_likelihood
from ..._inputs.arrays import Data, as_tensor
from ..._inputs.prior import PriorArgument
from ..._minimize.status import Status, has_estimate
from ..._model.model import StateSpaceModel
from ..._model.noises.heavy_tailed import Huber, StudentT
from ..._results.matched import matched_log_likelihood
from ..._results.report import SmoothingError, describe_failures
from ..._results.result import Result
from ..._results.solution import Solution
from ..._runtime.torch_internals import outside_dynamo
from ..._solvers.widened import has_float64
from ..options import Options
from ..smooth import find_solution
from ..surroundings import enter
from .parameters import Parameters

# The posterior's standard deviation over that of Gauss-Newton's curvature, which has no poles.
_AT_A_POLE, _CLEAR = 5.0, 2.0
_LOWER = 1e-3  # by which another minimum's cost must be, to count as one
_REVIEWS = 4
_WORTH_A_KERNEL = 50  # rows; a fit takes some thirty likelihoods


class Task(NamedTuple):
    """The arguments of `fit` that describe the solves."""

    options: Options
    model: StateSpaceModel
    y: Data
    inputs: Data | None
    lengths: Data | None
    prior: PriorArgument


class Trial(NamedTuple):
    """The objective at one position."""

    position: Tensor  # (n,), as the tensors hold it
    loss: float
    gradient: Tensor  # (n,)
    noise: float  # the rounding error of the loss
    solution: Solution  # without its groups
    cost: Tensor  # (...), of each trajectory
    inflation: float  # see `_AT_A_POLE`; 0 if it was not looked at


class Objective:
    """A sum over the trajectories that are `included`. Each must converge, or a trial is refused.

    What is summed can change, but only in `follow` and `review`, which then return the trial anew.

    Attributes:
        first: the trial at the parameters that the fit was given.
        included: (...), flags.
        curvature: the argument of `Result.posterior` whose likelihood this is, or `"matched"`.
        is_trusted: False while no trajectory converges. Their likelihoods then serve only to
            look for parameters at which one does.
        refusal: why the latest trial was refused, if it was.
    """

    def __init__(self, task: Task, parameters: Parameters, init: Data | str, widen: bool) -> None:
        """With `widen`, float32 data are solved in float64 if the model allows it."""
        self.task, self.parameters = task, parameters
        self._device: torch.device | None = None  # on which y is widened, if it is
        self.refusal: str | None = None
        solution = self._solve(init)
        noises = task.model.observation_noise, task.model.process_noise
        self._may_be_exact = not any(isinstance(noise, StudentT | Huber) for noise in noises)
        tailed = "matched" if solution.problem.terms.is_plain else "gauss-newton"
        self.curvature = "exact" if self._may_be_exact else tailed
        if not solution.status.numel():
            raise ValueError(
                "y: expected at least one trajectory to learn from, got an empty batch"
            )
        widen = widen and not any(f.computation.opaque for f in solution.problem.terms.functions)
        if widen and solution.dtype == torch.float32 and has_float64(solution.x.device):
            self._device = solution.x.device
            solution = self._solve(init)
        self._is_linear = all(group.engine.is_linear() for group in solution.groups)
        self._failed = self._dropped = torch.zeros_like(solution.status, dtype=torch.bool)
        self._reviews = _REVIEWS
        self.is_trusted = bool((solution.status == Status.CONVERGED).any())
        self.included = self._usable(solution)
        options, rows = task.options, solution.x.shape[:2].numel()
        is_plain = options.solver == "auto" and not options.callback and not solution.status.any()
        self._is_quick = is_plain and options.compile in (True, "auto") and rows >= _WORTH_A_KERNEL
        first = self._quick(solution._replace(groups=[])) if self._is_quick else None
        self._is_quick = first is not None
        if self.included.any():
            first = first or self._score(solution, math.inf)
        if first is None:
            lines = ["fit cannot start from these parameters."]
            lines += describe_failures(solution.status, solution.evidence) or [f"{self.refusal}"]
            raise SmoothingError("\n  ".join(lines))
        self.first = self.follow(first) or first

    def __call__(self, position: Tensor, near: Trial, init: Tensor | None = None) -> Trial | None:
        """The trial at a position, whose solve starts from that of `near`; None if refused."""
        self.parameters.install(position)
        with contextlib.suppress(ValueError):  # a solve will refuse it too
            if self._is_quick and (found := self._quick(near.solution)):
                return found
        for start in (self._mean(near) if init is None else init, "auto"):
            try:
                solution = self._solve(start)
            except (ValueError, torch.linalg.LinAlgError) as error:  # such as a negative variance
                self.refusal = str(error)
                return None
            if not (failed := self.included & ~self._usable(solution)).any():
                return self._score(solution, near.loss)
        self._failed = failed
        self.refusal = describe_failures(solution.status * failed, solution.evidence)[0]
        return None

    def follow(self, best: Trial) -> Trial | None:
        """After a step: take in the trajectories that converge now, and turn away from a pole."""
        converged = best.solution.status == Status.CONVERGED
        if converged.any() and not self.is_trusted:
            return self._changed(best, is_trusted=True, included=converged)
        if (converged & ~self.included & ~self._dropped).any():
            return self._changed(best, included=self.included | (converged & ~self._dropped))
        if best.inflation > _AT_A_POLE:
            return self._changed(best, curvature="gauss-newton")
        return None

    def review(self, best: Trial, is_stuck: bool) -> Trial | None:
        """When the search has ended, or `is_stuck`: the trial after any change that is due."""
        if self._is_quick:
            return self._confirmed(best)
        self._reviews -= 1
        if self._reviews < 0:
            return None
        if is_stuck:  # a few trajectories that fail nearby must not hold up all the others
            if not 0 < 2 * (self._failed & self.included).sum() < self.included.sum():
                return None
            self._dropped = self._dropped | self._failed
            return self._changed(best, included=self.included & ~self._failed)
        self._dropped = torch.zeros_like(self._dropped)
        return self.follow(best) or self._from_a_cold_start(best) or self._exact_again(best)

    def _confirmed(self, best: Trial) -> Trial | None:
        """If a solve does not give the quick likelihood, the trial without it from now on."""
        self.parameters.install(best.position)
        with torch.no_grad():
            result = Result(self._solve("auto"))
            gap = abs(result.log_likelihood.double().sum().item() + best.loss)
        if result.converged.all() and gap <= 1e-6 + 100 * best.noise:
            return None
        self._is_quick = False
        return self(best.position, best) or self(self.first.position, self.first)

    def _from_a_cold_start(self, best: Trial) -> Trial | None:
        """Warm starts follow one minimum, and another may have become the lower one."""
        if self._is_linear:
            return None
        self.parameters.install(best.position)
        with torch.no_grad():
            cold = Result(self._solve("auto"))
        was_right = best.solution.status == Status.CONVERGED
        lower = cold.converged & (~was_right | (cold.cost < best.cost - _LOWER - best.noise))
        if not lower.any():
            return None
        found = self(best.position, best, cold.mean.where(lower[..., None, None], self._mean(best)))
        return found and (self.follow(found) or found)

    def _exact_again(self, best: Trial) -> Trial | None:
        """A pole on the way is no reason to keep away from the exact Hessian at the end."""
        if self.curvature == "exact" or not self._may_be_exact:
            return None
        self._may_be_exact = False
        found = self._changed(best._replace(loss=math.inf), curvature="exact")
        if found is not None and found.inflation < _CLEAR:
            return found
        self.curvature = "gauss-newton"
        return None

    def _changed(self, best: Trial, **changes: object) -> Trial | None:
        before = {name: getattr(self, name) for name in changes}
        vars(self).update(changes)
        if (found := self(best.position, best)) is None:
            vars(self).update(before)
        return found

    def _usable(self, solution: Solution) -> Tensor:
        status = solution.status
        if self.is_trusted:
            return status == Status.CONVERGED
        # Off its constraints, or in rounding error, a likelihood can be far too good.
        bound = solution.problem.constrained_items | solution.problem.exact_items()
        bound = bound | (solution.problem.terms.limits is not None)
        misleading = (status == Status.PRECISION) | bound.view(status.shape)
        return (status == Status.CONVERGED) | (has_estimate(status) & ~misleading)

    def _mean(self, trial: Trial) -> Tensor:
        x = trial.solution.unpack(trial.solution.x)
        return x.reshape(*self.included.shape, *x.shape[1:])

    def _y(self) -> Data:
        y = self.task.y
        return y if self._device is None else as_tensor("y", y).to(self._device, torch.float64)

    @outside_dynamo
    def _solve(self, init: Data | str) -> Solution:
        options, model, _, inputs, lengths, prior = self.task
        return find_solution(options, model, self._y(), inputs, lengths, init, prior)

    @outside_dynamo
    def _quick(self, earlier: Solution) -> Trial | None:
        """Without a solve, if the model is small and linear. It keeps the `earlier` solution."""
        _, model, _, inputs, lengths, prior = self.task
        with enter(model, self._y(), inputs, lengths, prior=prior) as call:
            found = linear_log_likelihood(call.problem)
        if found is None or not found[0].requires_grad:
            return None
        total, each = found
        gradient, position = self.parameters.gradient(-total), self.parameters.position()
        noise = self._eps(earlier) * (each.abs().sum().item() + earlier.x.shape[:2].numel())
        self.refusal, cost = None, each.new_zeros(earlier.status.shape)
        trial = Trial(position, -total.item(), gradient, noise, earlier, cost, 0.0)
        return trial if gradient.isfinite().all() else None

    def _eps(self, solution: Solution) -> float:
        return max(torch.finfo(solution.dtype).eps * 16, self.parameters.eps)

    def _score(self, solution: Solution, to_beat: float) -> Trial | None:
        result = Result(solution)
        if self.curvature == "matched":
            each = matched_log_likelihood(solution)[self.included].double()
        else:
            each = result.posterior(self.curvature).log_likelihood[self.included].double()
        if not each.requires_grad:
            raise ValueError("model: expected the likelihood to depend on a parameter, got none")
        total = -each.sum()
        loss, gradient = total.item(), self.parameters.gradient(total)
        if not (math.isfinite(loss) and gradient.isfinite().all()):
            self.refusal = "the likelihood or its gradient is not finite"
            return None
        cost, inflation = result.cost.detach(), 0.0
        noise = self._eps(solution) * (each.detach().abs().sum() + cost.abs().sum()).item()
        if self.curvature == "exact" and not self._is_linear and loss < to_beat - 0.01:
            with torch.no_grad(), contextlib.suppress(ValueError):  # it may not fit in memory
                ratio = result.std / result.posterior("gauss-newton").std
                known = result.std <= 1e-6 * result.std.amax(-2, keepdim=True)
                inflation = (
                    ratio.masked_fill(known, 0)[self.included].nan_to_num(0.0, 0.0).max().item()
                )
        self.refusal, position = None, self.parameters.position()
        return Trial(position, loss, gradient, noise, solution._replace(groups=[]), cost, inflation)
