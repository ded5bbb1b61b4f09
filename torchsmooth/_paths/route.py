"""Choose the path and the solver for a problem."""

from typing import Any, NamedTuple

import torch

from .._kernels import dense, parallel, sequential
from .._kernels.lowering.expression import LoweringError
from .._problem.problem import Problem
from .agreement import Mismatch
from .compiled import CompiledEvaluator
from .engine import Engine
from .evaluator import Evaluator, part_of
from .fused import FusedEngine
from .library import library_for

SOLVERS: dict[str, Any] = {"sequential": sequential, "parallel": parallel, "dense": dense}

_WORTH_COMPILING = 400  # rows, over all calls with one model
_ROWS_A_CALL = 40  # what the fixed cost of a call on tensors is worth
LARGEST_FUSED = 12  # state size; the unrolled sweep grows with its cube
# The largest come first, so that a refusal is quick.
_TERMS = (
    *("predict_hessian", "loss_exact", "predict_jacobian", "loss_safe"),
    *("loss_error", "predict", "loss", "mismatch"),
)


class Route(NamedTuple):
    engine: Engine
    description: str


def choose_route(problem: Problem, solver: str, compile: bool | str) -> Route:
    _check_solver(problem, solver)
    count, steps, size = problem.shape
    library = library_for(problem)
    library.work_done += max(count * steps, _ROWS_A_CALL)
    # A learned tensor whose value is part of the code would have each training step compile anew.
    settled = not any(x.requires_grad for f in problem.terms.functions for x in f.fixed)
    worth_it = settled and library.work_done >= _WORTH_COMPILING
    note = ""
    if count and (compile is True or (compile == "auto" and worth_it and problem.y.is_cpu)):
        try:
            evaluate, note = _compile(problem)
        except LoweringError as error:
            if compile is True and not isinstance(error, Mismatch):
                raise ValueError(
                    f"compile: expected a model that can be compiled, but {error}. "
                    "With compile='auto' or False it runs on the tensor path."
                ) from error
            note = f" (not compiled: {error})"
        else:
            name = "sequential" if solver == "auto" else solver
            kind = FusedEngine if name == "sequential" and size <= LARGEST_FUSED else Engine
            precise = problem.map(lambda x: x.double() if x.dtype == torch.float32 else x)
            engine = kind(precise, evaluate, SOLVERS[name])
            return Route(engine, f"compiled path{note}, {name} solver")
    if solver == "auto":  # the parallel solver has nothing to compile
        large = count * steps >= _WORTH_COMPILING
        solver = "sequential" if problem.y.is_cpu and large else "parallel"
    engine = Engine(problem, Evaluator(problem.terms), SOLVERS[solver])
    return Route(engine, f"tensor path{note}, {solver} solver")


def _compile(problem: Problem) -> tuple[CompiledEvaluator, str]:
    """Checked code for the problem, and a note if it had to be traced again."""
    if not problem.y.is_cpu:
        raise LoweringError(f"compiled code runs on the CPU, and y is on {problem.y.device}")
    for function in problem.terms.functions:
        if function.identity.opaque:
            raise LoweringError(
                f"{function.name} makes tensors out of torch's sight (TorchScript, "
                "torch.from_numpy or a nested torch.func transform), so a trace could go stale"
            )
        if any(x.layout != torch.strided for x in function.captured):
            raise LoweringError(f"{function.name} uses a sparse tensor")
    library = library_for(problem)
    has_passed = library.checked_constants is not None
    try:
        return _verified(CompiledEvaluator(problem, library)), ""
    except Mismatch as error:
        if not has_passed:  # a new trace would be no better
            raise
        evaluate = CompiledEvaluator(problem, library_for(problem, renew=True))
        return _verified(evaluate), f" (traced again: {error})"


def _verified(evaluate: CompiledEvaluator) -> CompiledEvaluator:
    for term in _TERMS:
        try:
            evaluate.program(term)
        except LoweringError as error:
            raise type(error)(f"in the {part_of(term)} {error}") from error
    evaluate.verify()
    return evaluate


def _check_solver(problem: Problem, solver: str) -> None:
    _, steps, size = problem.shape
    if solver == "sequential" and not problem.y.is_cpu:
        raise ValueError(
            f"solver: expected 'auto', 'parallel' or 'dense' for y on {problem.y.device}, "
            "got 'sequential', which runs on the CPU"
        )
    if solver == "dense" and steps * size > dense.MAX_UNKNOWNS:
        raise ValueError(
            f"solver: expected at most {dense.MAX_UNKNOWNS:,} unknowns for 'dense', got "
            f"{steps:,} x {size}, whose Hessian needs {8e-9 * (steps * size) ** 2:,.1f} GB of "
            "memory. 'sequential' and 'parallel' take the same step in O(T)."
        )
