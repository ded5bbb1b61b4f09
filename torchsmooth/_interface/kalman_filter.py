"""The extended Kalman filter."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._iteration.status import Status
from .._kernels.linalg import identity
from .._kernels.torch_internals import outside_dynamo
from .._paths.lanes import filter_in_lanes
from .._paths.route import choose_route
from .._problem.model import StateSpaceModel
from .._solution.gradient import refuse_gradient
from .._solution.report import describe_failures, warn
from .door import enter
from .footprint import check_filtering_fits
from .options import require_gaussian


class Filtered(NamedTuple):
    """The distribution of each state given the measurements up to its row."""

    mean: Tensor  # (..., T, d)
    cov: Tensor  # (..., T, d, d)


@outside_dynamo
def kalman_filter(
    model: StateSpaceModel, y: Any, inputs: Any = None, *, lengths: Any = None
) -> Filtered:
    """The extended Kalman filter's `mean` `(..., T, d)` and `cov` `(..., T, d, d)`.

    The arguments are those of `smooth`, and the observation noise must be Gaussian. Padded rows
    hold zero and the identity; so do the rows from which a filter is no longer finite, with a
    `ConvergenceWarning`. There is no gradient: a backward pass is an error.
    """
    check_filtering_fits(model, y, inputs)
    with enter(model, y, inputs, lengths) as (batch, problem):
        require_gaussian(problem, "kalman_filter")
        with torch.no_grad():
            mean, cov = filter_in_lanes(choose_route(problem, "auto", "auto").engine)
            mean, cov = mean.to(batch.y.dtype), cov.to(batch.y.dtype)
            finite = mean.isfinite().all(-1) & cov.isfinite().flatten(2).all(-1)
            kept = (finite & problem.live)[..., None]
            parts = torch.where(kept, mean, 0), torch.where(kept[..., None], cov, identity(cov))
        if (broken := (problem.live & ~finite).any(1)).any():
            status = (broken * Status.NON_FINITE).view(batch.shape)
            warn(["The filter broke down.", *describe_failures(status)])
        mean, cov = (part.reshape(*batch.shape, *part.shape[1:]) for part in parts)
        if torch.is_grad_enabled() and problem.requires_grad():
            mean, cov = (refuse_gradient(part, "kalman_filter's output") for part in (mean, cov))
    return Filtered(mean, cov)
