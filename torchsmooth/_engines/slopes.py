"""Values and Jacobians of the model's functions themselves, at chosen rows of a batch.

The terms only give what a cost needs: whitened, summed, and nothing where y is missing.
"""

import contextlib
import functools
from collections.abc import Callable

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .._cost import derivatives
from .._cost.manifold import Manifold
from .._runtime import memory
from .affine import is_affine

_ENTRIES = 2**20  # of the Jacobians that are taken at once
Spaces = tuple[Manifold, Manifold]  # of a function's states and of its values


def evaluate(function: CapturedFunction, *rows: Tensor) -> Tensor:
    """`function(*rows)` in their dtype, also for code that accepts only its own."""
    if not function.computation.opaque:
        return function(*rows)
    return function(*(x.to(function.output) for x in rows)).to(rows[0])


def linearise(
    function: CapturedFunction, spaces: Spaces, x: Tensor, inputs: Tensor
) -> tuple[Tensor, Tensor]:
    """The value (N, n) and the Jacobian (N, n, d) at states (N, d) and inputs (N or 1, p)."""
    return derivatives.jacobian_between(
        lambda x: evaluate(function, x, inputs).reshape(len(x), -1), x, *spaces
    )


def without_known(jacobian: Tensor, known: Tensor) -> Tensor:
    """A state that is `known` (..., d) needs no derivative, and may have none."""
    if jacobian.sum().isfinite():
        return jacobian
    return torch.where(known.unsqueeze(-2), 0, jacobian)


class Slopes:
    """A function with n outputs, at the states `x` (B, T, d) and `inputs` (B or 1, T or 1, p).

    Attributes:
        value: (B, T, n); zero in the rows that have not been filled.
        jacobian: (B, T, n, d) in the same way, or (1, 1, n, d) if it `is_shared` by all rows.
    """

    def __init__(
        self, function: CapturedFunction, spaces: Spaces, x: Tensor, inputs: Tensor
    ) -> None:
        self._function, self._spaces, self._x = function, spaces, x
        self._inputs = inputs.expand(*x.shape[:2], -1)
        shape = *x.shape[:2], spaces[1].size
        self.value = x.new_zeros(shape)
        self.is_shared = not any(space.rotations for space in spaces) and is_affine(function)
        if self.is_shared:
            state, *row = (part.detach().to(x.device).to(x)[None] for part in function.example)
            self.jacobian = linearise(function, spaces, state, (*row, state[:, :0])[0])[1][None]
        else:
            memory.require_like("y", (*shape, x.shape[2]), x)
            self.jacobian = x.new_zeros(*shape, x.shape[2])

    def fill(self, mask: Tensor) -> "Slopes":
        """Compute these rows (B, T). The function sees no others."""
        self.fill_at(mask.nonzero())
        return self

    def fill_at(self, places: Tensor) -> None:
        """The same for pairs (N, 2) of an item and a row."""
        piece = max(1, _ENTRIES // self.jacobian.shape[2:].numel())
        for some in places.split(piece) if len(places) else ():
            at = some.unbind(1)
            rows = self._x[at], self._inputs[at]
            if self.is_shared:
                self.value[at] = evaluate(self._function, *rows).reshape(len(some), -1)
            else:
                self.value[at], self.jacobian[at] = linearise(self._function, self._spaces, *rows)


def where_possible(fill: Callable[[Tensor], None], mask: Tensor, inputs: Tensor) -> None:
    """Call `fill` with the places (N, 2) of `mask` (B, T), rows whose `inputs` may hold anything.

    A function may refuse what nothing was meant to use, such as NaN for an index. Such rows are
    left out, with those of the same item that are like them in having NaN or not.
    """
    places, holes = mask.nonzero(), inputs.isnan().any(-1).expand_as(mask)
    attempt = functools.partial(_succeeds, fill)
    if not attempt(places):
        for own in places.split(mask.sum(1).tolist()):
            has_hole = holes[own.unbind(1)]
            attempt(own[has_hole])
            attempt(own[~has_hole])


def _succeeds(fill: Callable[[Tensor], None], places: Tensor) -> bool:
    with contextlib.suppress(IndexError, RuntimeError, ValueError):
        if len(places):
            fill(places)
        return True
    return False
