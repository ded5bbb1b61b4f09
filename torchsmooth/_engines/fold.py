"""Fold the rows that leave a window into the prior of the first row that stays.

That prior is the prediction of the row from the rows before it, with the model expanded around the
last solution. It is the filter's Gaussian and not the smoother's, which would count the data that
stay a second time. Bounds and constraints are turned off outside a solve, so they leave no trace in
it but the point of expansion.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._cost.term import Curvature
from .._runtime.small import is_true
from .._solvers.linalg import FLAT, diagonal, identity, times
from .._solvers.marginal import Marginal, last_marginal, triangular
from .engine import Engine
from .fold_kernel import fold_in_kernel, has_fold_kernel
from .point import Point
from .tiers import Tier, choose_tiers

_WIDE = 1e4  # times the deviations that a flat direction has without its flat part


class FoldedPrior(NamedTuple):
    """A prior for each item, as `Problem` holds one. The mean is NaN where the fold broke down.

    A `Problem` has flat components, and no flat mixtures of them. Where one is left, as after one
    position of a target of unknown speed, the root has a merely wide column in its place.
    """

    mean: Tensor  # (B, 1, d)
    root: Tensor  # (B, 1, d, d)
    is_widened: Tensor | None  # (B, 1): the items with such a column; None if there are none


def fold(engine: Engine, x: Tensor, leaving: Tensor, most: int) -> FoldedPrior:
    """The prior of row `leaving` (B, 1) of each item, in the engine's dtype.

    Args:
        engine: of a problem whose items all reach that row.
        x: (B, T, d), the states to expand around.
        leaving: where it is zero, the result is meaningless.
        most: the largest of `leaving`.
    """
    if has_fold_kernel(engine):
        mean, root, is_done = fold_in_kernel(engine, x, leaving, most)
        if is_true(is_done):
            return FoldedPrior(mean, root, None)
        pending = is_done == 0
    else:
        mean = engine.problem.prior_mean.expand(len(x), -1, -1).clone()
        root = engine.problem.prior_root.expand(len(x), -1, -1, -1).clone()
        pending = leaving[:, 0] > 0
    items, is_widened = pending.nonzero()[:, 0], torch.zeros_like(leaving, dtype=torch.bool)
    head, x = _head(engine, x, items, leaving[items])
    everyone = Tier(torch.arange(len(items), device=x.device), False, False, False)
    for tier in choose_tiers(head, x, finds_map=True) or [everyone]:
        found = _fold_quadratic(tier.engine(head), x[tier.items], tier.exact)
        for whole, part in zip((mean, root, is_widened), found, strict=True):
            whole[items[tier.items]] = part.to(whole.dtype).to(whole.device).unsqueeze(1)
    return FoldedPrior(mean, root, is_widened if is_widened.any() else None)


def _head(engine: Engine, x: Tensor, items: Tensor, leaving: Tensor) -> tuple[Engine, Tensor]:
    """The leaving rows of these items, and the next row with nothing but the link that leads to it.

    Any other term of that row stays in the window, so it has to be taken out here.
    """
    rows = torch.arange(int(leaving.max()) + 1, device=x.device)
    places = torch.minimum(rows, leaving)
    head = engine.problem.window(items, places)
    y = torch.where((rows < leaving).unsqueeze(-1), head.y, torch.nan)
    x = torch.where((rows <= leaving).unsqueeze(-1), x[items[:, None], places], 0)
    return engine.on(head.replace(y=y, lengths=leaving + 1)), x


def _fold_quadratic(engine: Engine, x: Tensor, is_exact: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The general way, which knows no term: the fields of `FoldedPrior` without their row axis."""
    problem = engine.problem
    x = x.to(problem.y.device).to(problem.y.dtype)
    duals = (torch.zeros_like(problem.y),) * 2 if is_exact else ()
    curvature: Curvature = "reweighted" if problem.terms.process_noise else "gauss_newton"
    quadratic = engine.inspect.linearise(Point(x, torch.zeros_like(x), duals), curvature)
    found = last_marginal(quadratic, problem.live)
    items, rows = torch.arange(len(x), device=x.device), problem.lengths[:, 0] - 1
    if quadratic.frames is not None:  # to the state's own change, and then to that of the new mean
        frame = quadratic.frames.frame[items, rows]
        change = times(frame, found.mean)
        frame = problem.space.slope_of_plus(change) @ frame
        found = Marginal(
            change, frame @ found.root, None if found.flat is None else frame @ found.flat
        )
    root, is_widened = _as_prior_root(found)
    mean = problem.space.without_bounds().plus(
        x[items, rows].to(root.device).to(root.dtype), found.mean
    )
    # A root that is not finite would sway choices that are made for the whole batch.
    is_sound = root.square().to(x.dtype).isfinite().all(2).all(1, keepdim=True)
    root = torch.where(is_sound.unsqueeze(2), root, identity(root))
    return torch.where(is_sound, mean, torch.nan), root, is_widened


def _as_prior_root(marginal: Marginal) -> tuple[Tensor, Tensor]:
    """The lower root (B, d, d), and the items (B,) for which a flat direction was made wide."""
    root = marginal.root
    if marginal.flat is None:
        return triangular(root), torch.zeros_like(root[:, 0, 0], dtype=torch.bool)
    flat = triangular(marginal.flat)
    # A component is flat if it has a column to itself, or if the columns span all that they touch.
    has_pivot = diagonal(flat) != 0
    is_spanned = (has_pivot == flat.any(2)).all(1, keepdim=True)
    is_flat = has_pivot & (is_spanned | (flat.count_nonzero(1) == 1))
    root, mixed = (part * ~is_flat.unsqueeze(2) for part in (root, flat))
    deviation = torch.linalg.vector_norm(root, dim=2, keepdim=True)
    scale = torch.where(mixed != 0, deviation / mixed.abs(), 0).amax(1, keepdim=True)
    root = triangular(torch.cat([root, _WIDE * torch.where(scale > 0, scale, 1) * mixed], 2))
    return root + torch.diag_embed(is_flat.to(root.dtype) * FLAT**0.5), mixed.any(2).any(1)
