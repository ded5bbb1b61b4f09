"""Products, distances and determinants."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .entries import Table


def bilinear(input1: Tensor, input2: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    # No batching rule.
    pairs = input1.unsqueeze(-1) * input2.unsqueeze(-2)
    return F.linear(pairs.flatten(-2), weight.flatten(1), bias)


def cdist(x1: Tensor, x2: Tensor, p: float = 2.0, compute_mode: object = None) -> Tensor:
    """The distances (..., P, R) between the rows of (..., P, M) and of (..., R, M)."""
    # Torch has no second derivative.
    differences = x1.unsqueeze(-2) - x2.unsqueeze(-3)
    count = x1.shape[-2]
    if count == 1 or count != x2.shape[-2]:
        return torch.linalg.vector_norm(differences, p, -1)
    # Within one set, a point's distance from itself is a constant, and not the kink of a norm.
    one_set = (x1 == x2).all(-1, keepdim=True).all(-2, keepdim=True)
    itself = one_set & torch.eye(count, dtype=torch.bool, device=x1.device)
    differences = differences.masked_fill(itself.unsqueeze(-1), 1.0)
    return torch.linalg.vector_norm(differences, p, -1).masked_fill(itself, 0.0)


def pdist(input: Tensor, p: float = 2.0) -> Tensor:
    # Torch has no second derivative.
    first, second = torch.triu_indices(len(input), len(input), 1, device=input.device)
    return torch.linalg.vector_norm(input[first] - input[second], p, -1)


def renorm(input: Tensor, p: float, dim: int, maxnorm: float) -> Tensor:
    # No batching rule. The 1e-7 is torch's.
    axes = [axis for axis in range(input.ndim) if axis != dim % input.ndim]
    long = torch.linalg.vector_norm(input.detach(), p, axes, keepdim=True) > maxnorm
    norm = torch.linalg.vector_norm(torch.where(long, input, 1.0), p, axes, keepdim=True)
    return torch.where(long, input * (maxnorm / (norm + 1e-7)), input)


def det(A: Tensor) -> Tensor:
    """The determinants (...) of (..., n, n); smooth at a singular matrix for n up to 4."""
    # Torch's third derivative is NaN even at regular matrices.
    if A.ndim < 2 or A.shape[-1] != A.shape[-2] or not 1 <= A.shape[-1] <= 4:
        sign, logarithm = torch.linalg.slogdet(A)
        return sign * logarithm.exp()
    size = A.shape[-1]
    if size == 1:
        return A[..., 0, 0].clone()
    # Expand along the first row, with all its minors in one batch.
    others = [[j for j in range(size) if j != i] for i in range(size)]
    minors = A[..., 1:, torch.tensor(others, device=A.device)].transpose(-3, -2)
    terms = A[..., 0, :] * det(minors)
    return terms[..., ::2].sum(-1) - terms[..., 1::2].sum(-1)


def vander(x: Tensor, N: int | None = None, increasing: bool = False) -> Tensor:
    # Torch's overwrites a tensor that its derivative needs.
    count = len(x) if N is None else N
    powers = [torch.ones_like(x)]
    while len(powers) < count:
        powers.append(powers[-1] * x)
    return torch.stack(powers if increasing else powers[::-1], -1)[:, :count]


PLAIN: Table = {
    **dict.fromkeys((torch.det, Tensor.det), lambda input: det(input)),
    **dict.fromkeys((torch.renorm, Tensor.renorm), renorm),
    torch.linalg.det: det,
    torch.bilinear: bilinear,
    torch.cdist: cdist,
    torch.pdist: pdist,
    torch.vander: vander,
}
