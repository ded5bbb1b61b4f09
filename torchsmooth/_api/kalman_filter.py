"""The extended Kalman filter."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._engines.route import choose_route
from .._engines.tiers import filter_in_tiers
from .._inputs.arrays import Data
from .._inputs.prior import PriorArgument
from .._minimize.status import Status
from .._model.model import StateSpaceModel
from .._results.gradient import not_a_minimum, without_gradient
from .._results.report import ConvergenceWarning, describe_failures
from .._runtime.torch_internals import outside_dynamo
from .._runtime.warning import warn
from .._solvers.linalg import identity
from .footprint import check_filtering_fits
from .options import require_gaussian
from .surroundings import enter


class Filtered(NamedTuple):
    """The distribution of each state given the measurements up to its row."""

    mean: Tensor  # (..., T, d)
    cov: Tensor  # (..., T, d, d)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has the values, and no graph."""
        return Filtered, (self.mean.detach(), self.cov.detach())


@outside_dynamo
def kalman_filter(
    model: StateSpaceModel,
    y: Data,
    inputs: Data | None = None,
    *,
    lengths: Data | None = None,
    prior: PriorArgument = None,
) -> Filtered:
    """The extended Kalman filter's `mean` `(..., T, d)` and `cov` `(..., T, d, d)`.

    The arguments are those of `smooth`, and the observation noise must be Gaussian. Padded rows
    hold zero and the identity; so do the rows from which a filter is no longer finite, with a
    `ConvergenceWarning`. There is no gradient: a backward pass is an error.
    """
    check_filtering_fits(model, y, inputs)
    with enter(model, y, inputs, lengths, prior=prior) as call:
        problem = call.problem
        require_gaussian(problem, "kalman_filter")
        with torch.no_grad():
            mean, cov = filter_in_tiers(choose_route(problem, "auto", "auto").engine)
            mean, cov = mean.to(call.dtype), cov.to(call.dtype)
            finite = mean.isfinite().all(-1) & cov.isfinite().flatten(2).all(-1)
            kept = (finite & problem.live)[..., None]
            parts = torch.where(kept, mean, 0), torch.where(kept[..., None], cov, identity(cov))
        if (broken := (problem.live & ~finite).any(1)).any():
            status = (broken * Status.NON_FINITE).view(call.batch_shape)
            lines = ["The filter broke down.", *describe_failures(status)]
            warn("\n  ".join(lines), ConvergenceWarning)
        mean, cov = (part.reshape(*call.batch_shape, *part.shape[1:]) for part in parts)
        if torch.is_grad_enabled() and problem.requires_grad():
            reason = not_a_minimum("kalman_filter's output")
            mean, cov = (without_gradient(part, reason) for part in (mean, cov))
    return Filtered(mean, cov)
