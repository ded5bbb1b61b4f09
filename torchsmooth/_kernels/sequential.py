"""The CPU solver: Numba loops over time, specialised to the state size, in float64."""

import functools
import struct
from importlib import metadata, resources

import torch
from torch import Tensor

from . import machine_code, threads
from .quadratic import Chain, Minimiser, Quadratic


def solve(problem: Quadratic) -> Minimiser:
    items, steps, size = problem.residual.shape
    shapes = [(items, steps, size), (items, steps, size), (items,)]
    change, costate, log_determinant = _run("solve", problem, shapes)
    return Minimiser(change, costate, log_determinant.isfinite())


def chain(problem: Quadratic) -> Chain:
    blocks = tuple(problem.jacobian.shape)
    return Chain(*_run("chain", problem, [*[blocks] * 4, blocks[:1]]))


def filter(problem: Quadratic) -> tuple[Tensor, Tensor]:
    blocks = tuple(problem.jacobian.shape)
    mean, cov = _run("filter", problem, [blocks[:3], blocks])
    return mean, cov


def _run(name: str, problem: Quadratic, shapes: list[tuple[int, ...]]) -> list[Tensor]:
    items, steps, size = problem.residual.shape
    outputs = [problem.residual.new_empty(shape, dtype=torch.float64) for shape in shapes]
    arrays = [part.detach().double().contiguous() for part in problem[:5]] + outputs
    words = [items, steps, len(problem.root), *(array.data_ptr() for array in arrays)]
    table = struct.pack(f"{len(words)}q", *words)
    scratch = (2 * steps + 8) * size * (size + 1)
    threads.run(_kernel(name, size), table, items, 8 * steps * size**3, scratch, keep=arrays)
    return [output.to(problem.residual.dtype) for output in outputs]


@functools.cache
def _kernel(name: str, size: int) -> machine_code.Entry:
    def build() -> str:
        from . import sequential_loops  # imports Numba, which a warm cache never needs

        return sequential_loops.compile_to_ir(name, size)

    source = resources.files(__package__).joinpath("sequential_loops.py").read_text("utf-8")
    return machine_code.load(repr((name, size, metadata.version("numba"), source)), build)
