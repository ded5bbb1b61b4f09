"""Pick the rows of a batch at which a function is needed, and put its results back."""

import torch
from torch import Tensor


class Rows:
    """The rows where `mask` (B, T) is true, as one flat axis of length N.

    Functions never see the other rows, so what those hold reaches no value and no gradient.
    """

    def __init__(self, mask: Tensor) -> None:
        self.shape = mask.shape
        index = mask.flatten().nonzero().squeeze(1)
        self.count = len(index)
        self._index = None if self.count == mask.numel() else index

    def gather(self, values: Tensor) -> Tensor:
        """(B or 1, T or 1, ...) to (N, ...); what all rows share stays (1, ...)."""
        if values.shape[:2] == (1, 1) != self.shape:
            return values[0]
        flat = values.expand(*self.shape, *values.shape[2:]).flatten(0, 1)
        return flat if self._index is None else flat.index_select(0, self._index)

    def scatter(self, values: Tensor, fill: Tensor | None = None) -> Tensor:
        """(N, ...) to (B, T, ...), with `fill` or zero in the other rows."""
        if self._index is not None:
            shape = (self.shape.numel(), *values.shape[1:])
            whole = values.new_zeros(shape) if fill is None else fill.expand(shape).clone()
            values = whole.index_copy_(0, self._index, values)
        return values.unflatten(0, self.shape)


def live_rows(lengths: Tensor, steps: int) -> Tensor:
    """(B, T): true before each item's length."""
    return torch.arange(steps, device=lengths.device) < lengths.unsqueeze(1)
