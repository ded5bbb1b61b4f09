"""Choose the engine and the solver for a problem."""

from typing import NamedTuple

from .._compiler.agreement import Mismatch
from .._compiler.backend import Backend
from .._compiler.backends.llvm.backend import LlvmBackend
from .._compiler.expression import LoweringError, NoMachineCode
from .._cost.problem import Problem
from .._runtime.warning import warn_of_slow_path
from .._solvers import dense, parallel, sequential
from .._solvers.quadratic import Solver
from .code_store import store_for
from .compiled import CompiledEvaluator, check_traceable, traced_operations, verified
from .device import DeviceEngine
from .device_route import device_engine, suits_kernels
from .engine import Engine
from .evaluator import Evaluator
from .fused import LARGEST_FUSED, FusedEngine
from .layerwise import LayerwiseEvaluator
from .linear import LinearEngine, is_linear_gaussian
from .tensor import TensorEngine

SOLVERS: dict[str, Solver] = {"sequential": sequential, "parallel": parallel, "dense": dense}
BACKEND: Backend = LlvmBackend()

_WORTH_COMPILING = 400  # rows, over all calls with one model
_WORTH_COMPILING_AGAIN = 50_000  # for code that the next change of a number will throw away
_ROWS_A_CALL = 40  # what the fixed cost of a call on tensors is worth

# Beyond either of these, code takes seconds. It is made once the tensor path has spent as much.
_LARGEST_QUICK, _MOST_QUICK_OPERATIONS = 8, 8_000
_WORTH_WAITING = 10_000  # rows, up to a state of `_LARGEST_STEADY`
_LARGEST_STEADY = 20  # from here on the wait outgrows the saving, by the square of the size
_WAITING_ROWS_A_CALL = 1_000


class Route(NamedTuple):
    engine: Engine
    plan: str

    @property
    def description(self) -> str:
        """For `print(result)`, after the solve."""
        if isinstance(self.engine, DeviceEngine) and (
            failure := self.engine.evaluate.store.failure
        ):
            return f"tensor path (not compiled: {failure}), parallel solver"
        return self.plan


def choose_route(problem: Problem, solver: str, compile: bool | str) -> Route:
    """The engine for the options of `smooth` with these names."""
    _check_solver(problem, solver, compile)
    count, steps, _ = problem.shape
    if _is_for_triton(problem, compile):
        return _device_route(problem, solver, compile)
    if compile is not True and _shares_matrices(problem, solver):  # code would save nothing
        engine: Engine = LinearEngine(
            problem.to(BACKEND.dtype), Evaluator(problem.terms), sequential
        )
        return Route(engine, "tensor path (linear, with shared matrices), sequential solver")
    note = ""
    worth_it = _is_worth_compiling(problem)
    if count and (compile is True or (compile == "auto" and worth_it)):
        try:
            BACKEND.check_device(problem.y.device)
            if failure := store_for(problem, BACKEND).failure:
                raise NoMachineCode(failure)
            check_traceable(problem)
            if compile is not True:
                _check_wait(problem)
            return _compiled_route(problem, "sequential" if solver == "auto" else solver)
        except LoweringError as error:
            if compile is True and not isinstance(error, Mismatch):
                raise _refusal(error) from error
            if isinstance(error, NoMachineCode):
                warn_of_slow_path(str(error))
            note = f" (not compiled: {error})"
    if solver == "auto":  # the parallel solver has nothing to compile
        large = count * steps >= _WORTH_COMPILING
        solver = "sequential" if problem.y.is_cpu and large else "parallel"
    return _tensor_route(problem, solver, note)


def without_code(problem: Problem, solver: str, compile: bool | str, error: NoMachineCode) -> Route:
    """`choose_route`, now and later, for a model of which a kernel could not be compiled."""
    store_for(problem, BACKEND).failure = str(error)
    return choose_route(problem, solver, compile)


def _is_for_triton(problem: Problem, compile: bool | str) -> bool:
    return compile == "triton" or (problem.y.is_cuda and compile is not False)


def _device_route(problem: Problem, solver: str, compile: bool | str) -> Route:
    """The kernels sweep sequentially, so another solver means the tensor path."""
    note, required = "", compile != "auto"
    if required and solver not in ("auto", "sequential"):
        raise ValueError(
            f"solver: expected 'auto' or 'sequential' with compile={compile!r} on Triton's "
            f"kernels, got {solver!r}"
        )
    if len(problem.y) and (required or (solver == "auto" and suits_kernels(problem))):
        try:
            engine = device_engine(problem, required)
            digits = str(engine.problem.y.dtype).removeprefix("torch.")
            return Route(engine, f"compiled path (Triton, {digits}), sequential solver")
        except LoweringError as error:
            if compile == "triton" or (required and not isinstance(error, Mismatch)):
                raise _refusal(error) from error
            note = f" (not compiled: {error})"
    return _tensor_route(problem, "dense" if solver == "dense" else "parallel", note)


def _refusal(error: LoweringError) -> ValueError:
    return ValueError(
        f"compile: expected a model that can be compiled for y's device, but {error}. "
        "With compile='auto' or False it runs without that code."
    )


def _tensor_route(problem: Problem, solver: str, note: str) -> Route:
    evaluate = (LayerwiseEvaluator if problem.terms.has_network else Evaluator)(problem.terms)
    engine = TensorEngine(problem, evaluate, SOLVERS[solver])
    return Route(engine, f"tensor path{note}, {solver} solver")


def _shares_matrices(problem: Problem, solver: str) -> bool:
    count, _, size = problem.shape
    sweeps = solver in ("auto", "sequential") and problem.y.is_cpu
    return bool(count) and size > LARGEST_FUSED and sweeps and is_linear_gaussian(problem)


def _is_worth_compiling(problem: Problem) -> bool:
    """Counts this call towards the work that the model has done."""
    count, steps, _ = problem.shape
    store = store_for(problem, BACKEND)
    store.work_done += max(count * steps, _ROWS_A_CALL)
    # A learned tensor whose value is part of the code would have each training step compile anew.
    changing = any(x.requires_grad for f in problem.terms.functions for x in f.fixed)
    changing |= problem.bound_values is not None and problem.bound_values.requires_grad
    fleeting = any(function.is_fleeting for function in problem.terms.functions)
    enough = _WORTH_COMPILING_AGAIN if fleeting else _WORTH_COMPILING
    return problem.y.is_cpu and not changing and store.work_done >= enough


def _check_wait(problem: Problem) -> None:
    """Raises `LoweringError` if the code is slow to make, and too little work has been done.

    A small call then counts for more, since its fixed cost is higher with such a model.
    """
    size, store = problem.shape[2], store_for(problem, BACKEND)
    enough = _WORTH_WAITING * max(size, _LARGEST_STEADY) ** 2 // _LARGEST_STEADY**2
    if store.work_done >= enough or store.checked_constants is not None:  # or it has code already
        return
    if size > _LARGEST_QUICK or traced_operations(problem, store) > _MOST_QUICK_OPERATIONS:
        store.work_done += max(0, _WAITING_ROWS_A_CALL - problem.shape[0] * problem.shape[1])
        raise LoweringError(f"that takes seconds, so it waits until {enough:,} rows are solved")


def _compiled_route(problem: Problem, solver: str) -> Route:
    """Raises `LoweringError`, with the reason, if there is none."""
    evaluate, note = verified(problem, BACKEND, lambda store: CompiledEvaluator(problem, store))
    fused = solver == "sequential" and problem.shape[2] <= LARGEST_FUSED
    unfused = LinearEngine if _shares_matrices(problem, solver) else TensorEngine
    engine = (FusedEngine if fused else unfused)(
        problem.to(BACKEND.dtype), evaluate, SOLVERS[solver]
    )
    return Route(engine, f"compiled path{note}, {solver} solver")


def _check_solver(problem: Problem, solver: str, compile: bool | str) -> None:
    _, steps, size = problem.shape
    if solver == "sequential" and not problem.y.is_cpu and compile in ("auto", False):
        raise ValueError(
            f"solver: expected 'auto', 'parallel' or 'dense' for y on {problem.y.device}, "
            "got 'sequential', which runs on the CPU, or with compile=True"
        )
    if solver == "dense" and steps * size > dense.MAX_UNKNOWNS:
        raise ValueError(
            f"solver: expected at most {dense.MAX_UNKNOWNS:,} unknowns for 'dense', got "
            f"{steps:,} x {size}, whose Hessian needs {8e-9 * (steps * size) ** 2:,.1f} GB of "
            "memory. 'sequential' and 'parallel' take the same step in O(T)."
        )
