"""What the rows in the window came with beside their values: labels, and ways for gradients.

Only a leaf, or a slice of one, stays tied to its rows after their own update. Any other graph is
freed by a backward pass and spoiled by an optimiser's step, so keeping it would break the next one.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._inputs.arrays import Data
from ..._inputs.labels import Labels, row_labels
from ..._runtime.torch_internals import is_leaf_or_its_view
from .state import Arrival, Streams, rows_from


class _Mark(NamedTuple):
    """One update's share of a `Trail`."""

    begin: int  # its rows, on the trail's clock
    end: int
    labels: Labels | None
    y: Tensor | None  # (B, n, m), with a graph that lasts
    inputs: Tensor | None
    dropped: Tensor | None  # (B, n)


class Trail(NamedTuple):
    """The marks of those updates in the window that left any, oldest first."""

    clock: int = 0  # rows so far
    marks: tuple[_Mark, ...] = ()

    def after(
        self, y: Data, inputs: Data, arrival: Arrival, dropped: Tensor | None, steps: int
    ) -> Trail:
        """With an update that was given `y` and `inputs`, and has left windows of `steps` rows."""
        end = self.clock + arrival.y.shape[1]
        found = row_labels(y), _lasting(y, arrival.y), _lasting(inputs, arrival.inputs)
        marks = tuple(mark for mark in self.marks if mark.end > end - steps)
        if any(part is not None for part in found):
            marks += (_Mark(self.clock, end, *found, dropped),)
        return Trail(end, marks)

    def without_graphs(self) -> Trail:
        marks = (x._replace(y=None, inputs=None) for x in self.marks if x.labels is not None)
        return Trail(self.clock, tuple(marks))

    def newest_labels(self) -> list[Labels]:
        """Those of the updates since the last one that had none, oldest first."""
        found, end = [], self.clock
        for mark in reversed(self.marks):
            if mark.end != end or mark.labels is None:
                break
            found.append(mark.labels)
            end = mark.begin
        return found[::-1]

    def tied(self, streams: Streams) -> Streams:
        """The same streams, whose rows pass their gradients on to the leaves they came from."""
        if not self.marks or not torch.is_grad_enabled() or not streams.y.shape[1]:
            return streams
        return streams._replace(y=self._tied(streams, "y"), inputs=self._tied(streams, "inputs"))

    def _tied(self, streams: Streams, name: str) -> Tensor:
        values = getattr(streams, name)
        if not (marks := [mark for mark in self.marks if getattr(mark, name) is not None]):
            return values
        (count, steps, size), parts = values.shape, []
        origin = end = min(marks[0].begin, self.clock - steps)
        for mark in marks:
            own = getattr(mark, name).to(values)
            if mark.dropped is not None:
                own = own.masked_fill(mark.dropped.to(own.device).unsqueeze(2), 0)
            parts += [values.new_zeros(count, mark.begin - end, size)] * (mark.begin > end) + [own]
            end = mark.end
        parts.append(values.new_zeros(count, self.clock - end + 1, size))  # the last is for padding
        sources = rows_from(torch.cat(parts, 1), self.clock - origin - streams.lengths, steps)
        return _ValuesOf.apply(values, sources)


def _lasting(given: Data, rows: Tensor) -> Tensor | None:
    """The `rows` that were read from `given`, if a gradient can reach that at any later time."""
    is_tied = rows.requires_grad and isinstance(given, Tensor) and is_leaf_or_its_view(given)
    return rows.clone() if is_tied else None


class _ValuesOf(torch.autograd.Function):
    """The values of the first argument, whose gradient goes to the second."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, sources: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, Tensor]:
        return None, cotangent
