"""Give each stream of a problem its own prior."""

from typing import Any

import torch
from torch import Tensor

from ..._cost.problem import Problem
from ..._runtime.small import gram, is_small, is_true, is_zero
from ..._solvers.linalg import FLAT, diagonal, is_flat


def prior_fields(model: Problem, mean: Tensor, root: Tensor, departed: Tensor) -> dict[str, Any]:
    """What to replace in a problem that has the `model`'s prior.

    Streams from which rows have `departed` (B, 1) get `mean` (B, 1, d) and `root` (B, 1, d, d),
    which carry no gradient. The others keep the model's, with its gradient.
    """
    count, dtype = departed.shape[0], model.y.dtype
    if is_zero(departed):
        mean, root, cov = (
            x.expand(count, *x.shape[1:]).contiguous()
            for x in (model.prior_mean, model.prior_root, model.prior_cov)
        )
    else:
        if root.dtype is not dtype or mean.dtype is not dtype:
            mean, root = mean.to(dtype), root.to(dtype)
        cov = gram(root)
        if not is_true(departed):
            is_own = (departed > 0).unsqueeze(2)
            mean = torch.where(is_own, mean, model.prior_mean)
            root = torch.where(is_own.unsqueeze(3), root, model.prior_root)
            cov = torch.where(is_own.unsqueeze(3), cov, model.prior_cov)
    least, most = _extreme_pivots(root)
    flat = []
    if most > FLAT**0.5 / 2:
        flat = is_flat(diagonal(root)).any(0)[0].nonzero()[:, 0].tolist()
    return {
        "prior_mean": mean,
        "prior_root": root,
        "prior_cov": cov,
        "constrained": model.constrained or least == 0,
        "flat": tuple(flat),
        "learned_correlation": True,  # a folded root is full: compile for that from the start
    }


def _extreme_pivots(root: Tensor) -> tuple[float, float]:
    if is_small(root):
        pivots = [row[i] for (matrix,) in root.tolist() for i, row in enumerate(matrix)]
    else:
        pivots = [x.item() for x in diagonal(root).aminmax()]
    return min(pivots, default=1.0), max(pivots, default=1.0)
