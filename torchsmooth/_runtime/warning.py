"""Warnings that point at the user's line, however deep in the package they arise."""

import inspect
import warnings

_NOT_THE_CALLER = ("torchsmooth", "torch", "contextlib")
_slow_path_reasons: list[str] = []


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning at the first caller outside this package and torch."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_CALLER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_slow_path(reason: str) -> None:
    """Say that this installation lacks something that only speed needs; once in a process."""
    if not _slow_path_reasons:
        _slow_path_reasons.append(reason)
        warn(
            f"torchsmooth takes the slower tensor path, since {reason}. The answers are the same.",
            RuntimeWarning,
        )
