"""The extended Kalman filter."""

import dataclasses
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._engines.whole_filter import FilterRun, run_filter
from .._inputs.arrays import Data
from .._inputs.prior import PriorArgument
from .._minimize.status import Status, has_estimate
from .._model.model import StateSpaceModel
from .._results.innovations import Innovations
from .._results.refusal import not_a_minimum, without_gradient
from .._results.report import ConvergenceWarning, describe_failures
from .._runtime.modes import full_precision
from .._runtime.torch_internals import outside_dynamo
from .._runtime.warning import warn
from .._solvers.linalg import identity
from .._solvers.square_root import with_infinities
from .footprint import check_filtering_fits
from .options import require_gaussian
from .surroundings import enter


@dataclasses.dataclass(frozen=True)
class _Extras:
    """What a `Filtered` has beside its two fields. Each is computed when it is first asked for."""

    innovations: Innovations
    status: Tensor  # (...), on the device of y
    dtype: torch.dtype
    tracked: bool  # whether anything required a gradient
    cache: dict[str, Tensor] = dataclasses.field(default_factory=dict)

    @outside_dynamo
    def get(self, name: str) -> Tensor:
        if name not in self.cache:
            with full_precision(self.status.device, grad=self.tracked):
                self.cache[name] = self.present(self._compute(name))
        return self.cache[name]

    def present(self, values: Tensor) -> Tensor:
        """(B, ...) in the user's shape and dtype, and on the user's device."""
        values = values.to(self.dtype).to(self.status.device)
        values = values.reshape(self.status.shape + values.shape[1:])
        if self.tracked:
            return without_gradient(values, not_a_minimum("kalman_filter's output"))
        return values

    def _compute(self, name: str) -> Tensor:
        if name == "innovation":
            return self.innovations.innovation.clone()  # writing to it must not change the others
        if name == "innovation_cov":
            return self.innovations.cov()
        total = self.innovations.log_likelihood()
        status = self.status.flatten().to(total.device)
        total = total.masked_fill(status == Status.INFEASIBLE, -torch.inf)
        return torch.where(has_estimate(status), total, 0)


class _Moments(NamedTuple):
    mean: Tensor
    cov: Tensor


class Filtered(_Moments):
    """The distribution of each state given the measurements up to its row.

    It is the named tuple `(mean, cov)`, of shapes `(..., T, d)` and `(..., T, d, d)`. One from
    `kalman_filter` has the attributes below too, and so have its copies. They do not change with
    the model.
    """

    _extras: _Extras | None = None

    @property
    def innovation(self) -> Tensor:
        """`(..., T, m)`: y minus its prediction from the rows before; NaN where y is."""
        return self._extra("innovation")

    @property
    def innovation_cov(self) -> Tensor:
        """`(..., T, m, m)`: its covariance, also where y is missing unless the inputs are too."""
        return self._extra("innovation_cov")

    @property
    def log_likelihood(self) -> Tensor:
        """`(...)`: the sum of the innovations' log-densities, which is exact for linear models."""
        return self._extra("log_likelihood")

    def _extra(self, name: str) -> Tensor:
        if self._extras is None:
            raise AttributeError(
                f"This Filtered has no {name}, since it was made from a mean and a cov alone or "
                "stored by an earlier release. Call kalman_filter again."
            )
        return self._extras.get(name)

    def _replace(self, /, **changes: Tensor) -> Self:
        twin = super()._replace(**changes)
        vars(twin).update(vars(self))
        return twin

    __replace__ = _replace

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has the values, and no graph."""
        extras = self._extras and dataclasses.replace(self._extras, tracked=False, cache={})
        return Filtered, (self.mean.detach(), self.cov.detach()), {"_extras": extras}


@outside_dynamo
def kalman_filter(
    model: StateSpaceModel,
    y: Data,
    inputs: Data | None = None,
    *,
    lengths: Data | None = None,
    prior: PriorArgument = None,
) -> Filtered:
    """The extended Kalman filter's `mean` `(..., T, d)` and `cov` `(..., T, d, d)`, as a tuple.

    It also has `innovation`, `innovation_cov` and `log_likelihood`. The arguments are those of
    `smooth`, and the observation noise must be Gaussian; it may be singular. With a flat prior,
    covariances are infinite in the directions that the data have not reached yet.

    Padded rows hold zero and the identity, and NaN as their innovation; so do the rows from which a
    filter is no longer finite. That gives a `ConvergenceWarning` and a log-likelihood of 0, as does
    a flat state that the data never determine. An exact observation that contradicts what is known
    is left out, with that warning and a log-likelihood of -inf. There is no gradient: a backward
    pass is an error.

    Examples:
        >>> model = ts.StateSpaceModel(lambda x: x, lambda x: x, 1.0, 1.0, [0.0], 1.0)
        >>> mean, cov = ts.kalman_filter(model, [2.0])
        >>> round(mean.item(), 6), round(cov.item(), 6)
        (1.0, 0.5)
    """
    check_filtering_fits(model, y, inputs)
    with enter(model, y, inputs, lengths, prior=prior) as call:
        problem = call.problem
        require_gaussian(problem, "kalman_filter")
        tracked = torch.is_grad_enabled() and problem.requires_grad()
        with torch.no_grad():
            run = run_filter(problem, call.dtype)
            mean, cov, kept = _moments(run, call.dtype)
            innovations = Innovations.of(run, kept, call.observation_noise, call.inputs)
        status = _status(run, kept).to(problem.y.device).view(call.batch_shape)
        _report(status)
        extras = _Extras(innovations, status, call.dtype, tracked)
        if problem.space.rotations:
            mean = problem.space.unpack_series(mean) * kept.unsqueeze(-1)
        filtered = Filtered(extras.present(mean), extras.present(cov))
    vars(filtered).update(_extras=extras)
    return filtered


def _moments(run: FilterRun, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """The means and covariances to show, and the rows (B, T) in which they are no placeholders."""
    mean, cov = run.mean.to(dtype), run.cov.to(dtype)
    kept = mean.isfinite().all(-1) & cov.isfinite().flatten(2).all(-1) & run.problem.live
    for items, head in run.stepped if run.problem.flat else ():
        places = head.places(items)
        cov[places] = with_infinities(cov[places], head.flat[head.rows]).to(dtype)
    rows = kept.unsqueeze(-1)
    return torch.where(rows, mean, 0), torch.where(rows[..., None], cov, identity(cov)), kept


def _status(run: FilterRun, kept: Tensor) -> Tensor:
    """(B,): the `Status` of each item, which is `CONVERGED` if all is well."""
    status = torch.zeros_like(run.problem.lengths[:, 0])
    for items, head in run.stepped:
        own = head.contradicted * Status.INFEASIBLE
        status[items] = own.masked_fill(head.undetermined, Status.UNDETERMINED)
    return status.masked_fill((run.problem.live & ~kept).any(1), Status.NON_FINITE)


def _report(status: Tensor) -> None:
    if status.any():
        is_broken = (status == Status.NON_FINITE).any()
        title = "The filter broke down." if is_broken else "The filter has no finite likelihood."
        warn("\n  ".join([title, *describe_failures(status)]), ConvergenceWarning)
