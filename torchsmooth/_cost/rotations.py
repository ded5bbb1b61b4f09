"""Rotations in three forms, in plain torch that kernels can trace. All broadcast over leading axes.

    quaternion (..., 4)       (w, x, y, z), with Hamilton's product; q and -q are the same
    rotation vector (..., 3)  the axis times the angle; changes and residuals have this form
    packed (..., 3)           the axis times tan(angle / 4), the modified Rodrigues parameters

States and measurements are stored packed, so that they have as many numbers as their changes, and
zero is the identity. Nothing is ever added to that form.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# Near the identity the closed forms cancel, their derivatives most of all. Series take over there.
_SMALL_ANGLE, _SMALL_TANGENT = 0.25, 0.01  # squared
_ARCTANGENT = [(-1) ** n / (2 * n + 1) for n in range(8)]


def multiply(a: Tensor, b: Tensor) -> Tensor:
    (aw, av), (bw, bv) = _parts(a), _parts(b)
    return torch.cat([aw * bw - _dot(av, bv), aw * bv + bw * av + _cross(av, bv)], -1)


def conjugate(q: Tensor) -> Tensor:
    w, v = _parts(q)
    return torch.cat([w, -v], -1)


def rotate(q: Tensor, vector: Tensor) -> Tensor:
    """The norm of q does not matter."""
    w, v = _parts(q)
    turned = _cross(v, vector) * (2 / _dot(q, q))
    return vector + w * turned + _cross(v, turned)


def exp(vector: Tensor) -> Tensor:
    """The unit quaternion of a rotation vector."""
    square = _dot(vector, vector)
    small = square < _SMALL_ANGLE
    half, near = torch.where(small, 1, square).sqrt() / 2, torch.where(small, square / 4, 0)
    w = torch.where(small, _trigonometric(0, near), half.cos())
    share = torch.where(small, _trigonometric(1, near), half.sin() / half)
    return torch.cat([w, vector * (share / 2)], -1)


def log(q: Tensor) -> Tensor:
    """The shortest rotation vector. The norm of q does not matter."""
    w, v = _parts(q)
    square = _dot(v, v)
    small = square < _SMALL_TANGENT * w * w
    near, length = torch.where(small, w, 1), torch.where(small, 1, square).sqrt()
    series = polynomial(_ARCTANGENT, torch.where(small, square, 0) / (near * near)) / near
    sign = torch.where(w < 0, -torch.ones_like(w), 1)
    return v * (2 * torch.where(small, series, sign * torch.atan2(length, sign * w) / length))


def between(q: Tensor, origin: Tensor) -> Tensor:
    """The rotation vector that leads from `origin` to q, in the frame of `origin`."""
    return log(multiply(conjugate(origin), q))


def turned_slightly(q: Tensor, vector: Tensor) -> Tensor:
    """q exp(vector) to second order, which is all that a Hessian at zero needs."""
    return multiply(q, torch.cat([1 - _dot(vector, vector) / 8, vector / 2], -1))


def pack(q: Tensor) -> Tensor:
    """The norm of q does not matter."""
    w, v = _parts(q)
    norm = _dot(q, q).sqrt()
    return v / (w + torch.where(w < 0, -norm, norm))


def unpack(packed: Tensor) -> Tensor:
    square = _dot(packed, packed)
    return torch.cat([1 - square, 2 * packed], -1) / (1 + square)


def packed_slope(packed: Tensor) -> Tensor:
    """(..., 3, 3): how the packed form changes under a small turn in its own frame."""
    outer = packed.unsqueeze(-1) * packed.unsqueeze(-2)
    across = (1 - _dot(packed, packed)).unsqueeze(-1) * _identity(packed)
    return across / 4 + (_skew(packed) + outer) / 2


def right_jacobian(vector: Tensor) -> Tensor:
    """(..., 3, 3): J with exp(vector + change) = exp(vector) exp(J change), to first order."""
    square = _dot(vector, vector).unsqueeze(-1)
    small = square < _SMALL_ANGLE
    far, near = torch.where(small, 1, square), torch.where(small, square, 0)
    angle, skew = far.sqrt(), _skew(vector)
    first = torch.where(small, _trigonometric(2, near), (1 - angle.cos()) / far)
    second = torch.where(small, _trigonometric(3, near), (1 - angle.sin() / angle) / far)
    return _identity(vector) - first * skew + second * (skew @ skew)


def without_sign_flips(q: Tensor) -> Tensor:
    """(..., T, 4), with each row on the side of the one before."""
    flips = _dot(q[..., 1:, :], q[..., :-1, :]) < 0
    odd = torch.cat([torch.zeros_like(q[..., :1, :1]), flips.cumsum(-2) % 2], -2)
    return q * (1 - 2 * odd)


def polynomial(coefficients: Sequence[float], x: Tensor) -> Tensor:
    """The lowest power comes first."""
    total = torch.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _trigonometric(first: int, square: Tensor) -> Tensor:
    """The sum of (-square)^n / (first + 2n)!: for 0 the cosine, and for 1 the sinc."""
    return polynomial([(-1) ** n / math.factorial(first + 2 * n) for n in range(6)], square)


def _parts(q: Tensor) -> tuple[Tensor, Tensor]:
    return q[..., :1], q[..., 1:]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _cross(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.cross(*torch.broadcast_tensors(a, b))


def _identity(like: Tensor) -> Tensor:
    return torch.eye(3, dtype=like.dtype, device=like.device)


def _skew(vector: Tensor) -> Tensor:
    """(..., 3, 3): the matrix of the cross product with it."""
    return _cross(_identity(vector), vector.unsqueeze(-2))
