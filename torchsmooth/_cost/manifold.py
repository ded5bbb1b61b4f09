"""The space that states, or measurements, live in.

Nothing else in the package adds a change to a state or subtracts two states.
"""

import dataclasses
import math

import torch
from torch import Tensor


@dataclasses.dataclass(frozen=True)
class Manifold:
    """Points (..., `size`), and changes of them (..., `tangent_size`).

    Steps, residuals and covariances are all in terms of changes. `minus(plus(x, change), x)` is
    `change` for any small one. Both are plain torch, so that kernels can trace them.

    Attributes:
        angles: the components that are the same after a whole turn. A point keeps its count of
            turns, so that a trajectory has no jumps, but a difference never holds one.
    """

    size: int
    angles: tuple[int, ...] = ()

    @property
    def tangent_size(self) -> int:
        return self.size

    @property
    def is_flat(self) -> bool:
        """Whether `plus` and `minus` are linear."""
        return not self.angles

    def plus(self, point: Tensor, change: Tensor) -> Tensor:
        """The point that `change` leads to from `point`."""
        return point + change

    def minus(self, point: Tensor, origin: Tensor) -> Tensor:
        """The shortest change that leads from `origin` to `point`; angles are in (-pi, pi]."""
        change = point - origin
        if not self.angles:
            return change
        turns = torch.ceil(change.detach() * (0.5 / math.pi) - 0.5)
        periods = [2 * math.pi * (i in self.angles) for i in range(self.size)]
        return change - turns * torch.tensor(periods, dtype=change.dtype, device=change.device)
