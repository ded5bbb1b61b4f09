"""Observation noise from any `torch.distributions.Distribution`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._capture.adapter import Adapter
from ..._capture.function import CapturedFunction
from ..._capture.module_state import ModuleState
from ..._cost.joint import JointObservation
from ..._cost.manifold import Manifold
from ..._cost.observation import Observation
from ..._inputs.batch import Batch
from ..._inputs.functions import with_arguments
from ..._inputs.parts import BoundNoise, CapturedNoise, ObservationNoise
from ..._inputs.signatures import required_arguments, unfed_argument
from ..._inputs.unused_inputs import observed_row
from .laws import checks, gaps, shapes, support
from .laws.density import Law, LogDensity, Survey, log_prob
from .laws.exact_logs import ExactLogs
from .laws.penalty import JointPenalty, LikelihoodPenalty
from .laws.plain import is_from_torch
from .laws.rows import RowLaws

_LARGE_FOR_FLOAT32 = 2.0**10  # a term of this size is rounded by about 1e-4


class Likelihood(ObservationNoise):
    """Any `observation_noise`, such as `Likelihood(lambda z: Poisson(z.exp()))`.

    `fn` is a module or function that takes the output z of `observation` and returns the
    distribution of one row of y. If it requires a second argument it gets the row of `inputs`.

    A distribution with the batch shape of z and no event shape is elementwise: component i depends
    on z[i] alone, and may be missing alone. Any other, such as `Multinomial` or `Categorical`, is
    of the whole row, which is then observed whole or not at all, and z may have any size.

    A law of your own needs only `log_prob`; `sample` if the model is to be simulated; and `mean`,
    `variance` and `cdf` for `Result.predict`, where a discrete `support` can replace the last.

    Examples:
        >>> counts = ts.Likelihood(lambda z: torch.distributions.Poisson(z.exp()))
    """

    def __init__(self, fn: Callable[..., Distribution]) -> None:
        super().__init__()
        required_arguments("fn", fn, 2)
        self.fn = fn

    def bind(self, z: Tensor, row: Tensor | None, columns: int | None) -> CapturedNoise:
        return _CapturedLaw(self.fn, z, row, columns)


class _CapturedLaw(CapturedNoise):
    def __init__(self, fn: Law, z: Tensor, row: Tensor | None, columns: int | None) -> None:
        self._fn, given = with_arguments("observation_noise", fn, row, z.nan_to_num(1.0, 1.0, 1.0))
        with _running_law(self._fn, given[0], Survey(given[0])), ExactLogs():
            law = self._fn(*given)
        with torch.no_grad(), Adapter(z.dtype, {}):
            self._joint = shapes.joint_shape(law, given[0], columns)
        self.takes_inputs, self.unfed = len(given) > 1, unfed_argument(fn, 1)
        if self._joint is not None:
            self.columns = math.prod(self._joint)
            if columns not in (None, self.columns):
                raise ValueError(
                    f"y: expected {self.columns} columns, for a draw of shape {self._joint} from "
                    f"the Likelihood's {type(law).__name__}, got {columns}"
                )

    def bind(self, z: Tensor, batch: Batch, has_data: bool, space: Manifold) -> BoundNoise:
        if space.angles:
            raise ValueError(
                f"observation_angles: expected none with a Likelihood, which has no residual to "
                f"wrap, got {space.angles}. Use a circular distribution such as VonMises."
            )
        z, y, joint = z.nan_to_num(1.0, 1.0, 1.0), batch.y.detach(), self._joint
        if joint is not None:
            checks.check_whole_rows(y)
        row = [observed_row(batch)] if self.takes_inputs else []
        building = Survey(z)
        with _running_law(self._fn, z, building), ExactLogs():
            law = self._fn(z, *row)
        with torch.no_grad(), Adapter(z.dtype, {}):
            valid = support.inside_support(law, z.new_zeros(y.shape[2]))
            discrete = support.is_discrete(law)
        extremes = _extremes(y, valid) if has_data else valid[None]
        survey = self._survey(z, extremes, row)
        density = LogDensity(self._fn, survey.has_kinks, joint)
        log_density = CapturedFunction("observation_noise", density, z, valid, *row)
        laws = RowLaws(self._fn, log_density, tuple(z.shape) if joint is None else joint)
        with torch.no_grad():
            gap, z = gaps.harmless_point(log_density, extremes[0])
        if joint is None and len(z) > 1:
            checks.check_elementwise(log_density, z, gap)
        inputs, by_row = z.new_empty(1, 1, 0), gap[None, None]
        if row:
            assert batch.inputs is not None
            inputs = gaps.usable_inputs(laws, batch.inputs, y, gap, z)
        with torch.no_grad():
            if row:
                by_row = gaps.gaps_by_row(laws, inputs, y, gap, z)
            if has_data:
                support.check_support(law, building, laws, y, z, inputs)
        wide = has_data and _needs_float64(law, y, inputs.detach(), survey)
        kind = LikelihoodPenalty if joint is None else JointPenalty
        return BoundNoise(
            kind(space, log_density.computation, discrete, laws, wide),
            torch.cat([by_row, z.expand(*inputs.shape[:2], -1), inputs], 2),
            term=Observation if joint is None else JointObservation,
        )

    def _survey(self, z: Tensor, extremes: Tensor, row: list[Tensor]) -> Survey:
        """Watch the log density at z (k,) and each row of `extremes`, or one where that will do."""
        survey = Survey(z)
        for y in extremes if z.dtype == torch.float32 else extremes[:1]:
            value = y if self._joint is None else y.reshape(self._joint)
            with _running_law(self._fn, z, survey):
                density = log_prob(self._fn, z, value, *row)
            shapes.check_shape(density, z, self._joint)
        return survey


@contextlib.contextmanager
def _running_law(fn: Law, z: Tensor, survey: Survey) -> Iterator[None]:
    """Run the user's code in the dtype of z, and name the argument if it raises."""
    try:
        with torch.no_grad(), ModuleState(fn).rehearsal(), Adapter(z.dtype, {}), survey:
            yield
    except Exception as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            "observation_noise: expected the Likelihood's fn and its log_prob to work on one row, "
            f"but on shape {tuple(z.shape)} they raised {type(error).__name__}: {error}"
        ) from error


def _extremes(y: Tensor, default: Tensor) -> Tensor:
    """(2, m): each column's largest and smallest finite value in y (B, T, m), or `default`."""
    if not y.numel():
        return default[None]
    largest = y.nan_to_num(-torch.inf, -torch.inf, -torch.inf).amax((0, 1))
    smallest = y.nan_to_num(torch.inf, torch.inf, torch.inf).amin((0, 1))
    both = torch.stack([largest, smallest])
    return torch.where(both.isfinite(), both, default)


def _needs_float64(law: Distribution, y: Tensor, inputs: Tensor, survey: Survey) -> bool:
    """Whether the log density may be a small difference of terms too large for float32.

    The survey saw one z and one row of inputs, and the solution is not known yet. On the way there
    a log-gamma of z can grow to any size, and so can anything in a user's own formula, unless
    counts set its scale. An input may be a number of trials, whose log-gamma is several times it.
    """
    if y.dtype != torch.float32 or y.device.type == "mps":  # which has no float64
        return False
    if survey.has_moving_log_gamma or survey.largest(y) > _LARGE_FOR_FLOAT32:
        return True
    if (inputs.abs() > _LARGE_FOR_FLOAT32 / 4).any():
        return True
    return not is_from_torch(law) and bool((y.frac().abs() > 0).any())
