"""How each item's solve ended, with the number that decided it."""

from __future__ import annotations

import enum
from typing import NamedTuple

import torch
from torch import Tensor

from .._engines.stepper import with_plain_costate
from . import certificate
from .certificate import Verdict
from .iterate import Iterate
from .searches import TINY_STEP
from .status import Status


class Gauge(enum.IntEnum):
    """What the value and the threshold of a failure measure."""

    DECREASE = 0
    VIOLATION = 1
    ROUNDING = 2
    RESTORING = 3
    COST = 4
    DERIVATIVE = 5
    FORECAST = 6
    CURVATURE = 7
    STEP_SIZE = 8
    FACTORS = 9
    COMPONENT = 10
    RATIO = 11
    MARGIN = 12
    BARRIER = 13


_SENTENCES = {
    Gauge.DECREASE: "a full step predicts a decrease of {:.3g}, against a tolerance of {:.3g}",
    Gauge.VIOLATION: "the constraints are missed by a relative {:.3g}, against a limit of {:.3g}",
    Gauge.ROUNDING: "rounding the states adds {:.3g} to the cost, against a limit of {:.3g}",
    Gauge.RESTORING: "the last step is {:.3g} times the rounding, against a limit of {:.3g}",
    Gauge.COST: "the cost is {:.3g}, and must be finite",
    Gauge.DERIVATIVE: "a derivative is {:.3g}, and must be finite",
    Gauge.FORECAST: "the forecast reaches {:.3g}, and must be finite",
    Gauge.CURVATURE: (
        "the Hessian is not positive definite, and a Gauss-Newton step predicts a decrease of "
        "{:.3g}, against a tolerance of {:.3g}"
    ),
    Gauge.FACTORS: "not even Gauss-Newton's matrix can be factored, so its step is {:.3g}",
    Gauge.COMPONENT: "component {:.0f} is left open, alone or together with others",
    Gauge.RATIO: (
        "a state's variance is {:.3g} times that of a measurement or barrier which it enters, "
        "against a limit of {:.3g}"
    ),
    Gauge.MARGIN: "a constraint stays {:.3g} below its limit of {:.0f}",
    Gauge.BARRIER: "a barrier misses its place by a relative {:.3g}, against a limit of {:.3g}",
    Gauge.STEP_SIZE: "the last step size was {:.3g}, against a least useful one of {:.3g}",
}


class Ending(NamedTuple):
    status: Tensor  # (B,)
    evidence: Tensor  # (B, 3): a `Gauge`, a value and its threshold; meaningless if converged

    def failing(self, status: Status, gauge: Gauge, verdict: Verdict) -> Ending:
        """The same, but with this status and evidence for the items that have not passed."""
        found = torch.stack([torch.full_like(verdict.value, gauge), *verdict[1:]], 1)
        evidence = torch.where(verdict.passed.unsqueeze(1), self.evidence, found)
        return Ending(torch.where(verdict.passed, self.status, status), evidence)

    def not_finite(self, mask: Tensor, gauge: Gauge, value: Tensor) -> Ending:
        return self.failing(Status.NON_FINITE, gauge, Verdict(~mask, value, value))


def is_plain(iterate: Iterate, dtype: torch.dtype) -> Tensor:
    """(B,): the converged items that are surely right as they are, also in `dtype`."""
    fits = iterate.cost.abs() <= torch.finfo(dtype).max
    held = certificate.rounding_of_states(iterate, dtype).passed
    return (iterate.status == Status.CONVERGED) & fits & held & ~iterate.hardened


def ending_of(iterate: Iterate, dtype: torch.dtype, finds_map: bool, all_plain: bool) -> Ending:
    """The loop's own statuses, and `PRECISION` where an answer in `dtype` would be too coarse."""
    status, cost = iterate.status.contiguous(), iterate.cost
    ending = Ending(status, cost.new_empty(cost.shape[0], 3))
    if all_plain or is_plain(iterate, dtype).all():
        return ending
    ending.evidence.zero_()
    held, fits = _judged_precision(iterate, dtype), cost.to(dtype).isfinite()
    broken = status == Status.NON_FINITE
    unfinished = (status != Status.CONVERGED) & ~broken
    own = certificate.convergence(iterate)._replace(passed=~unfinished)
    ending = ending.failing(Status.STALLED, Gauge.DECREASE, own)
    lost = torch.zeros_like(broken)
    if finds_map:
        ending, lost = _with_undamped_decrease(ending, iterate, unfinished)
    tiny = torch.full_like(cost, TINY_STEP)
    creeping = (status == Status.STALLED) & (iterate.step_size < tiny)
    ending = ending.failing(
        Status.STALLED, Gauge.STEP_SIZE, Verdict(~creeping, iterate.step_size, tiny)
    )
    ending = ending.failing(Status.STALLED, Gauge.VIOLATION, certificate.feasibility(iterate))
    derivative = iterate.step.decrease.abs()
    ending = ending._replace(status=status).not_finite(broken, Gauge.DERIVATIVE, derivative)
    ending = ending.failing(Status.PRECISION, Gauge.ROUNDING, held)
    ending = ending.not_finite(lost, Gauge.FACTORS, cost * torch.nan)  # so would its gradient be
    # An item that was solved with more digits can overflow only now.
    return ending.not_finite(~fits, Gauge.COST, cost.to(dtype).to(cost.dtype))


def _with_undamped_decrease(
    ending: Ending, iterate: Iterate, mask: Tensor
) -> tuple[Ending, Tensor]:
    """The step in hand may be damped or Gauss-Newton's, which says nothing about convergence.

    Also returns the items (B,) that have no step of either kind.
    """
    engine, point = iterate.engine, with_plain_costate(iterate.engine, iterate.point, mask)
    step = engine.propose(point, mask, "newton", iterate.step.blank())
    indefinite = mask & step.decrease.isnan()
    engine.propose(point, indefinite, "gauss_newton", step)
    final = certificate.convergence(iterate, step)
    ending = ending.failing(Status.STALLED, Gauge.DECREASE, final._replace(passed=~mask))
    ending = ending.failing(Status.STALLED, Gauge.CURVATURE, final._replace(passed=~indefinite))
    return ending, indefinite & step.decrease.isnan()


def status_of(iterate: Iterate, dtype: torch.dtype) -> Tensor:
    """The status of `ending_of` alone, for which a device need not be waited for."""
    held = _judged_precision(iterate, dtype)
    return torch.where(held.passed, iterate.status, Status.PRECISION)


def _judged_precision(iterate: Iterate, dtype: torch.dtype) -> Verdict:
    """Only an item that has stopped with finite states can fail it."""
    held = certificate.precision(iterate, dtype)
    excused = (iterate.status == Status.RUNNING) | (iterate.status == Status.NON_FINITE)
    return held._replace(passed=held.passed | excused)


def describe_evidence(evidence: Tensor) -> str:
    """One item's row of `Ending.evidence`, in words."""
    gauge, value, threshold = evidence.tolist()
    return _SENTENCES[Gauge(int(gauge))].format(value, threshold)
