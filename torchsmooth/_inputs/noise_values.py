"""Evaluate a covariance of the model at the rows of a batch that need it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .._cost.rows import Rows
from .._runtime import memory
from .._solvers.linalg import identity
from .arrays import move
from .batch import Batch
from .covariances import check_values, constant_root, spread
from .functions import Constant, CovarianceSource


class Covariance(NamedTuple):
    """A checked covariance of n components."""

    values: Tensor  # variances (B or 1, T or 1, n), or matrices (B or 1, T or 1, n, n)
    root: Tensor  # see `check_values`; without gradient
    learned: bool  # whether its entries may change from call to call
    overflowed: Tensor | None  # (B or 1,): the items for which a function's value is not finite


def evaluate_covariance(name: str, source: CovarianceSource, size: int, batch: Batch) -> Covariance:
    """The model's part `name`. Only the observation noise has to be positive definite."""
    observed = name == "observation_noise"
    if isinstance(source, Constant):
        value = move(name, source.value, batch.y, source.portable)
        root = constant_root(name, value, size, observed)
        return Covariance(spread(name, value[None, None], size), root, source.learned, None)
    assert batch.inputs is not None
    needed = batch.observed() if observed else batch.moving().expand(-1, -1, size)
    values, overflowed = _by_row(source, batch.inputs, needed)
    learned = source.requires_grad() or batch.inputs.requires_grad
    return Covariance(values, check_values(name, values, observed), learned, overflowed)


def _by_row(
    function: CapturedFunction, inputs: Tensor, needed: Tensor
) -> tuple[Tensor, Tensor | None]:
    """The covariance at each row, with unit variance for components that are not `needed`."""
    size = needed.shape[2]
    spread(function.name, function.output[None, None], size)
    shared = needed.any(0, keepdim=True) if len(inputs) == 1 else needed
    columns = size if function.output.ndim == 2 or function.name != "observation_noise" else 1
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
    return _by_row(function, inputs, needed & ~overflowed[:, None, None])[0], overflowed
