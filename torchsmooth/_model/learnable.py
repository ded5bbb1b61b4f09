"""A covariance to be learned."""

import math

import torch
from torch import Tensor, nn

from .._inputs.arrays import Data, as_tensor
from .._inputs.checks import preview
from .._inputs.covariances import constant_root
from .._solvers.linalg import diagonal, identity, rounding, symmetric


class LearnableCovariance(nn.Module):
    """A covariance that stays positive definite under any optimiser.

    `initial` is a number, a vector `(n,)` of variances or a matrix `(n, n)`, and the covariance
    keeps that form. Calling the module returns it in that form. The parameters are logarithms of
    standard deviations and the entries of a triangular factor, which have no units.

    Examples:
        >>> [round(x, 6) for x in ts.LearnableCovariance([1.0, 4.0])().tolist()]
        [1.0, 4.0]
    """

    def __init__(self, initial: Data) -> None:
        super().__init__()
        value = as_tensor("initial", initial).detach()
        value = value if value.is_floating_point() else value.double()
        constant_root("initial", value, len(value) if value.ndim else 1, definite=True)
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
