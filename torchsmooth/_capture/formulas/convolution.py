"""Transposed convolutions with `output_padding`, for which torch's third derivative is an error."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .entries import Table, aten

Sizes = int | Sequence[int]


def _transposed(
    axes: int,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Sizes = 1,
    padding: Sizes = 0,
    output_padding: Sizes = 0,
    groups: int = 1,
    dilation: Sizes = 1,
) -> Tensor:
    """Padding only crops the whole output, and `output_padding` gives some of that back."""

    def each(sizes: Any) -> list[int]:
        sizes = [sizes] if isinstance(sizes, int) else list(sizes)
        return sizes * axes if len(sizes) == 1 else sizes

    kernel = getattr(aten, f"conv_transpose{axes}d")
    stride, padding, extra, dilation = map(each, (stride, padding, output_padding, dilation))
    if not any(extra):
        return kernel(input, weight, bias, stride, padding, extra, groups, dilation)
    whole = kernel(input, weight, None, stride, each(0), each(0), groups, dilation)
    ends = [(-cut, more - cut) for cut, more in zip(padding, extra, strict=True)]
    output = F.pad(whole, [size for pair in reversed(ends) for size in pair])
    return output if bias is None else output + bias.view(-1, *[1] * axes)


PLAIN: Table = {
    getattr(torch, f"conv_transpose{axes}d"): functools.partial(_transposed, axes)
    for axes in (1, 2, 3)
}
