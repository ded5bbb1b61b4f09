"""Show solves and fits in TensorBoard."""

import contextlib
import dataclasses
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._iteration.history import Record
from .._iteration.status import Status
from .._problem.arrays import check_count
from .._problem.covariance import LearnableCovariance

_MOST_SCALARS = 16  # a larger parameter is logged as a histogram


class TensorBoardLogger:
    """A `callback` that shows solves in TensorBoard, for any batch shape `(...)`.

    Every solve adds one point to the `training/` charts. Some are also shown by iteration, one
    after another, under `solve/` and `spread/`. Events are on disk when a solve returns.

    Args:
        log_dir_or_writer: a directory, or a `SummaryWriter`, which is never closed here.
        every: show every n-th solve by iteration, from the first. The default thins them out:
            solves 1 to 10, 20, 30 to 100, 200, 300 and so on.

    A deep copy is the same logger. An unpickled one carries on in the same directory.
    """

    def __init__(self, log_dir_or_writer: Any, *, every: int | None = None) -> None:
        self._every = None if every is None else check_count("every", every, 1)
        self._log = _Log("log_dir_or_writer", log_dir_or_writer)
        self._solves = self._wanted_step = 0
        self._first_iterate: np.ndarray | None = None

    @property
    def step(self) -> int:
        """The training step of the next solve. It counts solves from 0, and can be set.

        It never goes back to a step that holds a solve: the next free one is taken instead.
        """
        return max(self._wanted_step, self._log.run.free["training"])

    @step.setter
    def step(self, value: int) -> None:
        self._wanted_step = check_count("step", value, 0)

    def __call__(self, record: Record) -> None:
        """Log one iteration, whose tensors are `(...)`."""
        if not isinstance(record, Record):
            raise TypeError(f"record: expected an iteration's record, got {type(record).__name__}")
        if record.iteration == 1:
            self._solves, self._first_iterate = self._solves + 1, None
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
            return (self._solves - 1) % self._every == 0
        return len(str(self._solves).rstrip("0")) == 1

    def _log_iteration(self, record: Record) -> None:
        log, step = self._log, self._log.claim("solve")
        healthy = record.status != Status.NON_FINITE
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
            self._log_picture(record.mean[healthy][:1], step)

    def _log_picture(self, iterate: Tensor, step: int) -> None:
        """`iterate` is (1, T, d), or (0, T, d) if every item has failed."""
        if len(iterate):
            x = _numbers(iterate[0, :, :_MOST_STRIPS])
            used = np.flatnonzero(x.any(1))  # padded rows are zero
            x = x[: used[-1] + 1] if len(used) else x
            x = x[:: 1 + len(x) // 2000]
            if self._first_iterate is None:
                self._first_iterate = x
            self._log.image("solve/trajectory", _draw(self._first_iterate, x), step)

    def _log_solve(self, record: Record) -> None:
        log, step = self._log, self._log.claim("training", self._wanted_step)
        log.writer.add_scalar("training/failures", int((~record.converged).sum()), step)
        if record.cost.numel():
            log.mean("training/iterations", record.iterations, step)
            log.mean("training/most_iterations", record.iterations.max(), step)
            log.mean("training/cost", record.cost[record.status != Status.NON_FINITE], step)


@contextlib.contextmanager
def fit_logger(writer: Any, model: nn.Module) -> Iterator[Callable[[int, float], None]]:
    """A function that logs a step's log-likelihood and the model's parameters."""
    if writer is None:
        yield lambda step, log_likelihood: None
        return
    log = _Log("writer", writer)
    start = log.run.free["fit"]

    @torch.no_grad()
    def log_step(step: int, log_likelihood: float) -> None:
        step = log.claim("fit", start + step)
        log.writer.add_scalar("fit/log_likelihood", log_likelihood, step)
        for name, values in _learned(model):
            if values.numel() > _MOST_SCALARS:
                log.histogram(f"parameters/{name}", values, step)
                continue
            for index, value in np.ndenumerate(_numbers(values)):
                suffix = "".join(f"_{i}" for i in index) if values.numel() > 1 else ""
                log.writer.add_scalar(f"parameters/{name}{suffix}", value, step)
        log.writer.flush()

    try:
        yield log_step
    finally:
        log.close()


def _learned(model: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """What is being fitted, with covariances in the user's terms and not as their parameters."""
    for path, module in model.named_modules():
        own = [(n, p) for n, p in module.named_parameters(path, recurse=False) if p.requires_grad]
        if not own or not isinstance(module, LearnableCovariance):
            yield from own
            continue
        matrix = module.matrix
        yield f"{path}.variance", matrix.diagonal()
        if module.mixing is not None:
            scale = matrix.diagonal().sqrt()
            rows, columns = torch.tril_indices(len(matrix), len(matrix), -1, device=matrix.device)
            yield f"{path}.correlation", (matrix / scale.outer(scale))[rows, columns]


# Event files


@dataclasses.dataclass
class _Run:
    """What all loggers on one directory share, so that none repeats a step of another."""

    free: dict[str, int]  # the next step of each group of charts
    writer: Any = None  # for those that were given none
    event_file: Path | None = None  # if it is deleted, the directory starts afresh


_RUNS: dict[str, _Run] = {}


class _Log:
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
            self.writer.add_scalar(tag, _numbers(values).mean(), step)

    def histogram(self, tag: str, values: Tensor, step: int) -> None:
        """`add_histogram` has buckets too wide for a batch of like costs."""
        x = _numbers(values[values.isfinite()])
        if len(x):
            limits = np.unique(np.linspace(x.min(), x.max(), 31))
            counts = np.bincount(np.searchsorted(limits, x), minlength=len(limits))
            moments = x.min(), x.max(), len(x), x.sum(), x @ x
            self.writer.add_histogram_raw(tag, *moments, limits.tolist(), counts.tolist(), step)

    def image(self, tag: str, pixels: np.ndarray, step: int) -> None:
        """`add_image` needs Pillow, which not every TensorBoard brings."""
        from tensorboard.compat.proto.summary_pb2 import Summary

        height, width = pixels.shape
        png = _encode(pixels)
        image = Summary.Image(height=height, width=width, colorspace=3, encoded_image_string=png)
        summary = Summary(value=[Summary.Value(tag=tag, image=image)])
        self.writer.file_writer.add_summary(summary, step)


def _numbers(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()


# The picture, drawn with NumPy alone

_MOST_STRIPS, _WIDTH, _HEIGHT, _PLANE = 6, 640, 440, 256
_PEN = 4  # pixels; thinner strokes vanish when TensorBoard shrinks the picture to fit its card
_PAPER, _BACKDROP, _BEFORE, _NOW, _TEXT = range(5)
_PALETTE = bytes.fromhex("ffffff f2f2f2 bbbbbb 1f77b4 555555")
_GLYPHS = {  # five rows of three pixels, an octal digit for each row
    **{"0": "75557", "1": "26227", "2": "71747", "3": "71717", "4": "55711", "5": "74717"},
    **{"6": "74757", "7": "71111", "8": "75757", "9": "75717", "-": "00700", "+": "02720"},
    **{".": "00002", ",": "00024", "e": "25743", "x": "00525", " ": "00000"},
    **{"[": "32223", "]": "62226"},
}


def _draw(first: np.ndarray, now: np.ndarray) -> np.ndarray:
    """Palette indices: two iterates (T, d) over time, beside the plane of components 0 and 1."""
    size = now.shape[1]
    pixels = np.full((_HEIGHT, _WIDTH), _PAPER, np.uint8)
    strips = pixels
    if size > 1:
        top = (_HEIGHT - _PLANE) // 2
        plane, strips = pixels[top:-top, :_PLANE], pixels[:, _PLANE + 2 * _PEN :]
        _panel(plane, first[:, :2], now[:, :2], "x0, x1")
    for i, strip in enumerate(np.array_split(strips, size)):
        curves = (np.stack([np.linspace(0, 1, len(x)), x[:, i]], 1) for x in (first, now))
        span = f"{now[:, i].min():.3g}, {now[:, i].max():.3g}"
        _panel(strip, next(curves), next(curves), f"x{i} [{span}]")
    return pixels


def _panel(pixels: np.ndarray, first: np.ndarray, now: np.ndarray, title: str) -> None:
    """Two curves (n, 2), scaled to fill the panel with the second."""
    pixels[2:-2] = _BACKDROP
    inside = pixels[2 * _PEN : -_PEN, 2 * _PEN : -_PEN]
    rows = np.array([[int(row) for row in _GLYPHS[letter]] for letter in title]).T
    text = (rows[..., None] & [4, 2, 1, 0]).reshape(5, -1).repeat(_PEN, 0).repeat(_PEN, 1)
    inside[np.nonzero(text[:, : inside.shape[1]])] = _TEXT
    area = inside[: len(text) : -1].T  # indexed by (right, up)
    room = np.array(area.shape) - _PEN
    low, high = now.min(0) / 2, now.max(0) / 2  # halves, so that no difference overflows
    for curve, colour in ((first, _BEFORE), (now, _NOW)):
        with np.errstate(all="ignore"):
            unit = np.where(high > low, (curve / 2 - low) / (high - low), 0.5)
        corners = (0.05 + 0.9 * unit.clip(-2, 3)) * room
        along = np.r_[0, np.abs(np.diff(corners, axis=0)).max(1).cumsum()]
        stops = np.linspace(0, along[-1], int(along[-1]) + 2)
        dots = np.stack([np.interp(stops, along, c) for c in corners.T], 1).round().astype(int)
        right, up = dots[((dots >= 0) & (dots <= room)).all(1)].T
        for i, j in np.ndindex(_PEN, _PEN):
            area[right + i, up + j] = colour


def _encode(pixels: np.ndarray) -> bytes:
    """A PNG file of palette indices (height, width)."""
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", *pixels.shape[::-1], 8, 3, 0, 0, 0),
        b"PLTE" + _PALETTE,
        b"IDAT" + zlib.compress(np.pad(pixels, ((0, 0), (1, 0))).tobytes()),  # filter 0 on each row
        b"IEND",
    ]
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)
