"""The space that states, or measurements, live in.

Nothing else in the package adds a change to a state or subtracts two states.
"""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import rotations

_KEPT = 1e-3  # the least share of its distance from a bound that a move leaves


@dataclasses.dataclass(frozen=True)
class Manifold:
    """Points (..., `size`), and changes of them of the same shape.

    Steps, residuals and covariances are all in terms of changes. `minus(plus(x, change), x)` is
    `change` for any small one. Both are plain torch, so that kernels can trace them.

    Users and their functions see points unpacked, (..., `full_size`), with a quaternion's four
    numbers for the three of each rotation. All indices here are those of the packed form.

    Attributes:
        angles: the components that are the same after a whole turn. A point keeps its count of
            turns, so that a trajectory has no jumps, but a difference never holds one.
        rotations: the first component of each.
        bounds: the lower and the upper one of every component, or nothing.
    """

    size: int
    angles: tuple[int, ...] = ()
    rotations: tuple[int, ...] = ()
    bounds: tuple[tuple[float, ...], ...] = ()

    @property
    def full_size(self) -> int:
        return self.size + len(self.rotations)

    @property
    def is_flat(self) -> bool:
        """Whether `plus` and `minus` are linear."""
        return not (self.angles or self.rotations or self.bounds)

    @property
    def is_turning(self) -> list[bool]:
        """For each component, whether it is part of a rotation."""
        return [any(0 <= i - first < 3 for first in self.rotations) for i in range(self.size)]

    def without_bounds(self) -> "Manifold":
        return dataclasses.replace(self, bounds=())

    def as_vectors(self, point: Tensor) -> Tensor:
        """With a rotation vector for each rotation, for people to read."""
        turning = Manifold(self.size, (), self.rotations)
        return turning.minus(point, torch.zeros_like(point)) if self.rotations else point

    def from_vectors(self, vectors: Tensor) -> Tensor:
        turning = Manifold(self.size, (), self.rotations)
        return turning.plus(torch.zeros_like(vectors), vectors) if self.rotations else vectors

    def on_the_turn_of(self, point: Tensor, other: Tensor) -> Tensor:
        """The point with its angles within half a turn of the other's."""
        return (
            other + Manifold(self.size, self.angles).minus(point, other) if self.angles else point
        )

    def plus(self, point: Tensor, change: Tensor) -> Tensor:
        """The point that `change` leads to from `point`. A component stops short of its bound."""
        if self.rotations:
            moved = self._by_block(torch.add, _turned, (point, 3), (change, 3))
        else:
            moved = point + change
        if not self.bounds:
            return moved
        lower, upper = (_constant(x, point) * (1 - _KEPT) + _KEPT * point for x in self.bounds)
        return self.inside(moved.maximum(lower).minimum(upper))

    def inside(self, point: Tensor) -> Tensor:
        """The nearest point within the bounds."""
        if not self.bounds:
            return point
        lower, upper = (_constant(x, point) for x in self.bounds)
        return point.maximum(lower).minimum(upper)

    def minus(self, point: Tensor, origin: Tensor) -> Tensor:
        """The shortest change that leads from `origin` to `point`; angles are in (-pi, pi]."""
        return self.between(self.unpack(point), self.unpack(origin))

    def between(self, point: Tensor, origin: Tensor) -> Tensor:
        """`minus` for unpacked points."""
        if self.rotations:
            change = self._by_block(torch.sub, rotations.between, (point, 4), (origin, 4))
        else:
            change = point - origin
        if not self.angles:
            return change
        turns = torch.ceil(change.detach() * (0.5 / math.pi) - 0.5)
        periods = [2 * math.pi * (i in self.angles) for i in range(self.size)]
        return change - turns * _constant(periods, change)

    def pack(self, point: Tensor) -> Tensor:
        """A quaternion need not have unit norm. One with a NaN becomes all NaN."""
        return self._by_block(_first, rotations.pack, (point, 4)) if self.rotations else point

    def unpack(self, point: Tensor) -> Tensor:
        return self._by_block(_first, rotations.unpack, (point, 3)) if self.rotations else point

    def unpack_series(self, points: Tensor, beside: Tensor | None = None) -> Tensor:
        """(..., T, size), without sign flips along time, and starting on the side of `beside`."""
        if not self.rotations:
            return points
        if beside is not None:
            first = beside[..., :1, :].expand_as(points[..., :1, :])
            return self.unpack_series(torch.cat([first, points], -2))[..., 1:, :]
        return self._by_block(_first, rotations.without_sign_flips, (self.unpack(points), 4))

    def near(self, point: Tensor, change: Tensor) -> Tensor:
        """`plus`, unpacked, for derivatives up to the second at a `change` of zero."""
        if not self.rotations:
            return point + change
        pair = (self.unpack(point), 4), (change, 3)
        return self._by_block(torch.add, rotations.turned_slightly, *pair)

    def around(
        self, function: Callable[[Tensor], Tensor], point: Tensor
    ) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """A function of unpacked points as one of a change, and where to differentiate that."""
        if not self.rotations:
            return function, point
        return lambda change: function(self.near(point, change)), torch.zeros_like(point)

    def magnitude(self, point: Tensor) -> Tensor:
        """The change that rounding the point makes, over eps."""
        if not self.rotations:
            return point
        return self._by_block(_first, lambda packed: torch.full_like(packed, 2), (point, 3))

    def packed_slope(self, point: Tensor) -> Tensor:
        """(..., size, size): the derivative of the point's own numbers by a change of it."""
        return self._block_diagonal(rotations.packed_slope, point)

    def slope_of_plus(self, change: Tensor) -> Tensor:
        """(..., size, size): how `plus(x, change)` moves, in its own frame, with `change`."""
        return self._block_diagonal(rotations.right_jacobian, change)

    def _by_block(
        self,
        plain: Callable[..., Tensor],
        turning: Callable[..., Tensor],
        *given: tuple[Tensor, int],
    ) -> Tensor:
        """Join `plain` of the other components and `turning` of each rotation's.

        Each argument comes with the count of numbers that it has for a rotation.
        """
        parts, done = [], 0
        for count, first in enumerate((*self.rotations, self.size)):
            shifted = [(x, count * (width - 3), width) for x, width in given]
            if done < first:
                parts.append(plain(*(x[..., done + s : first + s] for x, s, _ in shifted)))
            if first < self.size:
                parts.append(turning(*(x[..., first + s : first + s + n] for x, s, n in shifted)))
            done = first + 3
        return torch.cat(parts, -1)

    def _block_diagonal(self, block: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        plain = [not x for x in self.is_turning]
        matrix = torch.diag_embed(_constant(plain, values)).expand(*values.shape, self.size)
        for first in self.rotations:
            matrix = matrix + pad(
                block(values[..., first : first + 3]), (first, self.size - first - 3) * 2
            )
        return matrix


def _turned(packed: Tensor, change: Tensor) -> Tensor:
    return rotations.pack(rotations.multiply(rotations.unpack(packed), rotations.exp(change)))


def _first(values: Tensor) -> Tensor:
    return values


def _constant(values: object, like: Tensor) -> Tensor:
    return torch.tensor(values, dtype=like.dtype, device=like.device)
