"""Log the course of a fit."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._model.learnable import LearnableCovariance
from .events import Log, lock, numbers

_MOST_SCALARS = 16  # a larger parameter is logged as a histogram


@contextlib.contextmanager
def fit_logger(writer: Any, model: nn.Module) -> Iterator[Callable[[int, float], None]]:
    """A function that logs a step's log-likelihood and the model's parameters."""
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
        for name, values in _learned(model):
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
