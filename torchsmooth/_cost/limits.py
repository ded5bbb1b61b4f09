"""The term that keeps the states within their bounds, and makes them meet their constraints.

Both give margins that must be at least 0, and each margin gets a logarithmic barrier. That of a
constraint is elastic, after Gould, Orban and Toint: it may be broken at a price for each unit, so
a solve can start anywhere. `_minimize/stages.py` lowers the weights and raises the prices until the
minimum is the constrained one. The curvature is that of a primal-dual interior-point method.
"""

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .._solvers.linalg import times
from . import derivatives
from .barrier_weights import LAST_WEIGHT, weights_for
from .manifold import Manifold
from .rows import Rows
from .term import Share, Term

AMPLE = 1e100  # stands in for an infinite margin
SLACK = 1e-300  # the least settled multiplier
_KEPT = 1e-3  # the least share of a multiplier, or of the price's lead over it, that a step leaves
_LEAST_PRICE = 1e-4  # times the margin's size


class Numbers(NamedTuple):
    """The problem's `limit_numbers`, (..., n) each: the bounds' and then the constraints'."""

    weight: Tensor  # of the barrier, as a cost; 0 turns it off
    estimate: Tensor  # of the multiplier
    price: Tensor  # for each unit by which a constraint is broken; 0 for a bound
    # Zero in a solve. For the posterior it is the multiplier, and the curvature is then its square:
    # against such a slope the density falls off exponentially, with that precision.
    settled: Tensor

    @classmethod
    def of(cls, stacked: Tensor) -> Self:
        return cls(*stacked.unbind(-2))

    def stacked(self) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*self), -2)


class _Barrier(NamedTuple):
    """Its value at the margins, (N, n) each."""

    loss: Tensor
    pull: Tensor  # minus the slope: the multiplier that the margin implies
    stiffness: Tensor


@dataclasses.dataclass(frozen=True)
class Limits(Term):
    """`bound_values` (1, b) are the finite lower bounds, and then minus the upper ones.

    Beside the usual questions it answers `margins`, `follow`, `gauge` and `restage`.
    """

    role, part = "limits", "constraints"
    space: Manifold
    function: CapturedFunction | None  # the constraints

    def rows(self, live: Tensor, y: Tensor) -> Rows:
        return Rows(live)

    def predict(self, x: Tensor, inputs: Tensor, bound_values: Tensor) -> Share:
        return {"prediction": self._margins(x, inputs, bound_values)}

    def margins(self, x: Tensor, inputs: Tensor, bound_values: Tensor) -> Share:
        """The margins (N, n) as `prediction`, and their `jacobian` (N, n, d)."""
        margin, jacobian = self._linearised(x, inputs, bound_values)
        return {"prediction": margin, "jacobian": jacobian}

    def cost(self, x: Tensor, inputs: Tensor, bound_values: Tensor, limit_numbers: Tensor) -> Share:
        margin = self._margins(x, inputs, bound_values)
        if not x.requires_grad:
            return {"loss": self._barrier(margin, limit_numbers).loss.sum(-1)}
        # For higher derivatives of the solution. A barrier's third would swamp those of the
        # constrained minimum wherever a limit is barely active, so its parabola stands in.
        loss, pull, stiffness = self._barrier(margin.detach(), limit_numbers)
        change = margin - margin.detach()
        return {"loss": (loss + change * (stiffness * change / 2 - pull)).sum(-1)}

    def gauss_newton(
        self, x: Tensor, inputs: Tensor, bound_values: Tensor, limit_numbers: Tensor
    ) -> Share:
        """With the `pull` (N, n) and its derivatives, `pull_slope` (N, n, d)."""
        margin, jacobian = self._linearised(x, inputs, bound_values)
        loss, pull, stiffness = self._barrier(margin, limit_numbers)
        slope, size = -stiffness.unsqueeze(-1) * jacobian, self._size(x, jacobian)
        first = pull * size + loss.abs() + Numbers.of(limit_numbers).weight
        rounding = (stiffness * size.square()).sum(-1) / 2, first.sum(-1)
        return {
            "gradient": -times(jacobian.mT, pull),
            "curvature": -jacobian.mT @ slope,
            "rounding": torch.stack(rounding, -1).detach(),
            "pull": pull,
            "pull_slope": slope,
        }

    for_filter = gauss_newton

    def newton(
        self, x: Tensor, inputs: Tensor, bound_values: Tensor, limit_numbers: Tensor
    ) -> Share:
        share, numbers = (
            self.gauss_newton(x, inputs, bound_values, limit_numbers),
            Numbers.of(limit_numbers),
        )
        if self.function is None:
            return share
        weights = torch.where(numbers.settled > 0, share["pull"], numbers.estimate)
        function, at = self.space.around(lambda x: self._constraints(x, inputs), x)
        bent = derivatives.weighted_hessian(function, at, -weights[:, self.bounded :])[2]
        return share | {"curvature": share["curvature"] + _finite(bent)}

    def missed(
        self,
        x: Tensor,
        origin: Tensor,
        change: Tensor,
        inputs: Tensor,
        bound_values: Tensor,
        limit_numbers: Tensor,
    ) -> Share:
        margin, jacobian = self._linearised(origin, inputs, bound_values)
        error = self._margins(x, inputs, bound_values) - margin - times(jacobian, change)
        error = torch.cat([0 * margin[:, : self.bounded], error[:, self.bounded :]], -1)
        stiffness = self._barrier(margin, limit_numbers).stiffness
        return {"gradient": times(jacobian.mT, stiffness * error)}

    def lagrangian(
        self, x: Tensor, inputs: Tensor, bound_values: Tensor, limit_numbers: Tensor
    ) -> Share:
        margin, back = derivatives.vjp(lambda x: self._margins(x, inputs, bound_values), x)
        loss, pull, _ = self._barrier(margin, limit_numbers)
        return {"loss": loss.sum(-1), "gradient": _finite(back(-pull)[0])}

    def follow(
        self, x: Tensor, change: Tensor, inputs: Tensor, bound_values: Tensor, limit_numbers: Tensor
    ) -> Share:
        """The `numbers` after a step from x. The multipliers go all the way, even if x does not."""
        share, old = (
            self.gauss_newton(x, inputs, bound_values, limit_numbers),
            Numbers.of(limit_numbers),
        )
        target = (share["pull"] + times(share["pull_slope"], change)).maximum(_KEPT * old.estimate)
        most = old.price - _KEPT * (old.price - old.estimate)
        target = torch.where(old.price > 0, target.minimum(most), target)
        estimate = torch.where(target < math.inf, target, old.estimate)
        return {"numbers": old._replace(estimate=estimate).stacked()}

    def gauge(
        self,
        x: Tensor,
        inputs: Tensor,
        bound_values: Tensor,
        limit_numbers: Tensor,
        spread: Tensor,
        least_spread: Tensor,
    ) -> Share:
        """`gauges` (N, 3): the largest relative error of an estimate, pull / price, and weight.

        An estimate counts as all error while a vague state's weight could still fall to a tenth.
        """
        numbers = Numbers.of(limit_numbers)
        margin, jacobian = self._linearised(x, inputs, bound_values)
        pull = self._barrier(margin, limit_numbers).pull
        error = torch.where(pull > 0, (numbers.estimate / pull - 1).abs(), 0)
        last, least = weights_for(
            margin, jacobian, numbers.estimate, self._size(x, jacobian), spread, least_spread
        )
        can_fall = (last < LAST_WEIGHT) & (numbers.weight > 10 * last.maximum(least))
        error = torch.where(can_fall, 1, error)
        strain = torch.where(numbers.price > 0, pull / numbers.price, 0)
        return {"gauges": torch.stack([x.amax(-1) for x in (error, strain, numbers.weight)], -1)}

    def restage(
        self,
        x: Tensor,
        inputs: Tensor,
        bound_values: Tensor,
        limit_numbers: Tensor,
        spread: Tensor,
        least_spread: Tensor,
        stage: Tensor,
    ) -> Share:
        """The `numbers` for a `stage` (N, 2): the weight to aim for, and a factor for the prices.

        A weight of 0 ends the solve, and makes the curvature the barrier's own, as gradients need.
        """
        (margin, jacobian), old = (
            self._linearised(x, inputs, bound_values),
            Numbers.of(limit_numbers),
        )
        aim, growth = stage[:, :1], stage[:, 1:]
        last, least = weights_for(
            margin, jacobian, old.estimate, self._size(x, jacobian), spread, least_spread
        )
        wanted = torch.where(aim > LAST_WEIGHT, aim, last).maximum(least)
        weight = torch.where(aim > 0, old.weight.minimum(wanted), old.weight)
        estimate = torch.where(aim > 0, old.estimate, self._barrier(margin, limit_numbers).pull)
        # The first price goes by the start, where a margin may have been of quite another size.
        size = (margin.square() + times(jacobian.square(), spread)).sqrt()
        least_price = torch.where((aim > 0) & (old.price > 0) & (size > 0), _LEAST_PRICE / size, 0)
        price = (old.price * growth).maximum(least_price)
        return {"numbers": Numbers(weight, estimate, price, old.settled).stacked()}

    @property
    def bounded(self) -> int:
        """b: how many of the margins are those of bounds."""
        return len(_normals(self.space))

    @property
    def functions(self) -> tuple[CapturedFunction, ...]:
        return () if self.function is None else (self.function,)

    @property
    def computation(self) -> Hashable:
        return self.space, self.function and self.function.computation

    def replacing(self, tensors: Iterator[Tensor]) -> Self:
        return type(self)(self.space, self.function and self.function.replacing(tensors))

    def _constraints(self, x: Tensor, inputs: Tensor) -> Tensor:
        """Of unpacked states."""
        assert self.function is not None
        margin = self.function(x, inputs).reshape(len(x), self.function.output.numel())
        return margin.clamp_max(AMPLE)

    def _normals(self, like: Tensor) -> Tensor:
        """(b, d)."""
        normals = torch.tensor(_normals(self.space), dtype=like.dtype, device=like.device)
        return normals.reshape(self.bounded, self.space.size)

    def _margins(self, x: Tensor, inputs: Tensor, bound_values: Tensor) -> Tensor:
        parts = [x @ self._normals(x).T - bound_values] if self.bounded else []
        parts += [self._constraints(self.space.unpack(x), inputs)] if self.function else []
        return torch.cat(parts, -1)

    def _linearised(self, x: Tensor, inputs: Tensor, bound_values: Tensor) -> tuple[Tensor, Tensor]:
        margins, jacobians = [], []
        if self.bounded:
            margins.append(x @ self._normals(x).T - bound_values)
            jacobians.append(self._normals(x).expand(len(x), -1, -1))
        if self.function is not None:
            function, at = self.space.around(lambda x: self._constraints(x, inputs), x)
            margin, jacobian = derivatives.jacobian(function, at)
            margins.append(margin)
            jacobians.append(torch.where(margin.unsqueeze(-1) > 0, _finite(jacobian), jacobian))
        return torch.cat(margins, 1), torch.cat(jacobians, 1)

    def _size(self, x: Tensor, jacobian: Tensor) -> Tensor:
        """That of the numbers which cancel in each margin."""
        return times(jacobian.abs(), self.space.magnitude(x).abs())

    def _barrier(self, margin: Tensor, stacked: Tensor) -> _Barrier:
        numbers, parts = Numbers.of(stacked), []
        for own, kind in (slice(self.bounded), _rigid), (slice(self.bounded, None), _elastic):
            if margin[:, own].shape[1]:
                parts.append(kind(margin[:, own], Numbers(*(x[:, own] for x in numbers))))
        loss, pull, stiffness = (torch.cat(x, -1) for x in zip(*parts, strict=True))
        is_settled = numbers.settled > 0
        pull = torch.where(is_settled, numbers.settled + (pull - pull.detach()), pull)
        return _Barrier(loss, pull, torch.where(is_settled, pull.square(), stiffness))


def _rigid(margin: Tensor, numbers: Numbers) -> _Barrier:
    margin = torch.where(numbers.weight > 0, margin, 1)
    return _Barrier(
        -numbers.weight * margin.log(), numbers.weight / margin, numbers.estimate / margin
    )


def _elastic(margin: Tensor, numbers: Numbers) -> _Barrier:
    """The least of price t - weight (log(margin + t) + log t), over the stretch t > 0."""
    weight, estimate, price, _ = numbers
    is_on = weight > 0
    reach = margin * price / (2 * torch.where(is_on, weight, 1))
    sign = torch.where(reach < 0, -torch.ones_like(reach), 1)
    larger = sign * reach + (1 + reach.square()).sqrt()
    ratio = torch.where(reach < 0, 1 / larger, larger)  # of margin + t to t
    inverse = torch.where(reach < 0, larger, 1 / larger)
    loss = weight * (inverse - ratio.log1p() - inverse.log1p())
    softness = weight * ((1 + ratio) / estimate + (1 + inverse) / (price - estimate))
    return _Barrier(loss, price / (1 + ratio), torch.where(is_on, price / softness, 0))


def _finite(derivative: Tensor) -> Tensor:
    """A constraint that is met need not have one, as a limit on the speed has none at rest."""
    return torch.where(derivative.abs() < math.inf, derivative, 0)


@functools.lru_cache(maxsize=64)
def _normals(space: Manifold) -> list[list[float]]:
    return [
        [sign * (i == j) for j in range(space.size)]
        for sign, bounds in zip((1.0, -1.0), space.bounds, strict=False)
        for i, bound in enumerate(bounds)
        if math.isfinite(bound)
    ]
