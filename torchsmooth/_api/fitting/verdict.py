"""Whether a fit has converged, and its message."""

import math

from ..._minimize.status import has_estimate
from ..._results.report import describe_failures
from .errors import Errors
from .report import Row
from .search import MOST_DENSE, Search

_ROUGH = (
    "The likelihood may be lost in rounding here, or have a kink or a jump, as where a trajectory "
    "changes from one minimum to another."
)
_OTHER_LIKELIHOODS = {
    "matched": (
        "With heavy tails the exact Hessian gives the likelihood poles or jumps, so its "
        "determinant is that of a matching Gaussian noise."
    ),
    "gauss-newton": (
        "The exact Hessian gives the likelihood a pole nearby, so it is that of "
        "posterior('gauss-newton')."
    ),
}


def verdict(search: Search, ran_out: bool) -> tuple[bool, list[str]]:
    """Whether it has converged, and the lines that say why, and of what likelihood."""
    objective, solution = search.objective, search.best.solution
    is_bound = len(objective.parameters) > MOST_DENSE and not search.gain <= search.enough
    amount = f"{'at least ' * is_bound}{abs(search.gain):.2g}"
    gain = f"a Newton step would gain {amount} in log-likelihood"
    left_out = ~objective.included
    converged = False
    if not objective.is_trusted:
        lines = ["Not converged: no trajectory's solve converged, so the estimates mean nothing."]
    elif not search.gain <= search.enough and ran_out:
        lines = [f"Not converged: the steps ran out, and {gain}. Raise `steps`, or fit again."]
    elif not search.gain <= search.enough:
        cause = f"Trials were refused: {search.refusal}" if search.refusal else _ROUGH
        lines = [f"Not converged: {gain}, but no step finds that. {cause}"]
    elif (left_out & has_estimate(solution.status)).any():
        lines = [f"Not converged: {gain}, but only without the trajectories whose solves fail."]
    else:
        converged, lines = True, [f"Converged: {gain}."]
    if left_out.any():
        lines.append(f"{int(left_out.sum())} of {left_out.numel()} trajectories are left out.")
    lines += describe_failures(solution.status, solution.evidence)
    if objective.curvature != "exact":
        lines.append(_OTHER_LIKELIHOODS[objective.curvature])
    return converged, lines


def findings(errors: Errors, rows: list[Row]) -> list[str]:
    """Lines on the estimates that have no standard error."""
    lines = []
    if errors.vanished:
        lines.append(f"A variance goes to zero: {', '.join(errors.vanished)}. It may be set to 0.")
    limited = [row.name for row in rows if row.error is not None and math.isnan(row.error)]
    if limited := [name for name in limited if not _is_named(name, errors.vanished)]:
        lines.append(f"These run to a limit, zero or infinity: {', '.join(limited)}.")
    if unknown := [row.name for row in rows if row.error == math.inf]:
        lines.append(f"The data cannot determine these, or tell them apart: {', '.join(unknown)}.")
    return lines


def _is_named(name: str, parts: list[str]) -> bool:
    return any(name.startswith(part.partition("[")[0]) for part in parts)
