"""Where an iteration stands, and a move from there."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

Items = Tensor | slice  # positions in a batch, or a mask of them


class Point(NamedTuple):
    """All unknowns of a batch. States move on their manifold, and the rest in straight lines."""

    x: Tensor  # (B, T, d); zero in padded rows
    costate: Tensor  # (B, T, d): the multipliers of the residuals; they weigh f's curvature
    duals: tuple[Tensor, ...] = ()  # (B, T, n) each: multipliers and slacks of any `Conditions`

    def tensors(self) -> tuple[Tensor, ...]:
        return self.x, self.costate, *self.duals

    def select(self, items: Items) -> Point:
        x, costate, *duals = (part[items] for part in self.tensors())
        return Point(x, costate, tuple(duals))


class Step:
    """A proposed move of some items of a `Point`, and what their quadratic model says of it.

    Whoever makes a step has engines fill in its items. The others hold anything, except in the
    summary, which starts as zeros or as a copy of the one given.

    Attributes:
        change: (B, T, d), of the states.
        costate, duals: as they will be after the whole step.
        decrease: (B,), of the cost, as predicted. NaN unless the curvature is positive definite.
        floor: (B,), the decrease that rounding the states alone would predict.
        rounding: (B,), the change of cost that rounding can hide.
        violation: (B,), of the constraints, relative to the size of the states.
        summary: (B, 1, 4), the memory of the last four.
    """

    def __init__(self, point: Point, summary: Tensor | None = None) -> None:
        self._point = point
        self.change, self.costate = torch.empty_like(point.costate), torch.empty_like(point.costate)
        self.duals = tuple(map(torch.empty_like, point.duals))
        self.summary = (
            point.x.new_zeros(point.x.shape[0], 1, 4) if summary is None else summary.clone()
        )

    decrease = functools.cached_property(lambda self: self.summary[:, 0, 0])
    floor = functools.cached_property(lambda self: self.summary[:, 0, 1])
    rounding = functools.cached_property(lambda self: self.summary[:, 0, 2])
    violation = functools.cached_property(lambda self: self.summary[:, 0, 3])

    def blank(self) -> Step:
        """A new step with this one's summary."""
        return Step(self._point, self.summary)

    def copy_from(self, other: Step, mask: Tensor) -> None:
        """Take over the masked items of `other`."""
        items = mask.nonzero()[:, 0]
        for own, new in zip(self.tensors(), other.tensors(), strict=True):
            own.index_copy_(0, items, new.index_select(0, items))

    def tensors(self) -> tuple[Tensor, ...]:
        return self.change, self.costate, *self.duals, self.summary


class Measurement(NamedTuple):
    """The cost (B,) at a point, and how its constraints fare; zero for items not asked for."""

    cost: Tensor  # of everything but the constraints
    priced: Tensor  # the sum of multiplier times violation
    unsigned: Tensor  # the sum of their absolute values
