"""The `Backend` for NVIDIA GPUs, and for Triton's interpreter."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence, Sized
from typing import cast

import torch
from torch import Tensor

from ...backend import Binding, KernelMaker
from ...expression import LoweringError
from ...loops import Loops
from ...procedure import Procedure
from ...trace import Program
from . import launch
from .entries import kernel_source, procedure_source
from .functions import FORMULAS
from .launch import Located
from .source import Source

_FORMULA = 30  # operations in one, roughly
_ROWS_A_LAUNCH = 200_000  # of one warp; Ctrl-C and a display's watchdog need launches to end


@dataclasses.dataclass(frozen=True)
class TritonBackend:
    """Its large arrays have the items side by side in memory, so that a warp's loads coalesce."""

    dtype: torch.dtype
    device: torch.device

    def check_device(self, device: torch.device) -> None:
        if device.type not in ("cpu", "cuda") or (device.type == "cuda" and torch.version.hip):
            raise LoweringError(f"Triton's kernels are for NVIDIA GPUs, and y is on {device}")
        if not launch.is_interpreted() and device.type == "cpu":
            raise LoweringError("y is on the CPU, where Triton runs only under TRITON_INTERPRET=1")

    def work(self, program: Program) -> int:
        return sum(_FORMULA if node.op in FORMULAS else 1 for node in program.nodes)

    def kernel(self, loops: Loops, simd: bool = True) -> "TritonKernel":
        return TritonKernel(loops, self.dtype)

    def runnable(self, procedure: Procedure, arrays: Sequence[str]) -> "TritonProcedure":
        return TritonProcedure(procedure, self)

    def bind(self, tensor: Tensor) -> Binding:
        strides = [
            x if size > 1 else 0 for size, x in zip(tensor.shape, tensor.stride(), strict=True)
        ]
        by_column = next((x for x in reversed(strides[1:]) if x), 0)
        return tensor, strides[0], strides[1] if tensor.ndim > 1 else 0, by_column

    def select(self, items: Tensor | int) -> Sized:
        """The mask itself: counting it would make the host wait."""
        return _everything(self.device).expand(items) if isinstance(items, int) else items

    def empty(self, *shape: int) -> Tensor:
        rotated = torch.empty(*shape[1:], shape[0], dtype=self.dtype, device=self.device)
        return rotated.movedim(-1, 0)

    def arranged(self, tensor: Tensor) -> Tensor:
        return tensor.movedim(0, -1).contiguous().movedim(-1, 0)


@functools.cache
def _everything(device: torch.device) -> Tensor:
    return torch.tensor([True], device=device)  # a copy that is waited for, so for any stream


class TritonKernel:
    """A `Kernel`. Its source is written on first use, since most serve only in a procedure."""

    def __init__(self, loops: Loops, dtype: torch.dtype) -> None:
        self.loops, self._dtype = loops, dtype
        self._source: Source | None = None

    def __call__(self, items: Sized, steps: int, arrays: Mapping[str, Binding]) -> None:
        self._source = self._source or kernel_source(self.loops, self._dtype)
        mask, located = cast("Tensor", items), cast("Mapping[str, Located]", arrays)
        launch.launch(self._source, len(mask), steps, located, mask, mask.stride(0))


class TritonProcedure:
    """A `Runnable` that is one Triton function, with all the kernels that it may ever call."""

    def __init__(self, procedure: Procedure, backend: TritonBackend) -> None:
        self._procedure, self._backend = procedure, backend
        self._source: Source | None = None

    def __call__(
        self, count: int, steps: int, arrays: Mapping[str, Binding], kernel_of: KernelMaker
    ) -> None:
        if self._source is None:
            keys = (call.kernel for call in self._procedure.calls)
            kernels = {key: cast("TritonKernel", kernel_of(key)).loops for key in keys}
            self._source = procedure_source(self._procedure, kernels, self._backend.dtype)
        states = torch.zeros(count + 1, dtype=torch.int32, device=self._backend.device)
        located, turn = cast("Mapping[str, Located]", arrays), 0
        while count and (turn == 0 or states[count].item() == turn):
            turn += 1
            patience = max(1, _ROWS_A_LAUNCH // steps)
            launch.launch(self._source, count, steps, located, states, patience, turn)
