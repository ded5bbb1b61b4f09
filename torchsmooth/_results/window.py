"""What `OnlineSmoother.update` returns."""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._inputs.arrays import Data, as_tensor
from .._inputs.labels import Labels
from .._minimize.status import Status
from .plots.arguments import read_item
from .posterior import Posterior
from .prediction.prediction import Prediction
from .result import Result
from .shifted import RowShift, ShiftedPosterior, ShiftedPrediction
from .solution import Solution


class Window(NamedTuple):
    """Where the rows of a result stand in their B streams."""

    lengths: Tensor  # (B, 1): the rows that are shown
    counts: tuple[Tensor, Tensor]  # (B, 1) each: the rows before the solve's, and those
    new_rows: int
    dropped: Tensor | None  # (B, new_rows), if any is true
    labels: list[Labels]  # of the latest updates, oldest first


class WindowResult(Result):
    """A `Result` for the newest rows of some streams. `cost` and `log_likelihood` are those of
    these rows, given all earlier ones.

    A stream with a dropped row has `Status.NON_FINITE`, and the estimates without that row.
    """

    def __init__(self, solution: Solution, window: Window) -> None:
        super().__init__(solution)
        self._window = window
        if window.dropped is not None:
            has_dropped = window.dropped.any(1).view(self.status.shape)
            self.status = self.status.masked_fill(has_dropped, Status.NON_FINITE)
            self.converged = self.converged & ~has_dropped

    @functools.cached_property
    def lengths(self) -> Tensor:
        """`(...)`: how many of the last rows are each stream's own. Padding comes before them."""
        return self._window.lengths.view(self.status.shape).clone()

    @functools.cached_property
    def dropped(self) -> Tensor:
        """`(..., n)`: the new rows that were treated as missing, since they broke the solve."""
        shape, dropped = (*self.status.shape, self._window.new_rows), self._window.dropped
        nothing = self.converged.new_zeros(shape)
        return nothing if dropped is None else nothing | dropped.view(shape)

    def to_frame(self, *, names: Sequence[str] | None = None) -> Any:
        """As for any result. Without an index of y's, rows count from the stream's beginning."""
        own = self._from_the_front()
        vars(own)["_labels"] = self._row_labels()
        return Result.to_frame(own, names=names)

    def _from_the_front(self) -> Result:
        """A shallow copy with the padding after each stream's rows, as frames and plots take it."""
        return copy.copy(self)

    def _row_labels(self) -> Labels | None:
        try:
            import pandas
        except ImportError:  # the frame says so
            return None
        window, shape = self._window, tuple(self.status.shape)
        labels = np.empty(len(window.lengths), object)
        spans = zip(
            window.lengths[:, 0].tolist(), torch.add(*window.counts)[:, 0].tolist(), strict=True
        )
        for i, (length, end) in enumerate(spans):
            parts: list[Any] = [x.flat[i] if x.shape == shape else None for x in window.labels]
            if any(part is None for part in parts) or sum(map(len, parts)) < length:
                labels[i] = pandas.RangeIndex(end - length, end)
            else:
                labels[i] = parts[0].append(parts[1:])[-length:]
        return labels.reshape(shape)

    def __repr__(self) -> str:
        if (dropped := self._window.dropped) is None:
            return super().__repr__()
        return f"{super().__repr__()}\n  without {int(dropped.sum())} bad rows: see `dropped`"


class ShiftedResult(WindowResult):
    """One whose streams differ in length, with each moved so that its newest row comes last."""

    def __init__(self, solution: Solution, window: Window, shift: RowShift) -> None:
        super().__init__(solution, window)
        self._inner, self._shift = Result(solution), shift
        self.mean = shift(self.mean)

    def posterior(self, curvature: str = "exact") -> Posterior:
        return ShiftedPosterior(self._inner.posterior(curvature), self._shift)

    def predict(self, noise: bool = True) -> Prediction:
        return ShiftedPrediction(self._inner.predict(noise), self._shift)

    def plot(self, truth: Data | None = None, **options: Any) -> Any:
        """As for any result. `truth` and `times` have a row for each of `mean`, padding too."""
        place = read_item(options.get("item"), self.status.shape)
        padding = self.mean.shape[-2] - int(self._window.lengths[place])
        if truth is not None and (truth := as_tensor("truth", truth)).ndim:
            truth = truth.roll(-padding, max(truth.ndim - 2, 0))
        if (times := options.get("times")) is not None:
            times = times.numpy(force=True) if isinstance(times, Tensor) else np.asarray(times)
            options["times"] = np.roll(times, -padding)
        return Result.plot(self._from_the_front(), truth, **options)

    def _from_the_front(self) -> Result:
        own, shift, solution = copy.copy(self), self._shift.to_the_front(), self._solution
        sources = shift.sources.view(len(solution.x), -1)
        items, rows = torch.arange(len(sources), device=sources.device), sources.clamp_min(0)
        problem = solution.problem.window(items, rows)
        y = problem.y.masked_fill((sources < 0).unsqueeze(2), torch.nan)
        problem = problem.replace(y=y, lengths=self._window.lengths)
        solution = solution._replace(problem=problem, x=RowShift(sources)(solution.x))
        vars(own).update(_solution=solution, _shift=shift, mean=shift(self._inner.mean))
        return own

    def __getstate__(self) -> dict[str, Any]:
        own = {name: x.detach() if isinstance(x, Tensor) else x for name, x in vars(self).items()}
        return own | {"_solution": self._solution.without_model()}
