"""Event files, and the steps that are taken in them."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor


@dataclasses.dataclass
class _Run:
    """What all loggers on one directory share, so that none repeats a step of another."""

    free: dict[str, int]  # the next step of each group of charts
    writer: Any = None  # for those that were given none
    event_file: Path | None = None  # if it is deleted, the directory starts afresh


_RUNS: dict[str, _Run] = {}


class Log:
    """Writes to a directory, through the user's writer if there is one."""

    def __init__(self, name: str, target: Any) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self._given = target if isinstance(target, SummaryWriter) else None
        place = target if self._given is None else target.get_logdir()
        wanted = f"{name}: expected a log directory or a SummaryWriter"
        if not isinstance(place, str | os.PathLike):
            raise TypeError(f"{wanted}, got {type(target).__name__}")
        if place == "" or os.path.isfile(place):
            raise ValueError(f"{wanted}, got {'the file ' if place else ''}{str(place)!r}")
        remote = "://" in str(place)
        self.directory = str(place) if remote else os.path.realpath(os.path.expanduser(place))
        self._floor = {"solve": 1, "training": 0, "fit": 0}

    def __getstate__(self) -> dict[str, Any]:
        return {"directory": self.directory, "_given": None, "_floor": dict(self.run.free)}

    @property
    def run(self) -> _Run:
        run = _RUNS.get(self.directory)
        if run is None or (run.event_file is not None and not run.event_file.exists()):
            run = _RUNS[self.directory] = _Run({})
        for group, step in self._floor.items():
            run.free[group] = max(step, run.free.get(group, 0))
        return run

    def claim(self, group: str, wanted: int = 0) -> int:
        """Open the writer, and take the first free step from `wanted` on."""
        from torch.utils.tensorboard import SummaryWriter

        run = self.run
        if self._given is None and run.writer is None:
            run.writer = SummaryWriter(self.directory, flush_secs=5)
        if run.event_file is None:
            run.event_file = next(Path(self.directory).glob("*tfevents*"), None)
        step = max(wanted, run.free[group])
        run.free[group] = step + 1
        return step

    @property
    def writer(self) -> Any:
        return _RUNS[self.directory].writer if self._given is None else self._given

    def close(self) -> None:
        run = self.run
        if self._given is not None:
            self._given.flush()
        elif run.writer is not None:
            run.writer.close()
            run.writer = None

    def mean(self, tag: str, values: Tensor, step: int) -> None:
        if values.numel():
            self.writer.add_scalar(tag, numbers(values).mean(), step)

    def histogram(self, tag: str, values: Tensor, step: int) -> None:
        """`add_histogram` has buckets too wide for a batch of like costs."""
        x = numbers(values[values.isfinite()])
        if len(x):
            limits = np.unique(np.linspace(x.min(), x.max(), 31))
            counts = np.bincount(np.searchsorted(limits, x), minlength=len(limits))
            moments = x.min(), x.max(), len(x), x.sum(), x @ x
            self.writer.add_histogram_raw(tag, *moments, limits.tolist(), counts.tolist(), step)


def numbers(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()
