"""Convolutions, pooling and upsampling on arrays of scalars, with the arguments of ATen.

A convolution maps a *wide* array (N, C, *space) to a *narrow* one (N, O, *less space) by a weight
(O, C / groups, *taps). A transposed one goes the other way, with the same layout of the weight.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from .algebra import zeros
from .expression import CONSTANTS, Array, array, is_array

Shape = tuple[int, ...]

_MOST_PROBES = 512  # a fixed linear map costs one call of torch for each entry of its argument


class _Stencil:
    """Which entries of the wide and of the narrow array each tap of the weight connects."""

    def __init__(self, weight: Array, groups: int, *geometry: Sequence[int]) -> None:
        """`geometry` is the stride, the padding and the dilation."""
        self.weight, self.groups, self.taps = weight, groups, weight.shape[2:]
        self.stride, self.padding, self.dilation = (np.array(part) for part in geometry)
        self.overhang = self.dilation * (np.array(self.taps) - 1) - 2 * self.padding

    def narrow(self, wide: Array) -> Array:
        space = (np.array(wide.shape[2:]) - 1 - self.overhang) // self.stride + 1
        result = zeros(len(wide), len(self.weight), *space)
        source, target = self._grouped(wide), self._grouped(result)
        for matrices, read, written in self._links(self.weight, wide.shape, result.shape):
            target[..., written] += matrices @ source[..., read]
        return result

    def widen(self, narrow: Array, space: Any) -> Array:
        result = zeros(len(narrow), self.weight.shape[1] * self.groups, *space)
        source, target = self._grouped(narrow), self._grouped(result)
        for matrices, written, read in self._links(self.weight, result.shape, narrow.shape):
            target[..., written] += matrices.swapaxes(-1, -2) @ source[..., read]
        return result

    def correlate(self, wide: Array, narrow: Array) -> Array:
        """The derivative of `narrow . self.narrow(wide)` by the weight."""
        result = zeros(*self.weight.shape)
        left, right = self._grouped(narrow), self._grouped(wide)
        for matrices, in_wide, in_narrow in self._links(result, wide.shape, narrow.shape):
            matrices += (left[..., in_narrow] @ right[..., in_wide].swapaxes(-1, -2)).sum(0)
        return result

    def _grouped(self, a: Array) -> Array:
        """(N, groups, channels in a group, flat position)."""
        return a.reshape(len(a), self.groups, -1, math.prod(a.shape[2:]))

    def _links(self, weight: Array, wide: Shape, narrow: Shape) -> Iterator[tuple[Array, Any, Any]]:
        """Each tap's view (groups, out, in) of `weight`, and its flat wide and narrow positions."""
        grouped = weight.reshape(self.groups, -1, *weight.shape[1:])
        origins = np.array([*np.ndindex(narrow[2:])]) * self.stride - self.padding
        for tap in np.ndindex(self.taps):
            positions = origins + np.array(tap) * self.dilation
            inside = np.flatnonzero(((positions >= 0) & (positions < wide[2:])).all(1))
            if len(inside):
                flat = np.ravel_multi_index(tuple(positions[inside].T), wide[2:])
                yield grouped[..., *tap], flat, inside


def convolution(
    input: Array,
    weight: Array,
    bias: Array,
    stride: list[int],
    padding: list[int],
    dilation: list[int],
    transposed: bool,
    output_padding: list[int],
    groups: int,
) -> Array:
    stencil = _Stencil(weight, groups, stride, padding, dilation)
    if transposed:
        space = (np.array(input.shape[2:]) - 1) * stride + 1 + stencil.overhang + output_padding
        result = stencil.widen(input, space)
    else:
        result = stencil.narrow(input)
    return result if bias is None else result + bias.reshape(-1, *[1] * (input.ndim - 2))


def convolution_backward(
    gradient: Array,
    input: Array,
    weight: Array,
    bias_sizes: list[int] | None,
    stride: list[int],
    padding: list[int],
    dilation: list[int],
    transposed: bool,
    output_padding: list[int],
    groups: int,
    wanted: list[bool],
) -> list[Array]:
    """The gradients of the input, the weight and the bias; zero for those not `wanted`."""
    stencil = _Stencil(weight, groups, stride, padding, dilation)
    wide, narrow = (gradient, input) if transposed else (input, gradient)
    parts = (
        lambda: stencil.narrow(wide) if transposed else stencil.widen(narrow, wide.shape[2:]),
        lambda: stencil.correlate(wide, narrow),
        lambda: gradient.swapaxes(0, 1).reshape(gradient.shape[1], -1).sum(1),
    )
    return [part() if want else 0.0 for part, want in zip(parts, wanted, strict=True)]


def fixed_linear_map(name: str) -> Callable[..., Array]:
    """Lower an operation that is linear in its first argument, and reads only shapes from the rest.

    Its coefficients are its responses to the unit arrays.
    """

    def blank(a: Any) -> Any:
        return torch.zeros(a.shape, dtype=CONSTANTS, device="cpu") if is_array(a) else a

    def lowered(a: Array, *args: Any, **kwargs: Any) -> Array:
        if a.size > _MOST_PROBES:
            return NotImplemented
        operation, rest = getattr(torch.ops.aten, name), [blank(arg) for arg in args]
        units = torch.eye(a.size, dtype=CONSTANTS, device="cpu").view(-1, *a.shape)
        responses = [array(operation(unit, *rest, **kwargs).tolist()) for unit in units]
        result = zeros(*responses[0].shape)
        for scalar, response in zip(a.flat, responses, strict=True):
            reached = response != 0
            result[reached] += scalar * response[reached]
        return result

    return lowered
