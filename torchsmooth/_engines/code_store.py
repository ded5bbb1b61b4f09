"""What has been traced and compiled for one computation. It outlives calls and models."""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

from torch import Tensor

from .._capture.function import CapturedFunction
from .._compiler.backend import Backend
from .._compiler.expression import LoweringError
from .._compiler.trace import TracingFailed
from .._cost.problem import Problem
from .._runtime.forks import build_lock

_Built = TypeVar("_Built")
_MOST_FAILURES = 3  # of tracing, before they count as a refusal


class CodeStore:
    """Programs and kernels by key, with what is needed to decide whether to use them."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.work_done = 0  # rows solved so far
        self.checked_constants: Tensor | None = None  # those at the last check of the derivatives
        self.checked_functions: list[weakref.ref[CapturedFunction]] = []  # at the last check
        self.failure: str | None = None  # why its kernels are not to be used on their device
        self._built: dict[Hashable, object] = {}
        self._failures = 0

    def get(self, key: Hashable, build: Callable[[], _Built]) -> _Built:
        """Build once. A refusal is remembered too, unless its cause may pass."""
        built = self._built
        if key not in built:
            with build_lock:
                try:
                    built[key] = built[key] if key in built else build()
                except LoweringError as error:
                    self._failures += isinstance(error, TracingFailed)
                    if isinstance(error, TracingFailed) and self._failures < _MOST_FAILURES:
                        raise
                    built[key] = type(error)(str(error))  # without the traceback and its tensors
        if isinstance(found := built[key], LoweringError):
            raise type(found)(str(found))
        return cast("_Built", found)


@functools.lru_cache(maxsize=128)
def _shelf(key: Hashable, backend: Backend) -> list[CodeStore]:
    return [CodeStore(backend)]


def store_for(problem: Problem, backend: Backend, renew: bool = False) -> CodeStore:
    """With `renew`, an empty one takes the place of the present one, which earlier results keep."""
    shapes = problem.inputs.shape[2:], problem.y.shape[2:], problem.noise_numbers.shape[2:]
    shelf = _shelf((problem.terms.computation, problem.y.dtype, shapes), backend)
    if renew:
        work_done, shelf[0] = shelf[0].work_done, CodeStore(backend)
        shelf[0].work_done = work_done
    return shelf[0]
