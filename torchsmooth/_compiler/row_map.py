"""A traced function as a kernel over independent rows, with a kernel for its backward pass."""

from typing import Any

import torch
from torch import Tensor

from .backend import Backend
from .loops import Loops
from .trace import Program

_WIDE = 100  # outputs of a row
_ROWS = 2**13  # in a backward pass each row holds its own gradient of every shared number


class RowMap:
    """Maps arguments (N or 1, ...) to outputs (N, ...), where N is the first one's length.

    `program` was traced on one row. Its last argument is shared by all rows.
    """

    def __init__(self, program: Program, backend: Backend) -> None:
        loops = Loops()
        *rows, shared = program.inputs
        arguments = [loops.load(f"in{i}", x.shape) for i, x in enumerate(rows)]
        once = loops.add_pass()
        outputs = program(*arguments, loops.shared(f"in{len(rows)}", shared.shape))
        for i, output in enumerate(outputs):
            once.store(f"out{i}", output)
        # Wide outputs are mostly zeros, and moving them out of SIMD lanes costs more than it saves.
        self._wide = len(once.stores) > _WIDE
        if self._wide:
            once.stores = [entry for entry in once.stores if entry[2] != 0]
        self._backend, self._kernel = backend, backend.kernel(loops, simd=not self._wide)
        self._shapes = [output.shape[1:] for output in outputs]

    def __call__(self, *arguments: Tensor) -> tuple[Tensor, ...]:
        count, bind = arguments[0].shape[0], self._backend.bind
        make = arguments[0].new_zeros if self._wide else arguments[0].new_empty
        outputs = tuple(make(count, *shape) for shape in self._shapes)
        arrays = {f"in{i}": bind(x.contiguous()) for i, x in enumerate(arguments)}
        arrays.update((f"out{i}", bind(x)) for i, x in enumerate(outputs))
        if count:
            self._kernel(self._backend.select(count), 1, arrays)
        return outputs


def apply_with_gradient(
    forward: RowMap, backward: RowMap, *arguments: Tensor
) -> tuple[Tensor, ...]:
    """`forward(*arguments)`, differentiable once.

    `backward` maps the arguments but the last, the outputs' cotangents and the last argument to
    the gradients of those arguments that require one.
    """
    return _Differentiable.apply(forward, backward, *arguments)


def pieces(size: int, *arrays: Tensor) -> list[list[Tensor]]:
    """Split arrays of N rows or one into runs of at most `size` rows."""
    starts = range(0, max(len(arrays[0]), 1), size)
    return [[x if len(x) == 1 else x[i : i + size] for x in arrays] for i in starts]


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, forward: RowMap, backward: RowMap, *arguments: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.pull_back = backward
        ctx.save_for_backward(*arguments)
        return forward(*arguments)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        *rows, constants = arguments = ctx.saved_tensors
        needs = ctx.needs_input_grad[2:]
        wanted = [x for x, need in zip(arguments, needs, strict=True) if need]
        parts = [
            [
                gradient.sum(0, keepdim=True) if len(x) == 1 else gradient
                for x, gradient in zip(wanted, ctx.pull_back(*piece), strict=True)
            ]
            for piece in pieces(_ROWS, *rows, *cotangents, constants)
        ]
        gradients = (
            torch.cat(part).sum_to_size(x.shape)
            for x, part in zip(wanted, zip(*parts, strict=True), strict=True)
        )
        return None, None, *(next(gradients) if need else None for need in needs)
