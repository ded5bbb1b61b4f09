"""The callback that logs solves."""

import threading
from typing import Any, Self

import numpy as np
from torch import Tensor

from ..._inputs.checks import check_count
from ..._minimize.history import Record
from ..._minimize.status import has_estimate
from .events import Log, lock, numbers
from .failures import FailureLog
from .picture import MOST_STRIPS, draw_states


class _Solve(threading.local):
    """The solve that the calling thread is in."""

    number = 0  # among all that the logger has seen, from 1
    first_iterate: np.ndarray | None = None


class TensorBoardLogger:
    """A `callback` that shows solves in TensorBoard, for any batch shape `(...)`.

    Every solve adds one point to the `training/` charts. Some are also shown by iteration, one
    after another, under `solve/` and `spread/`. Trajectories that fail are counted by status under
    `failures/`, and at a bounded rate named, explained and drawn there, at the training step.
    Events are on disk when a solve returns.

    Args:
        log_dir_or_writer: a directory, or a `SummaryWriter`, which is never closed here.
        every: show every n-th solve by iteration, from the first. The default thins them out:
            solves 1 to 10, 20, 30 to 100, 200, 300 and so on. If it is given, the failures of
            these solves are always reported in full.

    Threads and forked workers can share a logger; each worker writes a file of its own.
    Rank r > 0 of a distributed run writes to the folder `rank<r>` inside the directory.
    A deep copy is the same logger. An unpickled one carries on in the same directory.

    Examples:
        >>> model = ts.StateSpaceModel(lambda x: x, lambda x: x, 1.0, 1.0, [0.0], 1.0)
        >>> with ts.TensorBoardLogger("runs/solve") as logger:
        ...     result = ts.smooth(model, [1.0, 2.0], callback=logger)
    """

    def __init__(self, log_dir_or_writer: Any, *, every: int | None = None) -> None:
        self._every = None if every is None else check_count("every", every, 1)
        self._log = Log("log_dir_or_writer", log_dir_or_writer)
        self._solves = self._wanted_step = 0
        self._current, self._failures = _Solve(), FailureLog()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_current"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_failures": FailureLog()} | state, _current=_Solve())

    @property
    def step(self) -> int:
        """The training step of the next solve. It counts solves from 0, and can be set.

        It never goes back to a step that holds a solve: the next free one is taken instead.
        """
        return max(self._wanted_step, self._log.free_steps["training"])

    @step.setter
    def step(self, value: int) -> None:
        self._wanted_step = check_count("step", value, 0)

    def __call__(self, record: Record) -> None:
        """Log one iteration, whose tensors are `(...)`."""
        if not isinstance(record, Record):
            raise TypeError(f"record: expected an iteration's record, got {type(record).__name__}")
        with lock:
            if record.iteration == 1:
                self._solves += 1
                self._current.number, self._current.first_iterate = self._solves, None
            if self._is_detailed() and record.cost.numel():
                self._log_iteration(record)
            if record.last:
                self._log_solve(record)
                self._log.writer.flush()

    def close(self) -> None:
        """Close the event file, unless the writer is the caller's. A later solve opens another."""
        self._log.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        return f"TensorBoardLogger({str(self._log.directory)!r})"

    def _is_detailed(self) -> bool:
        if self._every is not None:
            return (self._current.number - 1) % self._every == 0
        return len(str(self._current.number).rstrip("0")) == 1

    def _log_iteration(self, record: Record) -> None:
        log, step = self._log, self._log.claim("solve")
        healthy = has_estimate(record.status)
        # Items that have stopped would drag the step's figures towards their stale values.
        moved = healthy & (record.iterations == record.iteration)
        decrease = record.predicted_decrease
        quantities = {
            "cost": record.cost[healthy],
            "log10_predicted_decrease": decrease[moved & (decrease > 0)].log10(),
            "damping": record.damping[moved],
            "step_size": record.step_size[moved],
        }
        for name, values in quantities.items():
            log.mean(f"solve/{name}", values, step)
            if record.cost.numel() > 1:
                log.histogram(f"spread/{name}", values, step)
        log.mean("solve/share_converged", record.converged, step)
        if record.mean is not None and (record.last or record.iteration.bit_count() == 1):
            first = healthy.flatten().nonzero()[:1, 0]
            self._log_picture(record.mean.reshape(-1, *record.mean.shape[-2:])[first], step)

    def _log_picture(self, iterate: Tensor, step: int) -> None:
        """`iterate` is (1, T, d), or (0, T, d) if every item has failed."""
        if len(iterate):
            x = numbers(iterate[0, :, :MOST_STRIPS])
            used = np.flatnonzero(x.any(1))  # padded rows are zero
            x = x[: used[-1] + 1] if len(used) else x
            if self._current.first_iterate is None:
                self._current.first_iterate = x
            picture = draw_states(x, self._current.first_iterate)
            self._log.writer.add_image("solve/trajectory", picture, step, dataformats="HWC")

    def _log_solve(self, record: Record) -> None:
        log, previous = self._log, self._log.free_steps["training"] - 1
        step = log.claim("training", self._wanted_step)
        log.writer.add_scalar("training/failures", int((~record.converged).sum()), step)
        if record.cost.numel():
            log.mean("training/iterations", record.iterations, step)
            log.mean("training/most_iterations", record.iterations.max(), step)
            log.mean("training/cost", record.cost[has_estimate(record.status)], step)
        asked_for = self._every is not None and self._is_detailed()
        self._failures.add(log, record, step, previous, insist=asked_for)
