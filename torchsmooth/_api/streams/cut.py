"""Take each stream's window out of arrays that still hold the rows which leave it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._cost.problem import Problem
from ..._cost.rows import live_rows
from .state import Streams, for_all, rows_from


class Cut(NamedTuple):
    """How the old and new rows of an update divide. Tensors are (B, 1)."""

    joined: Tensor  # all of them
    leaving: Tensor
    lengths: Tensor  # of the windows
    most: int  # no stream has more leaving rows
    is_even: bool  # whether all have that many, and no row is padding

    @classmethod
    def of(cls, streams: Streams, lag: int, new_rows: int) -> "Cut":
        """The one that keeps `lag` of the old rows."""
        old, steps = streams.lengths, streams.y.shape[1]
        most = max(steps - lag, 0)
        if streams.is_even:
            counts = steps + new_rows, most, steps + new_rows - most
            joined, leaving, lengths = (for_all(old, count) for count in counts)
            return cls(joined, leaving, lengths, most, True)
        kept = old.clamp_max(lag)
        return cls(old + new_rows, old - kept, kept + new_rows, most, False)

    def holding(self, mask: Tensor) -> "Cut":
        """With no row leaving the masked streams."""
        held = self.leaving * mask
        return Cut(self.joined, self.leaving - held, self.lengths + held, self.most, False)

    def rows(self, values: Tensor, fill: float) -> Tensor:
        """Of `values` (B, T, k), with `fill` in the padded rows. It may be a view."""
        if self.is_even:
            return values.narrow(1, self.most, values.shape[1] - self.most)
        live = live_rows(self.lengths[:, 0], int(self.lengths.max()))
        return torch.where(live.unsqueeze(2), rows_from(values, self.leaving, live.shape[1]), fill)

    def problem(self, whole: Problem, prior: dict[str, Any]) -> Problem:
        """That of the windows, with these fields for their prior."""
        if self.is_even:
            by_row = ((name, x) for name, x in whole.tensors().items() if x.shape[1] > 1)
            arrays = {name: self.rows(x, 0).contiguous() for name, x in by_row}
            return whole.replace(**arrays, lengths=self.lengths, **prior)
        y = self.rows(whole.y, torch.nan)
        items, rows = (torch.arange(size, device=y.device) for size in y.shape[:2])
        window = whole.window(items, self.leaving + torch.minimum(rows, self.lengths - 1))
        return window.replace(y=y, lengths=self.lengths, **prior)
