"""`fold` for an ordinary model on the compiled path: one short kernel on the terms' answers.

It is the filter of `_solvers/marginal.py` without the care for exact, flat and very precise rows,
and says which items need that. Letters are those of `Quadratic`, and R is the filter's root.
"""

import functools
import math
from typing import cast

import torch
from torch import Tensor

from .._compiler import algebra
from .._compiler.algebra import mirrored, solve_lower, zeros
from .._compiler.backend import Kernel
from .._compiler.expression import Array, apply, where
from .._compiler.loops import Loops
from .._cost.manifold import Manifold
from .._solvers.conditions import CANCELLED
from .._solvers.marginal import MOST_RATIO
from .engine import Engine
from .fused import FusedEngine
from .kernel_row import KernelRow, Layout

_TINY = torch.finfo(torch.float64).tiny


def has_fold_kernel(engine: Engine) -> bool:
    """Whether the kernel knows all of its problem: two Gaussian links and one row's losses."""
    problem, terms = engine.problem, engine.problem.terms
    is_plain = not problem.flat and problem.singular_noise is None and terms.process_noise is None
    return type(engine) is FusedEngine and is_plain


def fold_in_kernel(
    engine: Engine, x: Tensor, leaving: Tensor, most: int
) -> tuple[Tensor, Tensor, Tensor]:
    """See `fold`. Returns the mean, the root, and 1 for the items (B,) for which they hold."""
    fused = cast("FusedEngine", engine)
    store, count, size = fused.evaluate.store, x.shape[0], x.shape[2]
    backend = store.backend
    mean, root = x.new_empty(count, 1, size), x.new_empty(count, 1, size, size)
    arrays = {"x": x.contiguous(), "leaving": leaving.to(x.dtype), "is_done": x.new_empty(count)}
    arrays |= {"folded_mean": mean, "folded_root": root}
    bound = fused.data | {name: backend.bind(values) for name, values in arrays.items()}
    kernel = store.get(_loops, functools.partial(_kernel, fused))
    kernel(backend.select(count), most + 1, bound)
    return mean, root, arrays["is_done"]


def _kernel(engine: FusedEngine) -> Kernel:
    """It assumes nothing of the arrays, so one kernel serves a model's every problem."""
    size = engine.problem.shape[2]
    lower = tuple(tuple(j <= i for j in range(size)) for i in range(size))
    layout = Layout(lower, frozenset(engine.data), constrained=True, skewed=False)
    row = KernelRow(engine.problem.terms, engine.evaluate.traced, layout)
    return engine.evaluate.store.backend.kernel(_loops(row))


def _loops(row: KernelRow) -> Loops:
    d, sweep, leaving = row.size, row.loops.add_pass(), row.loops.own("leaving")
    leaves, is_next = apply("lt", row.loops.row, leaving), apply("eq", row.loops.row, leaving)
    x = row.vector("x")
    link = row.links("gauss_newton", x=x, previous=row.vector("x", previous=True))
    seen = row.measurements("gauss_newton", x=x)
    F, W = link["jacobian"], mirrored(seen["curvature"])

    last_change, last_root = sweep.carry((d,)), sweep.carry((d, d))
    change = where(row.first, 0.0, F @ last_change) - link["residual"]
    R, space = (
        algebra.beside(where(row.first, 0.0, F @ last_root), row.L),
        row.space.without_bounds(),
    )
    if (G := link.get("frame")) is not None:
        change, R = G @ change, G @ R
        R = where(is_next, row.formula(Manifold.slope_of_plus, space, change) @ R, R)
    R = _triangular(R)
    M = mirrored(R.T @ W @ R)
    updated = solve_lower(*algebra.cholesky(algebra.with_diagonal(M, 1.0 + M.diagonal())), R.T).T
    root = where(leaves, updated, where(is_next, R, last_root))
    sweep.update(last_root, root)
    sweep.update(last_change, change - updated @ (updated.T @ (seen["gradient"] + W @ change)))

    last_mean = sweep.carry((d,))
    mean = where(is_next, row.formula(Manifold.plus, space, x, change), last_mean)
    sweep.update(last_mean, mean)
    sweep.store_last("folded_mean", mean)
    sweep.store_last("folded_root", root)
    ratio = sweep.largest(where(leaves, sum(M.diagonal()), 0.0))
    is_finite = apply("lt", mean @ mean + sum((root * root).flat), math.inf)
    is_done = apply("and", is_finite, apply("le", ratio, MOST_RATIO))
    sweep.store_last("is_done", where(apply("lt", 0.0, leaving), where(is_done, 1.0, 0.0), 1.0))
    return row.loops


def _triangular(root: Array) -> Array:
    """`marginal.triangular`, on scalars."""
    rows, lower = root.copy(), zeros(len(root), len(root))
    for j, original in enumerate(root):
        square = rows[j] @ rows[j]
        is_dependent = apply("le", square, CANCELLED**2 * (original @ original) + _TINY)
        unit = rows[j] * where(is_dependent, 0.0, apply("div", 1.0, apply("sqrt", square)))
        lower[j:, j] = rows[j:] @ unit
        rows[j:] -= lower[j:, j, None] * unit
    return lower
