"""Check covariances that are given as numbers, vectors or matrices, and take their roots."""

import torch
from torch import Tensor

from .._runtime import memory
from .._solvers.linalg import diagonal, rounding, semidefinite_root, symmetric
from .checks import check_finite, preview

_SINGLE = torch.finfo(torch.float32).eps  # a float64 matrix may have been computed in float32
_DEFINITE = "a positive definite covariance (for an exact value use a small variance)"


def constant_root(name: str, value: Tensor, size: int, definite: bool = False) -> Tensor:
    """Check one number, vector or matrix, and return `check_values`' root."""
    check_finite(name, value)
    return check_values(name, spread(name, value.detach()[None, None], size), definite)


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
    """Check the finite output of `spread`, and return its roots.

    Variances that must be `definite` are those of measurements, which may be an image's pixels and
    need no matrix: they get the roots of their entries.
    """
    values = values.detach()
    if values.ndim == 3 and definite:
        if values.numel() and not values.min() > 0:
            _refuse(name, values, values < 0, "no negative variance")
            _refuse(name, values, values == 0, _DEFINITE)
        return values.sqrt()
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
        _refuse(name, values, diagonal(root) == 0, _DEFINITE)
    return root


def _refuse(name: str, values: Tensor, faults: Tensor, wanted: str) -> None:
    if faults.any():
        item, row = faults.nonzero()[0, :2].tolist()
        place = f" at row {row}" * (values.shape[1] > 1) + f" of item {item}" * (len(values) > 1)
        raise ValueError(f"{name}: expected {wanted}, got {preview(values[item, row])}{place}")
