"""Put a question to the laws of many rows at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...._capture.function import CapturedFunction
from .density import Law
from .exact_logs import ExactLogs


class RowLaws(NamedTuple):
    """A `Likelihood`'s function as it was in one call.

    Attributes:
        log_density: wraps its `LogDensity`, and holds the tensors that it reads.
        shape: that of one draw, whose entries are the columns of y.
    """

    fn: Law
    log_density: CapturedFunction
    shape: tuple[int, ...]

    @property
    def example_row(self) -> tuple[Tensor, ...]:
        """A usable row (p,) of the inputs if the function takes one, and otherwise nothing."""
        return self.log_density.example[2:]

    def ask(self, question: Callable[..., Any], z: Tensor, inputs: Tensor, *more: Tensor) -> Any:
        """The tensors that `question(law, *more)` gives for one row, with N rows in front.

        `z` is (N, k) with N > 0; `inputs` and `more` are (N or 1, ...). The question runs under
        `vmap`, so it may not branch on values.
        """

        def one(z: Tensor, row: Tensor, *own: Tensor) -> Any:
            with self.log_density.fixed_in(z.dtype), ExactLogs():
                return question(self.fn(z, row) if self.example_row else self.fn(z), *own)

        inputs = inputs if self.example_row else z[:1]
        return torch.func.vmap(one)(*(x.expand(len(z), *x.shape[1:]) for x in (z, inputs, *more)))
