"""How each item's solve ended, with the number that decided it."""

from __future__ import annotations

import enum
from typing import NamedTuple

import torch
from torch import Tensor

from . import certificate
from .certificate import Verdict
from .iterate import Iterate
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


_SENTENCES = {
    Gauge.DECREASE: "one more step predicts a decrease of {:.3g}, against a tolerance of {:.3g}",
    Gauge.VIOLATION: "the constraints are missed by a relative {:.3g}, against a limit of {:.3g}",
    Gauge.ROUNDING: "rounding the states adds {:.3g} to the cost, against a limit of {:.3g}",
    Gauge.RESTORING: "the last step is {:.3g} times the rounding, against a limit of {:.3g}",
    Gauge.COST: "the cost is {:.3g}, and must be finite",
    Gauge.DERIVATIVE: "a derivative is {:.3g}, and must be finite",
    Gauge.FORECAST: "the forecast reaches {:.3g}, and must be finite",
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


def ending_of(iterate: Iterate, dtype: torch.dtype) -> Ending:
    """The loop's own statuses, and `PRECISION` where an answer in `dtype` would be too coarse."""
    status, cost = iterate.status, iterate.cost
    ending = Ending(status, cost.new_zeros(len(cost), 3))
    held = _judged_precision(iterate, dtype)
    if held.passed.all() and not status.any():
        return ending
    final, feasible = certificate.convergence(iterate), certificate.feasibility(iterate)
    ending = ending.failing(Status.STALLED, Gauge.DECREASE, final._replace(passed=status == 0))
    ending = ending.failing(Status.STALLED, Gauge.VIOLATION, feasible)
    broken = status == Status.NON_FINITE
    ending = ending._replace(status=status).not_finite(broken, Gauge.DERIVATIVE, final.value)
    ending = ending.not_finite(broken & ~cost.isfinite(), Gauge.COST, cost)
    return ending.failing(Status.PRECISION, Gauge.ROUNDING, held)


def status_of(iterate: Iterate, dtype: torch.dtype) -> Tensor:
    """The status of `ending_of` alone, for which a device need not be waited for."""
    held = _judged_precision(iterate, dtype)
    return torch.where(held.passed, iterate.status, Status.PRECISION)


def _judged_precision(iterate: Iterate, dtype: torch.dtype) -> Verdict:
    """Only an item that has stopped with finite states can fail it."""
    held = certificate.precision(iterate, dtype)
    return held._replace(
        passed=held.passed | iterate.active | (iterate.status == Status.NON_FINITE)
    )


def describe_evidence(evidence: Tensor) -> str:
    """One item's row of `Ending.evidence`, in words."""
    gauge, value, threshold = evidence.tolist()
    return _SENTENCES[Gauge(int(gauge))].format(value, threshold)
