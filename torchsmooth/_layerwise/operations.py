"""What kind of layer each ATen operation is, by its name."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._runtime import torch_internals

# These keep the entries and their order.
RESHAPES = frozenset(
    {
        *("view", "_unsafe_view", "_reshape_alias", "squeeze", "unsqueeze", "view_copy"),
        *("alias", "detach", "clone", "_to_copy", "lift_fresh"),
    }
)
# These copy entries of their first argument, or of their first two, and may add zeros.
_COPIES = frozenset(
    {
        *("t", "transpose", "permute", "expand", "slice", "select", "diagonal", "unfold"),
        *("split", "split_with_sizes", "unsafe_split", "unbind", "cat", "stack", "repeat"),
        *("flip", "roll", "tril", "triu", "diag_embed", "index", "index_select", "gather"),
        *("pixel_shuffle", "pixel_unshuffle", "select_backward", "slice_backward"),
        *(f"{kind}_pad{n}d" for kind in ("reflection", "replication") for n in (1, 2, 3)),
    }
)
_COPIES_OF_TWO = frozenset({"copy", "select_scatter", "slice_scatter", "diagonal_scatter"})
# These are linear in their first argument.
_LINEAR = frozenset(
    {
        *("sum", "mean", "cumsum", "avg_pool2d", "avg_pool3d", "_adaptive_avg_pool2d"),
        *("upsample_linear1d", "upsample_bilinear2d", "upsample_bicubic2d", "im2col", "col2im"),
        *(f"upsample_nearest{n}d" for n in (1, 2, 3)),
    }
)
_FILLS = frozenset({"zeros", "ones", "full", "empty", "empty_strided"})


def is_fill(name: str) -> bool:
    """Whether it takes only shape and type from its arguments."""
    return name.removeprefix("new_").removesuffix("_like") in _FILLS


def is_elementwise(operation: Any) -> bool:
    return torch.Tag.pointwise in operation.tags


def is_linear(name: str, args: Sequence[Any]) -> bool:
    return name in _LINEAR or (name == "convolution" and args[2] is None)


def copied_arguments(name: str, args: Sequence[Any]) -> int:
    """How many of the leading arguments it copies entries from; 0 if it computes."""
    if name == "constant_pad_nd":
        return int(not any(args[2:]))
    name = name.removesuffix("_copy")
    return 2 if name in _COPIES_OF_TWO else int(name in _COPIES)


def simpler(operation: Any) -> Callable[..., Any]:
    """The same in terms of other operations. Raises `KeyError` if there is no such formula."""
    name = operation.overloadpacket.__name__
    if name == "convolution":
        return _convolution
    if (formula := torch_internals.decomposition(operation)) is None:
        raise KeyError(f"it uses the operation {name}")
    return formula


def _convolution(x: Tensor, weight: Tensor, bias: Tensor | None, *settings: Any) -> Tensor:
    if bias is None:
        raise KeyError("it convolves with weights that vary")
    return torch.convolution(x, weight, None, *settings) + bias.view(-1, *[1] * (x.ndim - 2))


def _add_product(bias: Tensor, a: Tensor, b: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
    product = a @ b if alpha == 1 else alpha * (a @ b)
    return product + (bias if beta == 1 else beta * bias) if beta else product


def _log_softmax(x: Tensor, dim: int, *_: Any) -> Tensor:
    shifted = x - x.detach().amax(dim, keepdim=True)
    return shifted - shifted.exp().sum(dim, keepdim=True).log()


def _softmax(x: Tensor, dim: int, *_: Any) -> Tensor:
    powers = (x - x.detach().amax(dim, keepdim=True)).exp()
    return powers * powers.sum(dim, keepdim=True).reciprocal()


def _log_sum_exp(x: Tensor, dim: list[int], keepdim: bool = False) -> Tensor:
    largest = x.detach().amax(dim, keepdim=True)
    total = (x - largest).exp().sum(dim, keepdim=True).log() + largest
    return total if keepdim else total.squeeze(dim)


def _group_norm(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, *sizes: Any
) -> tuple[Tensor, ...]:
    count, channels, _, groups, eps = sizes
    grouped = x.reshape(count, groups, -1)
    mean = grouped.mean(2, keepdim=True)
    centred = grouped - mean
    scale = (centred.square().mean(2, keepdim=True) + eps).rsqrt()
    output = (centred * scale).reshape(count, channels, -1)
    output = output if weight is None else output * weight[:, None]
    output = output if bias is None else output + bias[:, None]
    return output.reshape(x.shape), mean[..., 0], scale[..., 0]


# Formulas that are always used, since torch's own have none or lead to operations without a layer.
REWRITES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _add_product),
    "mv": lambda matrix, vector: (matrix @ vector[:, None])[:, 0],
    "dot": lambda a, b: (a * b).sum(),
    "glu": lambda x, dim=-1: x.chunk(2, dim)[0] * x.chunk(2, dim)[1].sigmoid(),
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "logsumexp": _log_sum_exp,
    "native_group_norm": _group_norm,
}
