"""Pick the rows of a batch at which a function is needed, and put its results back."""

import torch
from torch import Tensor
from torch.nn.functional import pad


class Rows:
    """Some rows of a batch (B, T), as one flat axis of length N, which is `count`.

    Functions never see the other rows, so what those hold reaches no value and no gradient.

    Args:
        mask: (B, n), true at the chosen ones among n consecutive rows of each item.
        before, after: how many of the T rows come before and after those n.
        everywhere: a promise that the mask is all true, which saves waiting for a device.
    """

    def __init__(
        self, mask: Tensor, before: int = 0, after: int = 0, everywhere: bool = False
    ) -> None:
        self._shape, self._before, self._after = mask.shape, before, after
        index = None if everywhere else mask.flatten().nonzero().squeeze(1)
        self.count = mask.numel() if index is None else len(index)
        self._index = None if self.count == mask.numel() else index

    def gather(self, values: Tensor, earlier: bool = False) -> Tensor:
        """(B or 1, T or 1, ...) to (N, ...); what all rows share stays (1, ...).

        With `earlier`, each chosen row gets the value of the row before it.
        """
        span, margin = self._shape[1], self._before + self._after
        if margin and values.shape[1] == span + margin:
            values = values.narrow(1, self._before - earlier, span)
        if values.shape[:2] == (1, 1) != self._shape:
            return values[0]
        if values.shape[:2] != self._shape:
            values = values.expand(*self._shape, *values.shape[2:])
        flat = values.flatten(0, 1)
        return flat if self._index is None else flat.index_select(0, self._index)

    def scatter(self, values: Tensor, earlier: bool = False) -> Tensor:
        """(N, ...) to (B, T, ...), with zero in the other rows; the reverse of `gather`."""
        if self._index is not None:
            whole = values.new_zeros(self._shape.numel(), *values.shape[1:])
            values = whole.index_copy_(0, self._index, values)
        values = values.unflatten(0, self._shape)
        if not (self._before or self._after):
            return values
        return pad(
            values, (0, 0) * (values.ndim - 2) + (self._before - earlier, self._after + earlier)
        )


def live_rows(lengths: Tensor, steps: int) -> Tensor:
    """(B, T): true before each item's length."""
    return torch.arange(steps, device=lengths.device) < lengths.unsqueeze(1)
