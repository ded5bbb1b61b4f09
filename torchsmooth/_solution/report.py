"""A result in words."""

import torch
from torch import Tensor

from .._iteration.status import Status
from .._problem import arrays
from .._problem.problem import Problem

_LISTED = 8


class ConvergenceWarning(RuntimeWarning):
    """Some trajectories did not converge; the message names them and the cause."""


class SmoothingError(RuntimeError):
    """The same as an error, for `on_failure="raise"`."""


def report_failures(status: Tensor, on_failure: str) -> None:
    if on_failure == "ignore" or not (failed := int(status.count_nonzero())):
        return
    lines = [f"{failed} of {status.numel()} trajectories did not converge."]
    if on_failure == "raise":
        raise SmoothingError("\n  ".join(lines + describe_failures(status)))
    warn(lines + describe_failures(status))


def warn(lines: list[str]) -> None:
    """Issue a `ConvergenceWarning`."""
    arrays.warn("\n  ".join(lines), ConvergenceWarning)


def describe_failures(status: Tensor) -> list[str]:
    """A line for each kind of failure in `status` `(...)`: the items, the cause and a remedy."""
    lines = []
    for kind in Status:
        found = (status == kind).nonzero().tolist()
        if found and kind != Status.CONVERGED:
            names = [str(i[0] if len(i) == 1 else tuple(i)) for i in found[:_LISTED]]
            more = f" and {len(found) - _LISTED} more" * (len(found) > _LISTED)
            items = f" for item{'s' * (len(found) > 1)} {', '.join(names)}{more}" * (
                status.ndim > 0
            )
            lines.append(f"{kind.name}{items}: {kind.cause}. {kind.remedy}")
    return lines


def span(values: Tensor, form: str) -> str:
    low, middle, high = (
        format(x.item(), form) for x in (values.min(), values.median(), values.max())
    )
    return low if low == high else f"{low} to {high} (median {middle})"


def describe_fit(problem: Problem, cost: Tensor, healthy: Tensor) -> list[str]:
    """Compare the cost (B,) with what the noise model expects at the right minimum."""
    expected, excess = problem.expected_cost, problem.excess(cost)
    if expected is None or excess is None or not (judged := healthy & (expected > 0)).any():
        return []
    ratio, excess = (cost / expected)[judged], excess[judged]
    lines = [f"residuals: {span(ratio, '.3g')} times the cost that the noise model expects"]
    for odd, meaning in (
        (excess > 4, "too large for {}: a wrong minimum, outliers, or noise set too low"),
        (excess < -4, "too small for {}: the noise is set too high"),
    ):
        if count := int(torch.count_nonzero(odd)):
            lines.append("  " + meaning.format(f"{count} of {len(cost)}"))
    return lines
