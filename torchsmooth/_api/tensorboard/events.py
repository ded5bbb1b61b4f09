"""Where events go and at which steps, for any thread, forked worker and distributed rank."""

import dataclasses
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ..._runtime.forks import fork_safe_lock
from ..._runtime.torch_internals import open_summary_writer, summary_writer_thread
from .event_file import EventFile
from .ranks import current_rank
from .steps import Steps

lock = fork_safe_lock()  # held from a `Log.claim` until that step's events are written


@dataclasses.dataclass
class _Run:
    """What all loggers on one directory share, so that none repeats a step of another."""

    steps: Steps
    writer: EventFile | None = None  # for those that were given none that works
    event_file: Path | None = None  # if it is deleted, the directory starts afresh


_RUNS: dict[str, _Run] = {}


class Log:
    """Writes to a directory, through the user's writer if there is one and it still works.

    Rank r > 0 of a distributed run writes to `rank<r>` inside it instead, which TensorBoard shows
    as a run of its own. The user's writer cannot be sent there, so such a rank leaves it alone.
    """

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
        self.rank = 0
        self._join_run()  # before any fork, so that workers share its steps

    def __getstate__(self) -> dict[str, Any]:
        return {"directory": self.directory, "_given": None, "_floor": self.free_steps}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, rank=0)  # one rank's checkpoint is loaded by all
        self._join_run()

    @property
    def free_steps(self) -> dict[str, int]:
        """The next step of each group of charts."""
        return self._join_run().steps.free

    @property
    def _folder(self) -> str:
        return os.path.join(self.directory, f"rank{self.rank}") if self.rank else self.directory

    def _join_run(self) -> _Run:
        with lock:
            # A log may be made before the process group, and used after that is destroyed.
            if (rank := current_rank()) is not None:
                self.rank = rank
            if self.rank:
                self._given = None
            run = _RUNS.get(self._folder)
            if run is None or (run.event_file is not None and not run.event_file.exists()):
                run = _RUNS[self._folder] = _Run(Steps(self._folder))
            run.steps.skip_to(self._floor)
            return run

    def claim(self, group: str, wanted: int = 0) -> int:
        """Open the writer, and take the first free step from `wanted` on."""
        run = self._join_run()
        if self._given is not None and not _can_write(self._given):
            self._given = None
        if self._given is None and (run.writer is None or run.writer.process != os.getpid()):
            run.writer = EventFile(self._folder)
        if run.event_file is None:
            run.event_file = next(Path(self._folder).glob("*tfevents*"), None)
        return run.steps.claim(group, wanted)

    @property
    def writer(self) -> Any:
        """Where the events of the step that was last claimed go."""
        return _RUNS[self._folder].writer if self._given is None else self._given

    def close(self) -> None:
        with lock:
            run = self._join_run()
            if self._given is not None:
                if not _has_lost_its_thread(self._given):
                    self._given.flush()
            elif run.writer is not None and run.writer.process == os.getpid():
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
            with np.errstate(over="ignore"):  # a diverging cost must not become a warning here
                moments = x.min(), x.max(), len(x), x.sum(), x @ x
            buckets = limits.tolist(), counts.tolist()
            self.writer.add_histogram_raw(tag, *moments, *buckets, global_step=step)


def _can_write(writer: Any) -> bool:
    """Whether a `SummaryWriter` has its thread or, if it was closed, can start another."""
    if _has_lost_its_thread(writer):
        return False
    try:
        open_summary_writer(writer)
    except RuntimeError:
        return False
    return True


def _has_lost_its_thread(writer: Any) -> bool:
    """True in a forked worker, and late in the interpreter's shutdown: writing would hang."""
    thread = summary_writer_thread(writer)
    return sys.is_finalizing() or (thread is not None and not thread.is_alive())


def numbers(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()
