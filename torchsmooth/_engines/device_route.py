"""Whether a problem gets Triton's kernels, and in which precision."""

import torch
from torch import Tensor

from .._compiler.agreement import Mismatch
from .._compiler.backends.triton.backend import TritonBackend
from .._compiler.backends.triton.launch import LaunchError
from .._compiler.expression import LoweringError
from .._cost.problem import Problem
from .._runtime.small import by_value
from .._solvers import parallel
from .._solvers.linalg import diagonal
from .code_store import store_for
from .compiled import check_traceable, traced_operations, verified
from .device import DeviceEngine, DeviceEvaluator, give_up
from .float32 import MOST_ERROR
from .fused import LARGEST_FUSED

# These three are estimates from counts of operations, not measurements.
_WORTH_COMPILING = 1_000_000  # rows, over all calls with one model; compiling takes minutes
_ROWS_A_CALL = 2_000  # what the launches of a solve on tensors are worth
_FEW, _LONG = 128, 2_000  # items and rows: a scan over time then keeps more of the device busy

_MOST_OPERATIONS = 2_000  # of a step, for 'auto': more take many minutes to compile
_EXACT_ROWS = 2**24  # float32 counts no further


def suits_kernels(problem: Problem) -> bool:
    """Whether `compile="auto"` should try them on a GPU. Counts this call towards that."""
    count, steps, size = problem.shape
    store = store_for(problem, TritonBackend(torch.float64, problem.y.device))
    store.work_done += max(count * steps, _ROWS_A_CALL)
    functions = problem.terms.functions
    changing = any(f.is_fleeting or any(x.requires_grad for x in f.fixed) for f in functions)
    is_wide = size <= LARGEST_FUSED and (count >= _FEW or steps <= _LONG)
    if changing or problem.terms.has_network:  # whose matrix products suit a GPU as they are
        return False
    return is_wide and store.work_done >= _WORTH_COMPILING


def device_engine(problem: Problem, required: bool) -> DeviceEngine:
    """Raises `LoweringError`, with the reason, if there is none."""
    if (size := problem.shape[2]) > LARGEST_FUSED:
        raise LoweringError(f"Triton's kernels take at most {LARGEST_FUSED} states, not {size}")
    if problem.y.dtype == torch.float32 and _may_fit_float32(problem):
        try:
            return _in(torch.float32, problem, required)
        except Mismatch:
            pass  # digits cancel inside a function, or float64 will fail too
    return _in(torch.float64, problem, required)


def _in(dtype: torch.dtype, problem: Problem, required: bool) -> DeviceEngine:
    backend = TritonBackend(dtype, problem.y.device)
    store = store_for(problem, backend)
    if store.failure is not None:
        raise LoweringError(store.failure)
    try:
        backend.check_device(problem.y.device)
        check_traceable(problem)
        if not required and (count := traced_operations(problem, store)) > _MOST_OPERATIONS:
            raise LoweringError(f"a step of {count:,} operations needs compile=True")
        evaluate, _ = verified(problem, backend, lambda s: DeviceEvaluator(problem, s, required))
    except (LaunchError, Mismatch) as error:
        if not required and (dtype == torch.float64 or isinstance(error, LaunchError)):
            give_up(store_for(problem, backend), error, required)
        raise
    if dtype == torch.float32:
        evaluate.in_float64 = lambda: _in(torch.float64, problem, required).evaluate
    return DeviceEngine(problem.to(dtype), evaluate, parallel)


def _may_fit_float32(problem: Problem) -> bool:
    """False if rounding the prior mean drowns the process noise, which spares all items a try."""
    mean, root = problem.prior_mean, problem.process_root
    if problem.shape[1] >= _EXACT_ROWS:
        return False
    if len(mean) > 1 or root.shape[:2] != (1, 1):  # no item's precision may depend on another's
        return True
    pairs = zip(mean.tolist()[0][0], by_value(_pivots, root), strict=True)
    return not any(
        0 < pivot * MOST_ERROR < abs(x) * torch.finfo(mean.dtype).eps for x, pivot in pairs
    )


def _pivots(root: Tensor) -> list[float]:
    return diagonal(root)[0, 0].tolist()
