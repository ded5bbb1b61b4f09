"""A result in words."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._cost.problem import Problem
from .._minimize.ending import describe_evidence
from .._minimize.status import Status, has_estimate
from .._runtime.small import is_zero
from .._runtime.warning import warn
from .solution import Solution

_LISTED = 8


class ConvergenceWarning(RuntimeWarning):
    """Some trajectories, or a fit, did not converge; the message names them and the cause."""


class SmoothingError(RuntimeError):
    """The same as an error, for `on_failure="raise"`."""


def report_failures(solution: Solution, on_failure: str) -> None:
    """Warn of the items that did not converge, or raise, as that option of `smooth` says."""
    status = solution.status
    if on_failure == "ignore" or is_zero(status):
        return
    lines = [f"{int(status.count_nonzero())} of {status.numel()} trajectories did not converge."]
    lines += describe_failures(status, solution.evidence)
    complain("\n  ".join(lines), on_failure)


def complain(message: str, on_failure: str) -> None:
    if on_failure == "raise":
        raise SmoothingError(message)
    if on_failure == "warn":
        warn(message, ConvergenceWarning)


def describe(solution: Solution, cost: Tensor) -> str:
    """What `print(result)` shows; `cost` is the result's."""
    (count, steps, size), status = solution.problem.shape, solution.status
    healthy, cost = has_estimate(status.flatten()), cost.detach().flatten()
    width = size + len(solution.problem.space.rotations)
    states = size if width == size else f"{width} with {size} degrees of freedom"
    lines = [
        f"{int((status == Status.CONVERGED).sum())} of {count} converged (T = {steps}, "
        f"d = {states}, {str(solution.dtype).removeprefix('torch.')})",
        f"method {solution.method}, {solution.route}",
    ]
    if healthy.any():
        iterations = _span(solution.iterations.flatten()[healthy], "d")
        lines.append(f"iterations: {iterations}; cost: {_span(cost[healthy], '.7g')}")
        lines += _describe_fit(solution.problem, cost, healthy)
    return "\n  ".join(lines + describe_failures(status, solution.evidence))


def describe_failures(status: Tensor, evidence: Tensor | None = None) -> list[str]:
    """A line for each kind of failure in `status` `(...)`: the items, the cause and a remedy.

    With the `evidence` of an `Ending`, it has the first item's value beside its threshold too.
    """
    lines = []
    for kind in Status:
        found = (status == kind).nonzero().tolist()
        if not found or kind == Status.CONVERGED:
            continue
        names = [str(i[0] if len(i) == 1 else tuple(i)) for i in found[:_LISTED]]
        more = f" and {len(found) - _LISTED} more" * (len(found) > _LISTED)
        items = f" for item{'s' * (len(found) > 1)} {', '.join(names)}{more}" * (status.ndim > 0)
        figures = ""
        if evidence is not None:
            first = evidence[status.flatten() == kind][0]
            figures = f" ({f'item {names[0]}: ' * (len(found) > 1)}{describe_evidence(first)})"
        lines.append(f"{kind.name}{items}: {kind.cause}{figures}. {kind.remedy}")
    return lines


def name_item(place: int, shape: Sequence[int]) -> str:
    """The index, as a user writes it, of a `place` in the flattened batch: `3` or `(1, 0)`."""
    index = tuple(map(int, np.unravel_index(place, tuple(shape))))
    return str(index[0] if len(index) == 1 else index)


def _span(values: Tensor, form: str) -> str:
    low, middle, high = (
        format(x.item(), form) for x in (values.min(), values.median(), values.max())
    )
    return low if low == high else f"{low} to {high} (median {middle})"


def _describe_fit(problem: Problem, cost: Tensor, healthy: Tensor) -> list[str]:
    """Compare the cost (B,) with what the noise model expects at the right minimum."""
    expected, excess = problem.expected_cost, problem.excess(cost)
    if expected is None or excess is None or not (judged := healthy & (expected > 0)).any():
        return []
    ratio, excess = (cost / expected)[judged], excess[judged]
    lines = [f"residuals: {_span(ratio, '.3g')} times the cost that the noise model expects"]
    for odd, meaning in (
        (excess > 4, "too large for {}: a wrong minimum, outliers, or noise set too low"),
        (excess < -4, "too small for {}: the noise is set too high"),
    ):
        if count := int(torch.count_nonzero(odd)):
            lines.append("  " + meaning.format(f"{count} of {len(cost)}"))
    if len(lines) > 1:
        lines.append("  noises are variances, not standard deviations")
    return lines
