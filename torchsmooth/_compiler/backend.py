"""What the compiler needs from a kind of machine.

Traces and loops are exact formulas on named arrays. The number format, the way that a sine is
computed, memory and threads all belong to a back end.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence, Sized
from typing import Protocol

import torch
from torch import Tensor

from .loops import Loops
from .procedure import Procedure
from .trace import Program

Binding = object  # a back end's own record of where a tensor lies; it keeps the tensor alive


class Kernel(Protocol):
    """Runnable `Loops`. It may put off compiling until its first call."""

    def __call__(self, items: Sized, steps: int, arrays: Mapping[str, Binding]) -> None:
        """Run every pass over `steps` rows, for each of the `items` that `Backend.select` gave.

        `arrays` has an entry for each name that the loops read or write. Other items are not
        touched. Raises `LoweringError`, before anything is written, if the code cannot be had.
        """


KernelMaker = Callable[[Hashable], Kernel]  # from the key of a `Call`


class Runnable(Protocol):
    """A `Procedure`, and the kernels that items have wanted so far."""

    def __call__(
        self, count: int, steps: int, arrays: Mapping[str, Binding], kernel_of: KernelMaker
    ) -> None:
        """Take each of `count` items, of `steps` rows, from the procedure's start to its end."""


class Backend(Hashable, Protocol):
    """Renders loops as code for one kind of device, and launches it."""

    @property
    def dtype(self) -> torch.dtype:
        """That of every array and all arithmetic."""

    def check_device(self, device: torch.device) -> None:
        """Raise `LoweringError` unless kernels can work on tensors that lie there."""

    def work(self, program: Program) -> int:
        """How many of this machine's operations one application of `program` takes."""

    def kernel(self, loops: Loops, simd: bool = True) -> Kernel:
        """Without `simd`, items are not worked side by side, which suits very wide rows."""

    def runnable(self, procedure: Procedure, arrays: Sequence[str]) -> Runnable:
        """`arrays` are the names of all that the procedure and its kernels may use."""

    def bind(self, tensor: Tensor) -> Binding:
        """An array (B or 1, T or 1, ...) or (B or 1,) that is contiguous or `arranged`."""

    def select(self, items: Tensor | int) -> Sized:
        """The items where a mask (B,) is true, or all of so many. It may count others too."""

    def empty(self, *shape: int) -> Tensor:
        """A large array (B, ...) for a kernel to fill, as if `arranged`."""

    def arranged(self, tensor: Tensor) -> Tensor:
        """An array (B, ...) in the order of memory that suits kernels; a copy if need be."""
