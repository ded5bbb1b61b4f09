"""Evaluate a covariance of the model at the rows of a batch that need it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .._cost.rows import Rows
from .._runtime import memory
from .._runtime.small import by_value
from .._solvers.linalg import diagonal, identity
from .arrays import move
from .batch import Batch
from .checks import check_finite
from .covariances import as_matrices, check_values, spread, with_flat
from .functions import Constant, CovarianceSource

_OBSERVED = "observation_noise"


class Covariance(NamedTuple):
    """A checked covariance of n components."""

    values: Tensor  # (B or 1, T or 1, n, n); an observation's variances stay (B or 1, T or 1, n)
    root: Tensor  # see `check_values`; without gradient
    is_regular: bool  # whether no root has a zero column
    has_matrices: bool  # whether it was given as matrices
    learned: bool  # whether its entries may change from call to call
    overflowed: Tensor | None  # (B or 1,): the items for which a function's value is not finite

    @classmethod
    def of(
        cls, name: str, values: Tensor, learned: bool, overflowed: Tensor | None = None
    ) -> "Covariance":
        """From the finite output of `spread`."""
        root = check_values(name, values, by_entry=name == _OBSERVED)
        is_regular = bool((root if root.ndim == 3 else diagonal(root)).all())
        return cls(_stored(name, values), root, is_regular, values.ndim == 4, learned, overflowed)


def evaluate_covariance(name: str, source: CovarianceSource, size: int, batch: Batch) -> Covariance:
    """The model's part `name`."""
    if isinstance(source, Constant):
        value = move(name, source.value, batch.y, source.portable)
        value = with_flat(name, value) if name == "prior_cov" else value
        found = by_value(_constant, value, name, size, source.learned)
        if not value.requires_grad:
            return found
        return found._replace(values=_stored(name, spread(name, value[None, None], size)))
    assert batch.inputs is not None
    needed = batch.observed() if name == _OBSERVED else batch.moving().expand(-1, -1, size)
    values, overflowed = by_row(source, batch.inputs, needed)
    learned = source.requires_grad() or batch.inputs.requires_grad
    return Covariance.of(name, values, learned, overflowed)


def _constant(value: Tensor, name: str, size: int, learned: bool) -> Covariance:
    check_finite(name, value)
    return Covariance.of(name, spread(name, value.clone()[None, None], size), learned)


def _stored(name: str, values: Tensor) -> Tensor:
    return values if name == _OBSERVED else as_matrices(values)


def by_row(
    function: CapturedFunction, inputs: Tensor, needed: Tensor
) -> tuple[Tensor, Tensor | None]:
    """The covariance or scale at each row, which is 1 for components that are not `needed`.

    The second result holds the items (B,) for which it is not finite, if there are any.
    """
    size = needed.shape[2]
    spread(function.name, function.output[None, None], size)
    shared = needed.any(0, keepdim=True) if len(inputs) == 1 else needed
    columns = size if function.output.ndim == 2 or function.name == "process_noise" else 1
    memory.require_like(function.name, (*shared.shape, columns), inputs)  # a root for each row
    rows = Rows(shared.any(-1))
    values = spread(function.name, rows.scatter(function(rows.gather(inputs))[: rows.count]), size)
    if values.ndim == 3:
        values = torch.where(shared, values, 1)
    else:
        values = torch.where(shared.unsqueeze(-1) & shared.unsqueeze(-2), values, identity(values))
    finite = values.detach().isfinite().flatten(2).all(-1)
    if finite.all():
        return values, None
    # Evaluate again without those items, so that their NaN cannot enter a shared gradient.
    overflowed = (~finite & needed.any(-1)).any(1)
    return by_row(function, inputs, needed & ~overflowed[:, None, None])[0], overflowed
