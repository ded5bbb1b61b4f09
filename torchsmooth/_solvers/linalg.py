"""Small batched linear algebra for covariances that may be singular."""

import torch
from torch import Tensor

# The variance that stands for a flat prior, in float64. The sweep subtracts nothing from it, so its
# effect on any answer is far below rounding.
FLAT = 2.0**300


def is_flat(deviation: Tensor) -> Tensor:
    """Which of these standard deviations are those of a flat prior."""
    return deviation > FLAT**0.5 / 2


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """(..., m, n) times (..., n)."""
    shared = (matrix.ndim, vector.ndim) == (4, 3) and len(matrix) == 1 < len(vector)
    if shared:  # by the items: do not copy it
        return torch.einsum("tij,btj->bti", matrix[0], vector).contiguous()
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def symmetric(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def rounding(size: int, dtype: torch.dtype) -> float:
    """The share of a diagonal entry below which its Cholesky pivot is rounding error."""
    return 2 * size * torch.finfo(dtype).eps


def semidefinite_root(
    cov: Tensor, threshold: float | None = None, least: Tensor | None = None
) -> Tensor:
    """Lower L with L L' = cov (..., d, d); a pivot under `threshold` gives a zero column.

    The threshold is relative to the pivot's own diagonal entry, so it has no units. A pivot must
    also exceed `least` (..., d), by default the size at which underflow starts to cost digits.
    """
    size = cov.shape[-1]
    if threshold is None:
        threshold = 4 * rounding(size, cov.dtype)
    index = torch.arange(size, device=cov.device)
    rest, columns = cov, []
    for j in range(size):
        pivot = rest[..., j, j, None]
        kept = pivot > threshold * cov[..., j, j, None].abs()
        kept = kept & (
            pivot > (torch.finfo(cov.dtype).tiny if least is None else least[..., j, None])
        )
        column = rest[..., j] / torch.where(kept, pivot, 1).sqrt()
        column = torch.where(kept & (index >= j), column, 0)
        rest = rest - column.unsqueeze(-1) * column.unsqueeze(-2)
        columns.append(column)
    return torch.stack(columns, -1)


def completed(root: Tensor) -> Tensor:
    """`root` with a one on the diagonal of each zero column, which makes it invertible."""
    return root + torch.diag_embed((diagonal(root) == 0).to(root.dtype))


def inverse_root(root: Tensor) -> Tensor:
    """Maps a residual to whitened noise, and to the constraint's violation at zero columns."""
    return torch.linalg.solve_triangular(completed(root), identity(root), upper=False)
