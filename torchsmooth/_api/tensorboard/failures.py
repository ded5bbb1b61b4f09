"""Log the trajectories that failed: counts for every solve, and reports at a bounded rate."""

import numpy as np
import torch

from ..._minimize.history import Failures, Record
from ..._minimize.status import Status, has_estimate
from ..._results.report import name_item
from . import failure_text
from .events import Log, numbers
from .picture import MOST_STRIPS, draw_convergence, draw_measurements, draw_states

_BURST = 10  # reports of one status that may follow each other
_PERIOD = 100  # solves that earn one more
_WORST_FIRST = (Status.NON_FINITE, Status.STALLED, Status.SADDLE, Status.PRECISION)  # then the rest


class FailureLog:
    """The `failures/` tags of one logger.

    Each status has its own allowance of reports, so that one that comes in every solve cannot hide
    a rare one. Time is counted in solves, which makes a run's log repeatable.
    """

    def __init__(self) -> None:
        self._solves = 0
        self._repaid: dict[Status, int] = {}  # the solve by which an allowance is whole again
        self._unreported = 0  # solves with failures since the last report
        self._last_step: int | None = None
        self._last_counts: dict[Status, int] = {}

    def add(self, log: Log, record: Record, step: int, previous: int, insist: bool) -> None:
        """Log the failures, if any, in a solve's last record.

        Args:
            step: the solve's training step.
            previous: the last one that was used in the directory, by any logger.
            insist: write a report whatever the allowance.
        """
        self._solves += 1
        counts = _count(record)
        self._log_counts(log, counts, step, previous)
        if not counts or record.failures is None:
            return
        due = [kind for kind in counts if self._spend(kind)]
        if not (due or insist):
            self._unreported += 1
            return
        ranked = {kind: _worst_first(record, record.failures, kind) for kind in counts}
        kind = (due or list(counts))[0]
        worst = int(ranked[kind][0])
        where = f"step {step}" + f" of rank {log.rank}" * bool(log.rank)
        text = failure_text.write(record, record.failures, ranked, worst, where, self._unreported)
        log.writer.add_text("failures/report", text, step)
        shape = record.status.shape
        caption = f"item {name_item(worst, shape)}: " * bool(shape) + kind.name
        for name, pixels in _pictures(record, record.failures, worst, caption).items():
            log.writer.add_image(f"failures/worst_{name}", pixels, step, dataformats="HWC")
        self._unreported = 0

    def _spend(self, kind: Status) -> bool:
        """Take one report from the allowance of a status, if it has one."""
        repaid = max(self._repaid.get(kind, 0), self._solves) + _PERIOD
        if allowed := repaid <= self._solves + _BURST * _PERIOD:
            self._repaid[kind] = repaid
        return allowed

    def _log_counts(self, log: Log, counts: dict[Status, int], step: int, previous: int) -> None:
        """Zeros are written only beside a failure, to bring the line down.

        TensorBoard shows a sample of a long series, in which they would crowd out a rare failure.
        """
        for kind in counts.keys() | self._last_counts.keys():
            tag = f"failures/{kind.name}"
            # Of a step that another logger or worker wrote, the count is not known here.
            if kind not in self._last_counts and previous == self._last_step:
                log.writer.add_scalar(tag, 0, previous)
            log.writer.add_scalar(tag, counts.get(kind, 0), step)
        self._last_step, self._last_counts = step, counts


def _count(record: Record) -> dict[Status, int]:
    """How many items have each failing status that occurs, the worst status first."""
    counts = torch.bincount(record.status.flatten(), minlength=max(Status) + 1).tolist()
    kinds = dict.fromkeys((*_WORST_FIRST, *Status))
    return {kind: counts[kind] for kind in kinds if counts[kind] and kind != Status.CONVERGED}


def _worst_first(record: Record, failures: Failures, kind: Status) -> np.ndarray:
    """The places in the flat batch with this status, by how far they are from passing its test."""
    places = (record.status.flatten() == kind).nonzero()[:, 0]
    _, value, threshold = numbers(failures.evidence[places]).T
    with np.errstate(all="ignore"):
        miss = np.nan_to_num(value / threshold, nan=np.inf, posinf=np.inf)
    cost = numbers(record.cost.flatten()[places])
    return places.cpu().numpy()[np.lexsort((-cost, -miss))]


def _pictures(record: Record, failures: Failures, item: int, caption: str) -> dict[str, np.ndarray]:
    """Curves by iteration are a picture too, since a chart has no second step for the training."""
    length, taken = int(failures.lengths[item]), int(record.iterations.flatten()[item])
    x, y = (numbers(values[item, :length]) for values in (failures.x, failures.y))
    broken = not has_estimate(record.status.flatten()[item])
    curves = {
        name: numbers(torch.stack([getattr(one, name)[item] for one in failures.progress]))[:taken]
        for name in ("cost", "predicted_decrease", "step_size", "damping")
    }
    return {
        "convergence": draw_convergence(curves, caption),
        "measurements": draw_measurements(y, caption),
        "trajectory": draw_states(x[:, :MOST_STRIPS], caption=caption + ", no estimate" * broken),
    }
