"""The CPU solver: Numba loops over time, specialised to the state size, in float64.

Where machine code cannot be had, the parallel solver gives the same answers in its place.
"""

import functools
import logging
import struct
from importlib import metadata

import torch
from torch import Tensor

from .._compiler.backends.llvm import machine_code, threads
from . import numba_build, parallel
from .quadratic import Chain, Minimiser, Quadratic


def solve(problem: Quadratic) -> Minimiser:
    if (kernel := _kernel("solve", problem.residual.shape[2])) is None:
        change, costate, definite, _ = parallel.solve(problem.map(_precise))
        return Minimiser(change.to(problem.residual), costate.to(problem.residual), definite)
    items, steps, size = problem.residual.shape
    shapes = [(items, steps, size), (items, steps, size), (items,)]
    change, costate, log_determinant = _run(kernel, problem, shapes)
    return Minimiser(change, costate, log_determinant.isfinite())


def chain(problem: Quadratic) -> Chain:
    if (kernel := _kernel("chain", problem.residual.shape[2])) is None:
        return Chain(*(x.to(problem.residual) for x in parallel.chain(problem.map(_precise))))
    blocks = tuple(problem.jacobian.shape)
    return Chain(*_run(kernel, problem, [*[blocks] * 4, blocks[:1]]))


def filter(problem: Quadratic) -> tuple[Tensor, Tensor]:
    if (kernel := _kernel("filter", problem.residual.shape[2])) is None:
        mean, cov = parallel.filter(problem.map(_precise))
        return mean.to(problem.residual), cov.to(problem.residual)
    blocks = tuple(problem.jacobian.shape)
    mean, cov = _run(kernel, problem, [blocks[:3], blocks])
    return mean, cov


def _precise(part: Tensor) -> Tensor:
    return part.detach().double()


def _run(
    kernel: machine_code.Entry, problem: Quadratic, shapes: list[tuple[int, ...]]
) -> list[Tensor]:
    items, steps, size = problem.residual.shape
    outputs = [problem.residual.new_empty(shape, dtype=torch.float64) for shape in shapes]
    arrays = [_precise(part).contiguous() for part in problem.arrays()] + outputs
    words = [items, steps, len(problem.root), *(array.data_ptr() for array in arrays)]
    table = struct.pack(f"{len(words)}q", *words)
    scratch = (2 * steps + 8) * size * (size + 1)
    threads.run(kernel, table, items, 8 * steps * size**3, scratch, keep=arrays)
    return [output.to(problem.residual.dtype) for output in outputs]


@functools.cache
def _kernel(name: str, size: int) -> machine_code.Entry | None:
    """The compiled loops, or None if this process cannot have them."""
    try:
        description = repr((name, size, metadata.version("numba"), numba_build.SOURCE.read_bytes()))
        return machine_code.load(description, lambda: numba_build.sequential_ir(name, size))
    except (machine_code.UnavailableError, metadata.PackageNotFoundError, OSError) as error:
        logging.getLogger("torchsmooth").warning(
            "torchsmooth's sequential solver has no machine code for its %s (%s), so the parallel "
            "solver stands in for it.",
            name,
            error,
        )
        return None
