"""Check covariances that are given as numbers, vectors or matrices, and take their roots."""

import math

import torch
from torch import Tensor

from .._runtime import memory
from .._runtime.small import is_small, numbers
from .._solvers.linalg import FLAT, diagonal, rounding, semidefinite_root, symmetric
from .._solvers.widened import to_float64
from .checks import check_finite, preview

_SINGLE = torch.finfo(torch.float32).eps  # a float64 matrix may have been computed in float32
_BY_ROW = (
    ". For variances that differ between rows or series, pass them as `inputs`, and a function of "
    "their row as the noise, such as `lambda u: u`."
)
_DEFINITE = "a positive definite covariance"


def constant_root(name: str, value: Tensor, size: int, definite: bool = False) -> Tensor:
    """Check one number, vector or matrix, and return `check_values`' root."""
    check_finite(name, value)
    values = spread(name, value.detach()[None, None], size)
    root = check_values(name, values, by_entry=definite or name == "observation_noise")
    if definite:
        _refuse(name, values, (root if values.ndim == 3 else diagonal(root)) == 0, _DEFINITE)
    return root


def with_flat(name: str, value: Tensor) -> Tensor:
    """A prior's number, vector or matrix, in float64 with `FLAT` for each infinite variance."""
    if not has_flat(value):
        return value
    infinite = value == torch.inf
    if value.ndim == 2:
        flat = diagonal(infinite)
        if len(value) != value.shape[1] or not torch.equal(
            (value != 0) & (flat[:, None] | flat), torch.diag(flat)
        ):
            raise ValueError(
                f"{name}: expected inf only on the diagonal, with zeros in the rest of its row and "
                f"column, got {preview(value)}"
            )
    return torch.where(infinite, FLAT, to_float64(value))


def has_flat(value: object) -> bool:
    """Whether it is one prior covariance for all items, with an infinite variance."""
    if not isinstance(value, Tensor) or value.ndim > 2 or value.is_meta:
        return False
    return math.inf in numbers(value) if is_small(value) else bool((value == math.inf).any())


def spread(name: str, values: Tensor, size: int) -> Tensor:
    """Numbers, vectors or matrices (B, T, ...) as variances (B, T, n) or matrices (B, T, n, n)."""
    shape = tuple(values.shape[2:])
    if shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name}: expected a number, {size} variances or a {size} x {size} matrix, "
            f"got shape {shape}" + _BY_ROW * (name.endswith("noise") and math.prod(shape) > size)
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


def check_values(name: str, values: Tensor, by_entry: bool) -> Tensor:
    """Check the finite output of `spread`, and return its roots.

    Measurements may be an image's pixels, whose variances need no matrix: `by_entry` gives them the
    roots of their entries.
    """
    values = values.detach()
    if values.ndim == 3 and by_entry:
        if values.numel() and not values.min() > 0:
            _refuse(name, values, values < 0, "no negative variance")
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
    return root


def _refuse(name: str, values: Tensor, faults: Tensor, wanted: str) -> None:
    if faults.any():
        item, row = faults.nonzero()[0, :2].tolist()
        place = f" at row {row}" * (values.shape[1] > 1) + f" of item {item}" * (len(values) > 1)
        raise ValueError(f"{name}: expected {wanted}, got {preview(values[item, row])}{place}")
