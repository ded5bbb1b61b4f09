"""A prior that is given with one call."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from .._cost.manifold import Manifold
from .._solvers.linalg import identity
from .arrays import Data, as_tensor, move
from .batch import Batch, flatten_batch
from .checks import check_finite
from .covariances import has_flat, spread, with_flat
from .noise_values import Covariance

PriorArgument = tuple[Data, Data] | Distribution | None

_EXPECTED = (
    "prior: expected a pair (mean, cov), or a torch.distributions Normal or MultivariateNormal"
)


class CallPrior(NamedTuple):
    """The argument `prior`, in one form. Its values have yet to be checked."""

    mean: Tensor  # (..., d)
    cov: Tensor  # (..., d, d), or variances (..., d)
    is_matrix: bool
    portable: tuple[bool, bool]  # whether each was given as plain numbers

    @property
    def has_flat(self) -> bool:
        return self.cov.ndim == 1 + self.is_matrix and has_flat(self.cov)

    def means(self, batch: Batch) -> Tensor:
        """(B or 1, d)."""
        mean = move("prior", self.mean, batch.y, self.portable[0])
        if mean.ndim == 1:
            check_finite("prior", mean)
        return flatten_batch("prior", mean, batch.shape, 1)

    def covariance(self, batch: Batch) -> Covariance:
        """If each item has its own, one that is not finite fails alone."""
        cov, axes = move("prior", self.cov, batch.y, self.portable[1]), 1 + self.is_matrix
        if cov.ndim == axes:
            check_finite("prior", cov := with_flat("prior", cov))
        values = flatten_batch("prior", cov, batch.shape, axes).unsqueeze(1).clone()
        broken = ~values.isfinite().flatten(1).all(1)
        overflowed = broken if broken.any() else None
        if overflowed is not None:
            values[broken] = identity(values) if self.is_matrix else 1
        return Covariance.of("prior", values, True, overflowed)


def read_prior(prior: PriorArgument, space: Manifold) -> CallPrior | None:
    """`space` is that of the model's states."""
    if prior is None:
        return None
    while isinstance(prior, Independent):
        prior = prior.base_dist
    size = space.size
    if space.rotations and isinstance(prior, Distribution):
        raise TypeError(
            "prior: expected a pair (mean, cov) for states with quaternions, since the mean has 4 "
            f"entries for each and the covariance 3, got {type(prior).__name__}"
        )
    if isinstance(prior, Normal):
        mean, variances = map(torch.atleast_1d, (prior.loc, prior.scale.square()))
        return CallPrior(_checked_mean(mean, size), variances, False, (False, False))
    if isinstance(prior, MultivariateNormal):
        prior = prior.loc, prior.covariance_matrix
    if not isinstance(prior, tuple | list) or len(prior) != 2:
        length = f" of length {len(prior)}" if isinstance(prior, tuple | list) else ""
        raise TypeError(f"{_EXPECTED}, got {type(prior).__name__}{length}")
    mean, cov = (as_tensor("prior", part) for part in prior)
    mean = _checked_mean(torch.atleast_1d(mean), space.full_size)
    portable = not isinstance(prior[0], Tensor), not isinstance(prior[1], Tensor)
    if cov.ndim < 2:  # a number or a vector, as for the model's own prior
        return CallPrior(mean, spread("prior", cov[None, None], size)[0, 0], False, portable)
    if cov.shape[-2:] != (size, size):
        raise ValueError(
            f"prior: expected a covariance of shape (..., {size}, {size}), got {tuple(cov.shape)}. "
            "For variances of each series, pass torch.distributions.Normal(mean, std)."
        )
    return CallPrior(mean, cov, True, portable)


def _checked_mean(mean: Tensor, size: int) -> Tensor:
    if mean.shape[-1] != size:
        raise ValueError(
            f"prior: expected a mean of shape (..., {size}), as the model's, "
            f"got {tuple(mean.shape)}"
        )
    return mean
