"""What the schedules of bounds and of constraints have in common."""

import abc
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._engines.engine import Engine
from .._engines.exact import spread_of


class Stage(NamedTuple):
    """What a schedule says of the masked items, (B,); false or 0 for the others."""

    goes_on: Tensor
    infeasible: Tensor
    tolerance: Tensor  # that is enough for its next stage; 0 if that is the last


class Schedule(abc.ABC):
    """Sets the numbers (B, T, 3, n) of one term. A `mask` (B,) names the items that may change."""

    array: ClassVar[str]  # their name in the `Problem`
    violation: Tensor  # (B,): the most by which the last stage missed a limit

    @abc.abstractmethod
    def numbers(self) -> Tensor:
        """A new tensor."""

    @abc.abstractmethod
    def first(self, engine: Engine, x: Tensor, mask: Tensor) -> Stage:
        """Begin at the states x (B, T, d)."""

    @abc.abstractmethod
    def next(self, engine: Engine, x: Tensor, mask: Tensor) -> Stage:
        """Go on from the minimum x of a stage, unless that is the answer."""

    def follow(self, engine: Engine, x: Tensor, change: Tensor, mask: Tensor) -> bool:
        """Take note of a step from x, and say whether the numbers have changed."""
        return False

    def blocked(self, engine: Engine, x: Tensor) -> Tensor:
        """See `Limits.blocked`."""
        return torch.zeros_like(x[:, 0, 0], dtype=torch.bool)


def process_spread(engine: Engine, x: Tensor) -> Tensor:
    """(B, 1, d): about the variance that a few rows of process noise give each component."""
    spreads = []
    for items, part in engine.parts():
        jacobian = part.inspect.ask("gauss_newton", part.problem.terms.links, x=x[items])[
            "jacobian"
        ]
        spreads.append(spread_of(part.problem, jacobian))
    return torch.cat(spreads).nan_to_num(0.0, 0.0)
