"""The `Backend` for CPUs."""

import math
from collections.abc import Sequence, Sized

import numpy as np
import torch
from torch import Tensor

from ...backend import Binding
from ...expression import LoweringError
from ...loops import Loops
from ...procedure import Procedure
from ...trace import Program
from . import polynomials
from .kernel import LlvmKernel
from .scheduler import Scheduler

_HUGE = 2**19  # doubles
_FIRST = np.zeros(1, dtype=np.int64)  # kernels only read a selection


class LlvmBackend:
    """Works in float64 whatever the data: on a CPU that costs little, and saves much care."""

    dtype = torch.float64

    def check_device(self, device: torch.device) -> None:
        if device.type != "cpu":
            raise LoweringError(f"compiled code runs on the CPU, and y is on {device}")

    def work(self, program: Program) -> int:
        return polynomials.work(program.nodes)

    def kernel(self, loops: Loops, simd: bool = True) -> LlvmKernel:
        return LlvmKernel(loops, simd)

    def runnable(self, procedure: Procedure, arrays: Sequence[str]) -> Scheduler:
        return Scheduler(procedure, arrays)

    def bind(self, tensor: Tensor) -> Binding:
        shape, strides = tensor.shape, tensor.stride()
        by_row = strides[1] if len(shape) > 1 and shape[1] > 1 else 0
        return (tensor.data_ptr(), strides[0] if shape[0] > 1 else 0, by_row), tensor

    def select(self, items: Tensor | int) -> Sized:
        if isinstance(items, int):
            return _FIRST if items == 1 else np.arange(items, dtype=np.int64)
        return items.numpy().nonzero()[0]

    def empty(self, *shape: int) -> Tensor:
        if math.prod(shape) < _HUGE:
            return torch.empty(shape, dtype=self.dtype, device="cpu")
        # NumPy asks for huge pages, which are several times faster to fill for the first time.
        return torch.from_numpy(np.empty(shape))

    def arranged(self, tensor: Tensor) -> Tensor:
        return tensor.contiguous()
