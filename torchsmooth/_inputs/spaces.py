"""The spaces of a model's states and measurements, from its angles, quaternions and bounds."""

import math

import torch
from torch import Tensor

from .._capture.probes import near
from .._cost.manifold import Manifold
from .._runtime.small import numbers
from .._runtime.warning import warn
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
                f"{upper:g} for component {i}"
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


def packed(name: str, values: Tensor, space: Manifold, strict: bool = False) -> Tensor:
    """`space.pack`, with an error if `strict`, or else a warning, for what is no rotation.

    A quaternion with a NaN is all NaN, and one that is zero or infinite is all inf. The norm of one
    that is being learned is its own affair.
    """
    if not space.rotations:
        return values
    values, sizes = values.clone(), []
    for count, first in enumerate(space.rotations):
        q = values[..., first + count : first + count + 4]
        sizes.append(norm := torch.linalg.vector_norm(q.detach(), dim=-1, keepdim=True))
        is_sound = (norm > 0) & norm.isfinite()
        odd = ((norm - 1).abs() > _OFF_NORM) & (is_sound | strict)
        if odd.any() and (not values.requires_grad or (strict and not is_sound.all())):
            message = (
                f"{name}: expected a unit quaternion (w, x, y, z) from component {first + count} "
                f"on, got {preview(q[odd[..., 0]][0])}"
            )
            if strict:
                raise ValueError(message)
            warn(f"{message}. It is normalised.", UserWarning)
        q.copy_(torch.where(is_sound, q, 1))  # so that no NaN enters a gradient
    values = space.pack(values)
    for first, norm in zip(space.rotations, sizes, strict=True):
        own = values[..., first : first + 3]
        own.masked_fill_((norm == 0) | norm.isinf(), torch.inf).masked_fill_(
            norm.isnan(), torch.nan
        )
    return values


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
