"""Observation noise from any elementwise `torch.distributions.Distribution`."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._capture.adapter import Adapter
from ..._capture.function import CapturedFunction
from ..._capture.module_state import ModuleState
from ..._cost.derivatives import elementwise_derivative
from ..._cost.manifold import Manifold
from ..._cost.penalty import Penalty, draw
from ..._inputs.parts import ObservationNoise
from ..._inputs.signatures import required_arguments
from .laws import checks
from .laws.density import Law, LogDensity, Survey, log_prob
from .laws.exact_logs import ExactLogs
from .laws.plain import is_from_torch

_LARGE_FOR_FLOAT32 = 2.0**10  # a term of this size is rounded by about 1e-4
_EPS_RATIO = torch.finfo(torch.float64).eps / torch.finfo(torch.float32).eps


@dataclasses.dataclass(frozen=True)
class LikelihoodPenalty(Penalty):
    """The "residual" is z itself, and the numbers (1, 2, m) are a valid y and z for the gaps.

    `log_density` wraps a `LogDensity`. With `needs_float64` it is evaluated in float64 on float32
    rows too. Compiled code works in float64 anyway, so that is no part of its key.
    """

    computation: Hashable
    discrete: bool
    log_density: CapturedFunction = dataclasses.field(compare=False)
    law: Law = dataclasses.field(compare=False)
    needs_float64: bool = dataclasses.field(compare=False)

    def residual(self, z: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return torch.where(y.isnan(), numbers[:, 1], z)

    def loss(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return -self._evaluate(residual, y, numbers)[:, 0]

    def slope(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return elementwise_derivative(lambda z: self.loss(z, y, numbers), residual)

    def weight(self, residual: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        return self.second_derivative(residual, y, numbers).abs()

    def magnitudes(self, residual: Tensor, y: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
        density, cancelled = self._evaluate(residual, y, numbers).unbind(1)
        if self.discrete:  # the log-mass of a count is a small difference of terms like log(y!)
            count = y.nan_to_num(0.0).abs()
            cancelled = torch.maximum(cancelled, count * count.log1p())
        if self._widens(residual):
            cancelled = cancelled * _EPS_RATIO
        return residual.abs(), density.abs() + cancelled

    def log_normaliser(self, y: Tensor, numbers: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def sample(self, z: Tensor, numbers: Tensor, generator: torch.Generator | None) -> Tensor:
        """All rows at once if `fn` gives them the laws that it gives single rows."""
        valid = numbers[:, 0].expand_as(z)
        with contextlib.suppress(RuntimeError, ValueError, IndexError, TypeError):
            with ModuleState(self.law).rehearsal(), Adapter(z.dtype, {}):
                density = log_prob(self.law, z, valid)
            if torch.allclose(density, self.log_density(z, valid)[:, 0], equal_nan=True):
                return _draw_like(self.law, z, generator)
        return torch.stack([_draw_like(self.law, row, generator) for row in z])

    @property
    def functions(self) -> tuple[CapturedFunction, ...]:
        return (self.log_density,)

    def replacing(self, tensors: Iterator[Tensor]) -> Penalty:
        return dataclasses.replace(self, log_density=self.log_density.replacing(tensors))

    def without_functions(self) -> Penalty:
        gone: Any = None
        return dataclasses.replace(self, computation=None, log_density=gone, law=gone)

    def _widens(self, rows: Tensor) -> bool:
        return self.needs_float64 and rows.dtype == torch.float32

    def _evaluate(self, z: Tensor, y: Tensor, numbers: Tensor) -> Tensor:
        """(N, 2, m): see `LogDensity`; zero where y is missing."""
        missing = y.isnan()
        y = torch.where(missing, numbers[:, 0], y)
        if self._widens(z):
            values = self.log_density(z.double(), y.double()).to(z.dtype)
        else:
            values = self.log_density(z, y)
        return torch.where(missing.unsqueeze(1), 0, values)


class Likelihood(ObservationNoise):
    """Any `observation_noise`, such as `Likelihood(lambda z: Poisson(z.exp()))`.

    `fn` is a module or function that takes the output `(m,)` of `observation` and returns a
    distribution of batch shape `(m,)` whose component i depends on z[i] alone. A law of
    your own needs only `log_prob`, and `sample` if the model is to be simulated.
    """

    def __init__(self, fn: Callable[[Tensor], Distribution]) -> None:
        super().__init__()
        required_arguments("fn", fn, 1)
        self.fn = fn

    def bind(self, z: Tensor, y: Tensor | None, space: Manifold) -> tuple[Penalty, Tensor]:
        if space.angles:
            raise ValueError(
                f"observation_angles: expected none with a Likelihood, which has no residual to "
                f"wrap, got {space.angles}. Use a circular distribution such as VonMises."
            )
        z = z.nan_to_num(1.0, 1.0, 1.0)
        survey = Survey(z)
        with _running_law(self.fn, z, survey), ExactLogs():
            law = self.fn(z)
        checks.check_kind(law, z)
        with torch.no_grad():
            with Adapter(z.dtype, {}), survey:
                support = checks.support_of(law)
                valid = checks.inside_support(law, z)
                if y is not None:
                    checks.check_support(law, y.detach(), survey)
            extremes = valid[None] if y is None else _extremes(y.detach(), valid)
        survey = self._survey(z, extremes)
        density = LogDensity(self.fn, survey.has_kinks)
        log_density = CapturedFunction("observation_noise", density, z, valid)
        filler = checks.harmless_point(log_density, z, valid, extremes[0])
        if len(z) > 1:
            checks.check_elementwise(log_density, filler[1], filler[0])
        discrete = bool(getattr(support, "is_discrete", False))
        wide = y is not None and _needs_float64(law, y.detach(), survey)
        penalty = LikelihoodPenalty(
            space, log_density.computation, discrete, log_density, self.fn, wide
        )
        return penalty, filler[None, None]

    def _survey(self, z: Tensor, extremes: Tensor) -> Survey:
        """Watch the log density at z (m,) and each row of `extremes`, or one where that will do."""
        survey = Survey(z)
        for y in extremes if z.dtype == torch.float32 else extremes[:1]:
            with _running_law(self.fn, z, survey):
                density = log_prob(self.fn, z, y)
            checks.check_shape(density, z)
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


def _needs_float64(law: Distribution, y: Tensor, survey: Survey) -> bool:
    """Whether the log density may be a small difference of terms too large for float32.

    The survey saw one z, and the solution is not known yet. On the way there a log-gamma of z can
    grow to any size, and so can anything in a user's own formula, unless counts set its scale.
    """
    if y.dtype != torch.float32 or y.device.type == "mps":  # which has no float64
        return False
    if survey.has_moving_log_gamma or survey.largest(y) > _LARGE_FOR_FLOAT32:
        return True
    return not is_from_torch(law) and bool((y.frac().abs() > 0).any())


def _draw_like(fn: Law, z: Tensor, generator: torch.Generator | None) -> Tensor:
    """One draw from `fn(z)`, in the shape and dtype of z."""
    with ModuleState(fn).rehearsal(), Adapter(z.dtype, {}):
        law = fn(z)
        with contextlib.suppress(NotImplementedError, AttributeError):  # a user's own law
            law = law.expand(z.shape)
    expected = "observation_noise: expected a distribution that `simulate` can draw from"
    try:
        sample = draw(law, generator)
    except NotImplementedError as error:
        raise TypeError(
            f"{expected}, got {type(law).__name__}, which has no `sample`. Define that method."
        ) from error
    if sample.numel() != z.numel():
        raise ValueError(
            f"{expected}, got {type(law).__name__}, whose sample has shape {tuple(sample.shape)} "
            f"for z of shape {tuple(z.shape)}"
        )
    return sample.reshape(z.shape).to(z.dtype)
