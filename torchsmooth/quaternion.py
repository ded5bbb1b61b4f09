"""Rotations as unit quaternions `(..., 4)`, stored as (w, x, y, z), with Hamilton's product.

All functions broadcast over leading axes and work inside a model's functions. Their derivatives
are right at the identity too, to the third at least.

Examples:
    >>> quarter_turn = ts.quaternion.exp(torch.tensor([0.0, 0.0, torch.pi / 2]))
    >>> ts.quaternion.rotate(quarter_turn, torch.tensor([1.0, 0.0, 0.0])).round().abs()
    tensor([0., 1., 0.])
"""

import functools

import torch
from torch import Tensor

from ._cost import rotations
from ._inputs.arrays import Data, as_tensor

__all__ = ["exp", "inverse", "log", "multiply", "rotate"]


def multiply(a: Data, b: Data) -> Tensor:
    """`(..., 4)`: the rotation b followed by a; or a, and then b in the frame that a leads to."""
    return rotations.multiply(*_read(a=(a, 4), b=(b, 4)))


def inverse(q: Data) -> Tensor:
    """`(..., 4)`: the rotation that undoes q."""
    (q,) = _read(q=(q, 4))
    return rotations.conjugate(q) / q.square().sum(-1, keepdim=True)


def rotate(q: Data, v: Data) -> Tensor:
    """`(..., 3)`: the vectors v turned by q, whose norm does not matter.

    If q is a body's orientation, this takes v from the body's frame to the world's.
    """
    return rotations.rotate(*_read(q=(q, 4), v=(v, 3)))


def exp(v: Data) -> Tensor:
    """`(..., 4)`: the rotation by the angle |v|, in radians, about the axis v `(..., 3)`."""
    return rotations.exp(*_read(v=(v, 3)))


def log(q: Data) -> Tensor:
    """`(..., 3)`: the rotation vector of q, of length at most pi. Its norm does not matter."""
    return rotations.log(*_read(q=(q, 4)))


def _read(**given: tuple[Data, int]) -> list[Tensor]:
    """Tensors of one floating dtype. Plain numbers take that of a tensor beside them."""
    tensors = [x for x, _ in given.values() if isinstance(x, Tensor)]
    real = [x.dtype for x in tensors if x.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, real) if real else torch.float64
    found = []
    for name, (value, size) in given.items():
        if not isinstance(value, Tensor):
            # A list keeps to torch's own constructor, which a model's compiled code can follow.
            is_plain = isinstance(value, list | tuple) and all(
                type(x) in (int, float) for x in value
            )
            value = torch.tensor(value, dtype=dtype) if is_plain else as_tensor(name, value)
            value = value.to(tensors[0].device) if tensors else value
        if value.shape[-1:] != (size,):
            raise ValueError(f"{name}: expected shape (..., {size}), got {tuple(value.shape)}")
        found.append(value if value.dtype == dtype else value.to(dtype))
    return found
