"""The distribution of y = z + noise at flat rows, for a Gaussian z. Each noise is plain data."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Protocol

import torch
from torch import Tensor

from ..._cost.gaussian import Gaussian
from ..._cost.problem import Problem
from ..._inputs.covariances import spread
from ..._model.noises.heavy_tailed import StudentPenalty, huber_masses
from ..._model.noises.laws.moments import student_variance
from ..._solvers.linalg import diagonal, identity, symmetric
from ..._solvers.widened import to_float64
from . import nodes, quantiles
from .outputs import Masked, Spread, deviation, finite_or_nan, in_pieces, usable_inputs

_PRECISIONS = 160  # nodes in Student's mixture of normals


class Noise(Protocol):
    """What becomes of outputs z (N, k) with the covariance `spread()`, which may be costly.

    Every result is NaN where it is unknown, and has finite gradients.
    """

    def mean(self, z: Masked, spread: Callable[[], Spread]) -> Tensor:
        """(N, m)."""

    def variance(self, z: Masked, spread: Callable[[], Spread]) -> Tensor:
        """(N, m)."""

    def cov(self, z: Masked, spread: Callable[[], Spread]) -> Tensor:
        """(N, m, m)."""

    def interval(self, z: Masked, spread: Callable[[], Spread], tail: float) -> Tensor:
        """(N, m, 2): the quantiles `tail` and 1 - `tail`."""


@dataclasses.dataclass(frozen=True)
class Normal:
    """`size` holds variances (N or 1, m or 1), or matrices (N or 1, m, m); it may be singular."""

    size: Masked

    def mean(self, z: Masked, spread: Callable[[], Spread]) -> Tensor:
        return z.shown()

    def variance(self, z: Masked, spread: Callable[[], Spread]) -> Tensor:
        own, unknown = self._variances()
        return Masked(spread().variance() + own, z.unknown | unknown).shown()

    def cov(self, z: Masked, spread: Callable[[], Spread]) -> Tensor:
        if self.size.values.ndim == 3:
            own = self.size.shown()
        else:
            own = torch.diag_embed(self._variances().shown().expand(-1, z.values.shape[1]))
        unknown = z.unknown.unsqueeze(-1) | z.unknown.unsqueeze(-2) | own.isnan()
        return Masked(spread().cov() + own, unknown).shown()

    def interval(self, z: Masked, spread: Callable[[], Spread], tail: float) -> Tensor:
        half = self._half_width(spread().variance(), tail)
        unknown = z.unknown | _by_component(self.size.unknown)
        ends = torch.stack([z.values - half, z.values + half], -1)
        return Masked(ends, unknown.unsqueeze(-1)).shown()

    def _variances(self) -> Masked:
        return Masked(*map(_by_component, self.size))

    def _half_width(self, variance: Tensor, tail: float) -> Tensor:
        return -NormalDist().inv_cdf(tail) * deviation(variance + self._variances().values)


@dataclasses.dataclass(frozen=True)
class _HeavyTailed(Normal):
    """`size` holds the scales (N or 1, m), and `shape` (1, m) the dof or the threshold."""

    shape: Tensor

    def _half_width(self, variance: Tensor, tail: float) -> Tensor:
        def of(ratio: Tensor, shape: Tensor) -> Tensor:
            cdf = self._cdf(ratio, shape, tail)
            return -quantiles.continuous(cdf, torch.full_like(ratio, tail))

        scale = self.size.values
        rows = to_float64(variance) / to_float64(scale).square(), to_float64(self.shape)
        return scale * in_pieces(of, _PRECISIONS * variance.shape[1], *rows).to(scale.dtype).to(
            scale
        )

    def _cdf(self, variance: Tensor, shape: Tensor, tail: float) -> quantiles.Cdf:
        """That of the noise with unit scale plus a normal with this `variance`, both centred."""
        raise NotImplementedError


class Student(_HeavyTailed):
    def mean(self, z: Masked, spread: Callable[[], Spread]) -> Tensor:
        return Masked(z.values, z.unknown | (self.shape <= 1)).shown()

    def _variances(self) -> Masked:
        return Masked(student_variance(self.shape, self.size.values), self.size.unknown)

    def _cdf(self, variance: Tensor, shape: Tensor, tail: float) -> quantiles.Cdf:
        """Student's law is a normal whose precision has a gamma law: sum over its logarithm."""
        half, depth = shape.unsqueeze(-1) / 2, 20 - math.log(tail)
        reach = depth / half.detach()  # at the ends the log density has fallen by `depth`
        first, last = -(reach + (2 * reach).sqrt()), (reach + (2 * reach).sqrt()).log1p()
        # For a small dof the law has a long, smooth left tail, where the nodes may lie far apart.
        grid = torch.linspace(0, 1, _PRECISIONS, dtype=shape.dtype, device=shape.device)
        grid = torch.lerp((first / 8).asinh(), (last / 8).asinh(), grid)
        logs = 8 * grid.sinh()
        weights = (half * (logs - logs.expm1()) + grid.cosh().log()).softmax(-1)
        inverse = (variance.unsqueeze(-1) + (-logs).clamp_max(600).exp()).rsqrt()
        return lambda y: (weights * torch.special.ndtr(y.unsqueeze(-1) * inverse)).sum(-1)


class Huber(_HeavyTailed):
    def _variances(self) -> Masked:
        k = self.shape
        centre, tails = huber_masses(k)
        unit = (centre + tails * (2 + 2 / k.square())) / (centre + tails)
        return Masked(unit * self.size.values.square(), self.size.unknown)

    def _cdf(self, variance: Tensor, shape: Tensor, tail: float) -> quantiles.Cdf:
        points, weights = nodes.for_quantiles(1, tail, variance)
        offsets, k = deviation(variance).unsqueeze(-1) * points[:, 0], shape.unsqueeze(-1)
        centre, tails = huber_masses(k)

        def cdf(y: Tensor) -> Tensor:
            r = y.unsqueeze(-1) - offsets
            size = torch.where(r < 0, -r, r)
            far = (k * (k / 2 - torch.maximum(size, k))).exp() / k
            near = math.sqrt(2 * math.pi) * (
                torch.special.ndtr(-torch.minimum(size, k)) - torch.special.ndtr(-k)
            )
            beyond = (far + near) / (centre + tails)
            return (weights * torch.where(r < 0, beyond, 1 - beyond)).sum(-1)

        return cdf


def _by_component(values: Tensor) -> Tensor:
    return diagonal(values) if values.ndim == 3 else values


def no_noise(like: Tensor) -> Normal:
    return Normal(_known(like.new_zeros(1, 1)))


def additive_noise(problem: Problem, inputs: Tensor) -> Normal:
    """The true noise at rows with these `inputs` (N, p), whether they were observed or not."""
    is_gaussian = isinstance(problem.penalty, Gaussian)
    if problem.noise_function is not None:
        size = _evaluate(problem, inputs, may_be_zero=is_gaussian)
    else:
        size = _known(
            (problem.observation_cov() if is_gaussian else 1 / problem.noise_numbers[:, :, 0])[0]
        )
    if is_gaussian:
        return Normal(size)
    kind = Student if isinstance(problem.penalty, StudentPenalty) else Huber
    return kind(size, problem.noise_numbers[0, :1, 1])


def varying_noise(problem: Problem, x: Tensor, inputs: Tensor) -> Normal:
    """That of a `VaryingGaussian`, at the states x (N, d) themselves."""
    (function,), states = problem.penalty.functions, problem.space.unpack(x)
    row = function.example[1] if len(function.example) > 1 else inputs.new_zeros(inputs.shape[1])
    return Normal(_checked(problem, lambda u: function(states, u), inputs, row, may_be_zero=False))


def _known(values: Tensor) -> Masked:
    return Masked(values, torch.zeros_like(values, dtype=torch.bool))


def _evaluate(problem: Problem, inputs: Tensor, may_be_zero: bool) -> Masked:
    function = problem.noise_function
    assert function is not None
    return _checked(problem, function, inputs, function.example[0], may_be_zero)


def _checked(
    problem: Problem,
    function: Callable[[Tensor], Tensor],
    inputs: Tensor,
    example: Tensor,
    may_be_zero: bool,
) -> Masked:
    """The solve has checked the observed rows only. A value that is no noise counts as unknown."""

    def at(inputs: Tensor) -> Tensor:
        values = spread("observation_noise", function(inputs)[None], problem.y.shape[2])[0]
        return symmetric(values) if values.ndim == 3 else values

    def checked(inputs: Tensor) -> Tensor:
        values = finite_or_nan(at(inputs))
        faults = values < 0 if may_be_zero else values <= 0
        return values.masked_fill(
            faults & identity(values).bool() if values.ndim == 3 else faults, torch.nan
        )

    inputs, unknown = usable_inputs(checked, inputs, example)
    return Masked(torch.where(unknown, 1, at(inputs)), unknown)
