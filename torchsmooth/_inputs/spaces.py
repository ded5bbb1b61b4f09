"""The spaces of a model's states and measurements, from its angles, quaternions and bounds."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._capture.probes import near
from .._cost.manifold import Manifold
from .._runtime.small import numbers
from .checks import preview, within

Limits = tuple[Tensor | None, Tensor | None]  # the lower and the upper bounds: numbers or vectors

_OFF_NORM = 0.1  # beyond it four numbers are unlikely to be meant as a unit quaternion
_MARGIN = 0.05  # of a typical state from its bounds: a share of their size or of their distance


def space_of(
    kind: str,
    size: int,
    angles: tuple[int, ...],
    quaternions: tuple[int, ...],
    bounds: Limits | None = None,
) -> Manifold:
    """`kind` is "state" or "observation". `size` and all indices count 4 for a quaternion."""
    angles = within(f"{kind}_angles", angles, size)
    if not quaternions and bounds is None:
        return Manifold(size, angles)
    firsts = within(f"{kind}_quaternions", quaternions, size)
    taken = [first + i for first in firsts for i in range(4)]
    if len(set(taken)) < len(taken) or any(i >= size for i in taken):
        raise ValueError(
            f"{kind}_quaternions: expected the first index of each quaternion, with room for its "
            f"own 4 among the {size} components, got {quaternions}"
        )
    if set(taken) & set(angles):
        raise ValueError(
            f"{kind}_angles: expected components outside the quaternions, got {angles}"
        )
    kept = [i for i in range(size) if i not in firsts]
    ends = () if bounds is None else _ends(bounds, size, taken)
    return Manifold(
        len(kept),
        tuple(map(kept.index, angles)),
        tuple(kept.index(first + 1) for first in firsts),
        tuple(tuple(end[i] for i in kept) for end in ends),
    )


def _ends(bounds: Limits, size: int, quaternions: list[int]) -> tuple[list[float], ...]:
    """The lower and the upper bound of each component; nothing if none is finite."""
    ends = []
    for given, free in zip(bounds, (-math.inf, math.inf), strict=True):
        if given is not None and given.shape not in ((), (size,)):
            raise ValueError(
                f"bounds: expected None, a number or {size} of them on each side, one for each "
                f"component of the state, got shape {tuple(given.shape)}"
            )
        ends.append([free] * size if given is None else numbers(given.detach().expand(size)))
    for i, (lower, upper) in enumerate(zip(*ends, strict=True)):
        if not lower < upper:
            raise ValueError(
                f"bounds: expected each lower bound below its upper one, got {lower:g} and "
                f"{upper:g} for component {i}. The pair is (all lower bounds, all upper bounds)."
            )
        if i in quaternions and (lower, upper) != (-math.inf, math.inf):
            raise ValueError(
                f"bounds: expected -inf and inf for component {i}, which is part of a quaternion, "
                f"got {lower:g} and {upper:g}. Limit a rotation with `constraints`."
            )
    return tuple(ends) if any(math.isfinite(x) for end in ends for x in end) else ()


def bound_values(bounds: Limits, space: Manifold, like: Tensor) -> Tensor:
    """(1, 1, b), as `Bounds` reads them; differentiable."""
    parts = []
    for given, sign in zip(bounds, (1, -1), strict=True):
        if given is not None:
            values = given.to(like).expand(space.full_size)
            parts.append(sign * values[values.isfinite()])
    return torch.cat(parts)[None, None]


def packed(values: Tensor, space: Manifold) -> Tensor:
    """`space.pack`. A quaternion with a NaN is all NaN, and a zero or infinite one all inf."""
    if not space.rotations:
        return values
    values, norms = values.clone(), []
    for _, q in _quaternions(values, space):
        norms.append(norm := torch.linalg.vector_norm(q.detach(), dim=-1, keepdim=True))
        q.copy_(torch.where((norm > 0) & norm.isfinite(), q, 1))  # so no NaN enters a gradient
    values = space.pack(values)
    for first, norm in zip(space.rotations, norms, strict=True):
        own = values[..., first : first + 3]
        own.masked_fill_((norm == 0) | norm.isinf(), torch.inf).masked_fill_(
            norm.isnan(), torch.nan
        )
    return values


def odd_quaternion(
    name: str, values: Tensor, space: Manifold, only_zero: bool = False
) -> str | None:
    """A message if some quaternion's norm is far from 1. One that is learned only must not be 0."""
    for first, q in _quaternions(values.detach(), space):
        norm = torch.linalg.vector_norm(q, dim=-1)
        odd = norm == 0 if only_zero or values.requires_grad else (norm - 1).abs() > _OFF_NORM
        if odd.any():
            return (
                f"{name}: expected a unit quaternion (w, x, y, z) from component {first} on, "
                f"got {preview(q[odd][0])}"
            )
    return None


def _quaternions(values: Tensor, space: Manifold) -> Iterator[tuple[int, Tensor]]:
    """Each one's first index in the unpacked `values`, and a view of it."""
    for count, first in enumerate(space.rotations):
        yield first + count, values[..., first + count : first + count + 4]


def typical_states(prior_mean: Tensor, space: Manifold) -> tuple[Tensor, Tensor]:
    """The prior mean and a point `near` it, unpacked, also if there is no item or it has diverged.

    Both are well within the bounds.
    """
    state = prior_mean.sum((0, 1)).nan_to_num(0.0, 0.0, 0.0)
    if not space.bounds:
        return space.unpack(state), space.unpack(near(state))
    lower, upper = map(state.new_tensor, space.bounds)
    sizes = (torch.where(x == 0, 1, x.abs()).nan_to_num(0.0, 0.0) for x in (lower, upper))
    low, high = (_MARGIN * torch.minimum(size, upper - lower) for size in sizes)
    state = torch.where(
        state <= lower, lower + low, torch.where(state >= upper, upper - high, state)
    )
    probe = state + torch.minimum(near(state) - state, (upper - state) / 2)
    return space.unpack(state), space.unpack(probe)
