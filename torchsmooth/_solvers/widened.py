"""Float64 for work that float32 cannot do, through the CPU on a device that has none."""

import torch
from torch import Tensor

from .quadratic import Chain, Minimiser, Quadratic, Solver

_WITHOUT_FLOAT64 = frozenset({"mps"})


def has_float64(device: torch.device) -> bool:
    return device.type not in _WITHOUT_FLOAT64


def to_float64(tensor: Tensor) -> Tensor:
    """Differentiable. A tensor of integers keeps its dtype, and only follows to the CPU."""
    tensor = tensor if has_float64(tensor.device) else tensor.cpu()
    return tensor.double() if tensor.is_floating_point() else tensor


class Widened:
    """A `Solver` that runs another in float64, and answers in the problem's dtype and device."""

    def __init__(self, solver: Solver) -> None:
        self.inner = solver

    def solve(self, problem: Quadratic) -> Minimiser:
        return Minimiser(*_like(problem, self.inner.solve(problem.map(to_float64))[:3]))

    def chain(self, problem: Quadratic) -> Chain:
        return Chain(*_like(problem, self.inner.chain(problem.map(to_float64))))

    def filter(self, problem: Quadratic) -> tuple[Tensor, Tensor]:
        mean, cov = _like(problem, self.inner.filter(problem.map(to_float64)))
        return mean, cov


def _like(problem: Quadratic, parts: tuple[Tensor, ...]) -> list[Tensor]:
    like = problem.residual
    return [(x.to(like.dtype) if x.is_floating_point() else x).to(like.device) for x in parts]
