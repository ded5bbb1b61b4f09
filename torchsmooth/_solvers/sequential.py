"""The CPU solver: compiled loops over time, in float64.

Where machine code cannot be had, the parallel solver gives the same answers in its place.
"""

import functools
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._compiler.backends.llvm import machine_code, threads
from .._runtime.warning import warn_of_slow_path
from . import parallel
from .blocks import Blocks, CompactQuadratic, Matrices
from .linalg import diagonal
from .loops import build, kernels
from .loops.workspace import LARGEST_UNROLLED, padded
from .quadratic import Chain, Minimiser, Quadratic

_Problem = Quadratic | CompactQuadratic
_HUGE = 2**19  # doubles; from here on NumPy asks for huge pages, which are far quicker to fill


class Factors:
    """Room for the elimination of one problem's matrices, which takes as much as F does."""

    def __init__(self, problem: _Problem) -> None:
        like = problem.residual
        memory = _empty(like, (like.numel() * padded(like.shape[2]) + 8,))
        self.reduced = memory[-memory.data_ptr() // 8 % 8 :]  # no vector straddles cache lines
        self.usable = like.new_zeros(len(like), dtype=torch.float64)


def solve(problem: _Problem, factors: Factors | None = None) -> Minimiser:
    """All calls with one `factors` must have the same F, L and W.

    Those after the first then take O(d^2) a row, for each item that loses at most half its digits
    by that. This is for corrections to an earlier solution.
    """
    if (kernel := _kernel_for("solve", problem)) is None:
        change, costate, definite, _ = parallel.solve(_for_parallel(problem))
        return Minimiser(change.to(problem.residual), costate.to(problem.residual), definite)
    shape = problem.residual.shape
    kept = [None, None] if factors is None else [factors.reduced, factors.usable]
    change, costate, verdict = _run("solve", kernel, problem, [shape, shape, shape[:1]], kept)
    return Minimiser(change, costate, verdict.isfinite())


def chain(problem: _Problem) -> Chain:
    if (kernel := _kernel_for("chain", problem)) is None:
        return Chain(*(x.to(problem.residual) for x in parallel.chain(_for_parallel(problem))))
    shape = problem.residual.shape
    return Chain(*_run("chain", kernel, problem, [*[(*shape, shape[2])] * 4, shape[:1], None]))


def marginals(problem: _Problem, only_variances: bool = False) -> tuple[Tensor, Tensor]:
    """`Chain.cov` or just its diagonal (B, T, d), and `Chain.log_determinant`."""
    if (kernel := _kernel_for("chain", problem)) is None:
        *_, cov, log_determinant = chain(problem)
        return diagonal(cov) if only_variances else cov, log_determinant
    shape = problem.residual.shape
    wanted = [None, shape[:1], shape] if only_variances else [(*shape, shape[2]), shape[:1], None]
    first, second = _run("chain", kernel, problem, [None, None, None, *wanted])
    return (second, first) if only_variances else (first, second)


def filter(problem: _Problem) -> tuple[Tensor, Tensor]:
    if (kernel := _kernel_for("filter", problem)) is None:
        mean, cov = parallel.filter(_for_parallel(problem))
        return mean.to(problem.residual), cov.to(problem.residual)
    shape = problem.residual.shape
    mean, cov = _run("filter", kernel, problem, [shape, (*shape, shape[2])])
    return mean, cov


def _precise(part: Tensor) -> Tensor:
    return part.detach().double()


def _for_parallel(problem: _Problem) -> Quadratic:
    return (problem if isinstance(problem, Quadratic) else problem.dense()).map(_precise)


def _run(
    name: str,
    kernel: machine_code.Entry,
    problem: _Problem,
    shapes: list[Any],
    kept: Sequence[Any] = (),
) -> list[Tensor]:
    """The outputs of these shapes, without those whose shape is None. `kept` follows them."""
    F, L, e, W, g = problem.arrays()
    items, steps, size = e.shape
    outputs = [None if shape is None else _empty(e, shape) for shape in shapes]
    entries: list[Any] = [steps, size, *_entries(F), *_entries(L), *_entries(W)]
    entries += [_precise(e).contiguous(), _precise(g).contiguous(), *outputs, *kept]
    words = [x.data_ptr() if isinstance(x, Tensor) else x or 0 for x in entries]
    table = struct.pack(f"{len(words)}q", *words)
    stacked = size <= LARGEST_UNROLLED or all(x is None for x in kept)
    scratch = kernels.scratch_size(name, steps * stacked, size)
    threads.run(kernel, table, items, 8 * steps * size**3, scratch, keep=entries)
    return [output.to(e.dtype) for output in outputs if output is not None]


def _entries(matrices: Matrices) -> tuple[Tensor, Tensor | None, int]:
    """What a kernel's table holds for one of F, L and W."""
    if isinstance(matrices, Blocks):
        values, index = matrices.values, matrices.index.contiguous()
        return _precise(values).contiguous(), index, index.shape[1] * (len(index) > 1)
    return _precise(matrices).contiguous(), None, matrices.shape[1] * (len(matrices) > 1)


def _empty(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    if torch.Size(shape).numel() < _HUGE:
        return like.new_empty(shape, dtype=torch.float64)
    return torch.from_numpy(np.empty(shape))


def _kernel_for(name: str, problem: _Problem) -> machine_code.Entry | None:
    size = problem.residual.shape[2]
    return _kernel(name, size if size <= LARGEST_UNROLLED else None)


@functools.cache
def _kernel(name: str, size: int | None) -> machine_code.Entry | None:
    """The compiled loops, or None if this process cannot have them."""
    try:
        description = repr((name, size, build.source_digest()))
        return machine_code.load(
            description, lambda: build.optimised_ir(name, size, machine_code.ENTRY)
        )
    except (machine_code.UnavailableError, OSError) as error:
        warn_of_slow_path(f"machine code cannot be had ({error})")
        return None
