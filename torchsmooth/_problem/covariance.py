"""Covariances: numbers, vectors, matrices and learnable ones; their checks and square roots."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._kernels import memory
from .._kernels.linalg import diagonal, identity, rounding, semidefinite_root, symmetric
from .arrays import as_tensor, check_finite, preview

_SINGLE = torch.finfo(torch.float32).eps  # a float64 matrix may have been computed in float32


class LearnableCovariance(nn.Module):
    """A covariance that stays positive definite under any optimiser.

    `initial` is a number, a vector `(n,)` of variances or a matrix `(n, n)`, and the covariance
    keeps that form. Calling the module returns it in that form. The parameters are logarithms of
    standard deviations and the entries of a triangular factor, which have no units.
    """

    def __init__(self, initial: Any) -> None:
        super().__init__()
        value = as_tensor("initial", initial).detach()
        value = value if value.is_floating_point() else value.double()
        check_constant("initial", value, len(value) if value.ndim else 1, definite=True)
        if value.ndim < 2:
            self.log_scale = nn.Parameter(value.log() / 2)
            self.register_parameter("mixing", None)
        else:
            root = torch.linalg.cholesky(value)
            self.log_scale = nn.Parameter(diagonal(root).log())
            self.mixing = nn.Parameter((root / diagonal(root).unsqueeze(1)).tril(-1))

    def forward(self) -> Tensor:
        # The clamps keep a wild optimiser step from overflowing, or underflowing to zero.
        limit = 0.3 * math.log(torch.finfo(self.log_scale.dtype).max)
        scale = self.log_scale.clamp(-limit, limit).exp()
        if self.mixing is None:
            return scale.square()
        eye = identity(self.mixing)
        root = scale.unsqueeze(1) * (self.mixing.tril(-1).clamp(-1e6, 1e6) + eye)
        # Keep every pivot above rounding error, however large the mixing grows.
        return symmetric(root @ root.mT) * (1 + 8 * rounding(len(eye), eye.dtype) * eye)

    @property
    def matrix(self) -> Tensor:
        """The covariance as a matrix `(n, n)`; `(1, 1)` for a number."""
        value = self()
        return value if value.ndim == 2 else torch.diag(value.reshape(-1))

    def extra_repr(self) -> str:
        return preview(self().detach())


def check_constant(name: str, value: Tensor, size: int, definite: bool = False) -> None:
    """Check one number, vector or matrix."""
    check_finite(name, value)
    check_values(name, spread(name, value.detach()[None, None], size), definite)


def spread(name: str, values: Tensor, size: int) -> Tensor:
    """Numbers, vectors or matrices (B, T, ...) as variances (B, T, n) or matrices (B, T, n, n)."""
    shape = tuple(values.shape[2:])
    if shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name}: expected a number, {size} variances or a {size} x {size} matrix, "
            f"got shape {shape}"
        )
    return values if shape else values.unsqueeze(-1).expand(-1, -1, size)


def as_matrices(values: Tensor) -> Tensor:
    return symmetric(values) if values.ndim == 4 else torch.diag_embed(values)


def root_of(values: Tensor) -> Tensor:
    """Lower-triangular roots (B, T, n, n), with zero columns where there is no noise."""
    if values.ndim == 3:
        positive = values > 0
        return torch.diag_embed(torch.where(positive, torch.where(positive, values, 1).sqrt(), 0))
    root, failure = torch.linalg.cholesky_ex(values)
    margin = diagonal(root).square() - 4 * rounding(root.shape[-1], root.dtype) * diagonal(values)
    if failure.any() or not (margin > torch.finfo(root.dtype).tiny).all():
        return semidefinite_root(values)
    return root.contiguous()


def check_values(name: str, values: Tensor, definite: bool) -> Tensor:
    """Check the finite output of `spread`, and return its roots."""
    values = values.detach()
    memory.require_like(name, (*values.shape[:3], values.shape[2]), values)
    if values.ndim == 3 and values.numel() and values.min() > 0:
        return torch.diag_embed(values.sqrt())
    root = root_of(values)
    if values.ndim == 4 and torch.equal(values, values.mT) and diagonal(root).all():
        return root
    variances = values if values.ndim == 3 else diagonal(values)
    _refuse(name, values, variances < 0, "no negative variance")
    if values.ndim == 4:
        # Compare on the scale of correlations, so that units do not matter.
        # A variance that has underflowed, as dt^3 soon does, can leave its covariances behind.
        deviations = (variances + torch.finfo(values.dtype).tiny / _SINGLE).sqrt()
        slack = deviations.unsqueeze(-1) * deviations.unsqueeze(-2) * _SINGLE**0.5
        _refuse(name, values, (values - values.mT).abs() > slack / 16, "a symmetric matrix")
        missed = (values - root @ root.mT).abs() > slack
        _refuse(
            name, values, missed, "a positive semi-definite matrix, with no negative eigenvalue"
        )
    if definite:
        wanted = "a positive definite covariance (for an exact value use a small variance)"
        _refuse(name, values, diagonal(root) == 0, wanted)
    return root


def _refuse(name: str, values: Tensor, faults: Tensor, wanted: str) -> None:
    if faults.any():
        item, row = faults.nonzero()[0, :2].tolist()
        place = f" at row {row}" * (values.shape[1] > 1) + f" of item {item}" * (len(values) > 1)
        raise ValueError(f"{name}: expected {wanted}, got {preview(values[item, row])}{place}")
