"""The terms that keep the states within their bounds, and make them meet their constraints.

Each is a smooth enough cost of one row's state, which `_minimize/limits.py` tightens during a solve
until its minimum is the constrained one. With numbers that are all zero it adds nothing.

The last of a term's three numbers is zero in a solve. For the posterior it is the `settled`
multiplier, and the curvature across the limit is then its square: against such a slope the density
falls off exponentially, with that precision. `newton` also gives what that is found from:

    pull        (N, n)     the multipliers that the state implies
    pull_slope  (N, n, d)  their derivatives
"""

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterator
from typing import Self

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .._solvers.linalg import times
from . import derivatives
from .manifold import Manifold
from .rows import Rows
from .term import Share, Term

SLACK = 1e-300  # the settled multiplier of a limit that is not active
_AMPLE = 1e100  # stands in for an infinite margin


@dataclasses.dataclass(frozen=True)
class Bounds(Term):
    """loss = -weight log(margin), for the margin to each finite bound.

    `bound_values` (1, b) are the lower bounds, and then minus the upper ones. `barrier` (N, 3, b)
    holds the weight, an estimate of the multiplier, and the settled one. The curvature is that estimate
    over the margin, which makes the step that of a primal-dual interior-point method.
    """

    role = part = "bounds"
    space: Manifold

    def rows(self, live: Tensor, y: Tensor) -> Rows:
        return Rows(live)

    def predict(self, x: Tensor, bound_values: Tensor) -> Share:
        """The margins (N, b)."""
        return {"prediction": self.along(x) - bound_values}

    def along(self, change: Tensor) -> Tensor:
        """What a change (..., d) adds to the margins (..., b)."""
        return change @ self.normals(change).T

    def normals(self, like: Tensor) -> Tensor:
        """(b, d)."""
        return torch.tensor(_normals(self.space), dtype=like.dtype, device=like.device)

    def cost(self, x: Tensor, bound_values: Tensor, barrier: Tensor) -> Share:
        return {"loss": -(barrier[:, 0] * self._margin(x, bound_values, barrier).log()).sum(-1)}

    def gauss_newton(self, x: Tensor, bound_values: Tensor, barrier: Tensor) -> Share:
        (weight, estimate, settled), normals = barrier.unbind(1), self.normals(x)
        margin, size = self._margin(x, bound_values, barrier), self.along(x).abs()
        pull = _or_settled(weight / margin, settled)
        stiffness = torch.where(settled > 0, pull.square(), estimate / margin)
        return {
            "gradient": -pull @ normals,
            "curvature": torch.diag_embed(stiffness @ normals.abs()),
            "rounding": _rounding(stiffness, pull, size),
            "pull": pull,
            "pull_slope": -stiffness.unsqueeze(-1) * normals,
        }

    for_filter = newton = gauss_newton

    def missed(self, x: Tensor) -> Share:
        return {"gradient": torch.zeros_like(x)}

    def lagrangian(self, x: Tensor, bound_values: Tensor, barrier: Tensor) -> Share:
        pull = barrier[:, 0] / self._margin(x, bound_values, barrier)
        return self.cost(x, bound_values, barrier) | {"gradient": -pull @ self.normals(x)}

    @property
    def computation(self) -> Hashable:
        return self.space

    def _margin(self, x: Tensor, bound_values: Tensor, barrier: Tensor) -> Tensor:
        return torch.where(barrier[:, 0] > 0, self.along(x) - bound_values, 1)


@functools.lru_cache(maxsize=64)
def _normals(space: Manifold) -> list[list[float]]:
    return [
        [sign * (i == j) for j in range(space.size)]
        for sign, bounds in zip((1.0, -1.0), space.bounds, strict=True)
        for i, bound in enumerate(bounds)
        if math.isfinite(bound)
    ]


@dataclasses.dataclass(frozen=True)
class Constraints(Term):
    """The augmented Lagrangian of the margins g(x, u) >= 0, which is defined where they fail too.

    `multipliers` (N, 3, c) holds an estimate of the multiplier, a stiffness, and the settled one.
    The pull on a margin is max(0, estimate - stiffness * margin).
    """

    role = part = "constraints"
    space: Manifold
    function: CapturedFunction

    def rows(self, live: Tensor, y: Tensor) -> Rows:
        return Rows(live)

    def predict(self, x: Tensor, inputs: Tensor) -> Share:
        """The margins (N, c), and their `jacobian` (N, c, d)."""
        margin, jacobian = derivatives.jacobian(*self._around(x, inputs))
        return {"prediction": margin, "jacobian": jacobian}

    def cost(self, x: Tensor, inputs: Tensor, multipliers: Tensor) -> Share:
        return {"loss": _augmented(self._margin(self.space.unpack(x), inputs), multipliers)}

    def gauss_newton(self, x: Tensor, inputs: Tensor, multipliers: Tensor) -> Share:
        margin, jacobian = derivatives.jacobian(*self._around(x, inputs))
        pull = _or_settled(pull_of(margin, multipliers), multipliers[:, 2])
        stiffness, jacobian = self._stiffness(pull, multipliers), _where_active(pull, jacobian)
        size = times(jacobian.abs(), self.space.magnitude(x).abs())
        return {
            "gradient": -times(jacobian.mT, pull),
            "curvature": jacobian.mT @ (stiffness.unsqueeze(-1) * jacobian),
            "rounding": _rounding(stiffness, pull, size),
            "pull": pull,
            "pull_slope": -stiffness.unsqueeze(-1) * jacobian,
        }

    for_filter = gauss_newton

    def newton(self, x: Tensor, inputs: Tensor, multipliers: Tensor) -> Share:
        share = self.gauss_newton(x, inputs, multipliers)
        bent = derivatives.weighted_hessian(*self._around(x, inputs), -share["pull"])[2]
        bent = torch.where((share["pull"] <= SLACK).all(-1)[:, None, None], 0, bent)
        return share | {"curvature": share["curvature"] + bent}

    def missed(
        self, x: Tensor, origin: Tensor, change: Tensor, inputs: Tensor, multipliers: Tensor
    ) -> Share:
        margin, jacobian = derivatives.jacobian(*self._around(origin, inputs))
        pull = pull_of(margin, multipliers)
        jacobian = _where_active(pull, jacobian)
        error = self._margin(self.space.unpack(x), inputs) - margin - times(jacobian, change)
        return {"gradient": times(jacobian.mT, multipliers[:, 1] * error)}

    def lagrangian(self, x: Tensor, inputs: Tensor, multipliers: Tensor) -> Share:
        margin, back = derivatives.vjp(lambda x: self._margin(self.space.unpack(x), inputs), x)
        pull = pull_of(margin, multipliers)
        gradient = torch.where((pull == 0).all(-1, keepdim=True), 0, back(-pull)[0])
        return {"loss": _augmented(margin, multipliers), "gradient": gradient}

    @property
    def functions(self) -> tuple[CapturedFunction, ...]:
        return (self.function,)

    @property
    def computation(self) -> Hashable:
        return self.space, self.function.computation

    def replacing(self, tensors: Iterator[Tensor]) -> Self:
        return dataclasses.replace(self, function=self.function.replacing(tensors))

    def _margin(self, x: Tensor, inputs: Tensor) -> Tensor:
        margin = self.function(x, inputs).reshape(len(x), self.function.output.numel())
        return margin.clamp_max(_AMPLE)

    def _around(self, x: Tensor, inputs: Tensor) -> tuple[derivatives.Rowwise, Tensor]:
        return self.space.around(lambda x: self._margin(x, inputs), x)

    def _stiffness(self, pull: Tensor, multipliers: Tensor) -> Tensor:
        return torch.where(multipliers[:, 2] > 0, pull.square(), multipliers[:, 1])


def pull_of(margin: Tensor, multipliers: Tensor) -> Tensor:
    """(..., c): the multipliers that these margins imply; NaN where they are."""
    pull = multipliers[..., 0, :] - multipliers[..., 1, :] * margin
    return torch.where(pull <= 0, 0, pull)


def _or_settled(pull: Tensor, settled: Tensor) -> Tensor:
    """The settled value where there is one, with the derivatives of the pull."""
    return torch.where(settled > 0, settled + (pull - pull.detach()), pull)


def _augmented(margin: Tensor, multipliers: Tensor) -> Tensor:
    estimate, stiffness, _ = multipliers.unbind(1)
    slack = -estimate.square() / (2 * torch.where(stiffness > 0, stiffness, 1))
    is_slack = estimate <= stiffness * margin
    margin = torch.where(is_slack, 0, margin)
    return torch.where(is_slack, slack, margin * (stiffness * margin / 2 - estimate)).sum(-1)


def _where_active(pull: Tensor, jacobian: Tensor) -> Tensor:
    """A constraint that is met need not have a derivative, as a speed limit has none at rest."""
    return torch.where(pull.unsqueeze(-1) <= SLACK, 0, jacobian)


def _rounding(stiffness: Tensor, pull: Tensor, size: Tensor) -> Tensor:
    parts = (stiffness * size.square()).sum(-1) / 2, (pull * size).sum(-1)
    return torch.stack(parts, -1).detach()
