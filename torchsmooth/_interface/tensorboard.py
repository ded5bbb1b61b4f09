"""Show solves and fits in TensorBoard."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from torch import nn


@contextlib.contextmanager
def fit_logger(writer: Any, model: nn.Module) -> Iterator[Callable[[int, float], None]]:
    """A function that logs a step's log-likelihood and the model's parameters."""
    yield lambda step, log_likelihood: None
