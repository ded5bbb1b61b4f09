"""Log the course of a fit."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .events import Log, lock, numbers

_MOST_SCALARS = 16  # a larger parameter is logged as a histogram


@contextlib.contextmanager
def fit_logger(
    writer: Any, learned: Callable[[], Iterable[tuple[str, Tensor]]]
) -> Iterator[Callable[[int, float], None]]:
    """A function that logs a step's log-likelihood and the `learned` tensors, by name."""
    if writer is None:
        yield lambda step, log_likelihood: None
        return
    log = Log("writer", writer)
    start = log.free_steps["fit"]

    def log_step(step: int, log_likelihood: float) -> None:
        with lock, torch.no_grad():
            write(step, log_likelihood)

    def write(step: int, log_likelihood: float) -> None:
        step = log.claim("fit", start + step)
        log.writer.add_scalar("fit/log_likelihood", log_likelihood, step)
        for name, values in learned():
            if values.numel() > _MOST_SCALARS:
                log.histogram(f"parameters/{name}", values, step)
                continue
            for index, value in np.ndenumerate(numbers(values)):
                suffix = "".join(f"_{i}" for i in index) if values.numel() > 1 else ""
                log.writer.add_scalar(f"parameters/{name}{suffix}", value, step)
        log.writer.flush()

    try:
        yield log_step
    finally:
        log.close()
