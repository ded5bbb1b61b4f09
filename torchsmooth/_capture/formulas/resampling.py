"""Reading a tensor at other positions. For each of these vmap falls back to a loop over rows."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .entries import Table, aten, opened, run_body

_BILINEAR, _NEAREST, _BICUBIC = range(3)  # torch's numbers for the modes of `grid_sample`
_ZEROS, _BORDER, _REFLECTION = range(3)  # and for its paddings


def take(input: Tensor, index: Tensor) -> Tensor:
    return input.flatten()[index]


def unfold(input: Tensor, dimension: int, size: int, step: int) -> Tensor:
    """Sliding windows along an axis, as a copy where torch gives a view."""
    if input.ndim == 0 or not input.is_floating_point():
        return aten.unfold.default(input, dimension, size, step)
    axis = dimension % input.ndim
    windows = torch.arange(input.shape[axis], device=input.device).unfold(0, size, step)
    return (
        input.index_select(axis, windows.flatten())
        .unflatten(axis, windows.shape)
        .movedim(axis + 1, -1)
    )


def interpolate(input: Tensor, *args: Any, **options: Any) -> Tensor:
    """Only the mode "nearest-exact" needs a formula: torch's own says which pixel goes where."""
    if options.get("mode") != "nearest-exact":
        return run_body(F.interpolate, input, *args, **options)
    space = input.shape[2:]
    numbers = torch.arange(math.prod(space), dtype=input.dtype, device=input.device)
    pixels = run_body(F.interpolate, numbers.view(1, 1, *space), *args, **options)[0, 0]
    return input.flatten(2)[..., pixels.long()]


def affine_grid(theta: Tensor, size: Sequence[int], align_corners: bool) -> Tensor:
    """The maps `theta` (N, k, k + 1) of the pixels' centres in (N, C, *space): (N, *space, k)."""
    axes = []
    for count in size[2:]:
        centres = 2 * torch.arange(count, dtype=theta.dtype, device=theta.device) - (count - 1)
        axes.append(centres / max(count - align_corners, 1))
    coordinates = torch.meshgrid(axes, indexing="ij")[::-1]
    points = torch.stack([*coordinates, torch.ones_like(coordinates[0])], -1)
    return (points.flatten(0, -2) @ theta.mT).unflatten(1, tuple(size[2:]))


def grid_sampler(
    input: Tensor, grid: Tensor, interpolation_mode: int, padding_mode: int, align_corners: bool
) -> Tensor:
    """`input` (N, C, *space) at the points `grid` (N, *shape, k) of [-1, 1]^k: (N, C, *shape)."""
    space = input.shape[2:]
    fits = len(space) == grid.shape[-1] == grid.ndim - 2 and len(grid) == len(input)
    if interpolation_mode == _NEAREST or not fits:  # constant in the grid, or torch's error
        options = interpolation_mode, padding_mode, align_corners
        return aten.grid_sampler.default(input, grid, *options)
    points = grid.flatten(1, -2)
    # Each axis multiplies the pixels (N, points, taps) that a point reads, and their weights.
    pixels = torch.arange(len(input), device=input.device).view(-1, 1, 1)
    weights = torch.ones_like(points[..., :1])
    for coordinate, count in zip(points.split(1, -1)[::-1], space, strict=True):
        index, share = _taps(coordinate, count, interpolation_mode, padding_mode, align_corners)
        pixels = (pixels.unsqueeze(-1) * count + index.unsqueeze(-2)).flatten(-2)
        weights = (weights.unsqueeze(-1) * share.unsqueeze(-2)).flatten(-2)
    values = input.movedim(1, -1).flatten(0, -2)[pixels]
    return (values * weights.unsqueeze(-1)).sum(-2).mT.unflatten(-1, grid.shape[1:-1])


def _taps(
    coordinate: Tensor, count: int, mode: int, padding: int, align_corners: bool
) -> tuple[Tensor, Tensor]:
    """The indices and weights (..., 2 or 4) along an axis of `count` pixels, at (..., 1)."""
    position = coordinate * ((count - align_corners) / 2) + (count - 1) / 2
    if mode == _BILINEAR:
        position = _brought_inside(position, count, padding, align_corners)
    left = position.detach().floor()
    after = position - left
    before = 1 - after
    if mode == _BILINEAR:
        index, weights = torch.cat([left, left + 1], -1), torch.cat([before, after], -1)
    else:  # cubic convolution, with torch's coefficient of -3/4
        index = left + torch.arange(-1, 3, dtype=left.dtype, device=left.device)
        index = _brought_inside(index, count, padding, align_corners).round()
        inner = [(1.25 * t - 2.25) * t * t + 1 for t in (after, before)]
        outer = -0.75 * after * before
        weights = torch.cat([outer * before, *inner, outer * after], -1)
    inside = (index >= 0) & (index < count)
    return torch.where(inside, index, 0.0).long(), weights * inside


def _brought_inside(position: Tensor, count: int, padding: int, align_corners: bool) -> Tensor:
    if padding == _REFLECTION and count > 1:
        edge, span = (0.0, count - 1) if align_corners else (-0.5, count)
        phase = (position - edge).remainder(2 * span)
        position = edge + torch.where(phase > span, 2 * span - phase, phase)
    return position if padding == _ZEROS else position.clamp(0, count - 1)


def embedding_bag(
    weight: Tensor,
    input: Tensor,
    offsets: Tensor,
    scale_grad_by_freq: bool = False,
    mode: int = 0,
    sparse: bool = False,
    per_sample_weights: Tensor | None = None,
    include_last_offset: bool = False,
    padding_idx: int | None = None,
) -> tuple[Tensor, Any, Any, Any]:
    """The sum, mean or maximum (bags, E) of the rows `input` (L,), in bags that start at `offsets`.

    Torch's three other results serve its own backward pass alone.
    """
    positions = torch.arange(len(input), device=input.device)
    ends = offsets[1:] if include_last_offset else F.pad(offsets[1:], (0, 1), value=len(input))
    member = (offsets[: len(ends), None] <= positions) & (positions < ends[:, None])
    if padding_idx is not None:
        member = member & (input != padding_idx % len(weight))
    rows = F.embedding(input, weight)
    if per_sample_weights is not None:
        rows = rows * per_sample_weights[:, None]
    counts = member.sum(-1, keepdim=True)
    if mode == 2:
        largest = torch.where(member[..., None], rows, -math.inf).amax(-2)
        return torch.where(counts > 0, largest, 0.0), None, None, None
    total = member.to(rows.dtype) @ rows
    return total / counts.clamp(min=1) if mode == 1 else total, None, None, None


PLAIN: Table = {
    **opened(F.grid_sample, F.affine_grid, F.embedding_bag),
    **dict.fromkeys((torch.take, Tensor.take), take),
    **dict.fromkeys(
        (torch.grid_sampler, torch.grid_sampler_2d, torch.grid_sampler_3d), grid_sampler
    ),
    Tensor.unfold: unfold,
    F.interpolate: interpolate,
    torch.affine_grid_generator: affine_grid,
    torch.embedding_bag: embedding_bag,
}
