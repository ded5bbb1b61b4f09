"""Hold torch's process-wide switches at safe values while any solve is running.

Matrix products that round as TF32 does leave three digits, far too few for a cost's differences.
Anomaly detection would raise at the NaN by which a trial step leaves a model's domain.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

import torch


class _Holders:
    """The first solve to begin sets the switches, and the last to end puts them back."""

    def __init__(self) -> None:
        self.lock, self.count, self.undo = threading.RLock(), 0, contextlib.ExitStack()


_holders = _Holders()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_holders, "lock", threading.RLock()))


@contextlib.contextmanager
def exact_products(device: torch.device) -> Iterator[None]:
    """Full float32 products and no anomaly detection, in all threads."""
    with _holders.lock:
        _holders.count += 1
    try:
        with _holders.lock:
            _make_safe(device, _holders.undo)
        yield
    finally:
        with _holders.lock:
            _holders.count -= 1
            if not _holders.count:
                _holders.undo.close()


def _make_safe(device: torch.device, undo: contextlib.ExitStack) -> None:
    """Changes only what is unsafe, so a second caller finds nothing to do."""
    if torch.is_anomaly_check_nan_enabled() and torch.is_anomaly_enabled():
        undo.callback(torch.set_anomaly_enabled, True, True)
        torch.set_anomaly_enabled(True, False)
    if not (backends := _backends(device.type)):
        return _make_older_torch_safe(device, undo)
    before = [getattr(backend, "fp32_precision", "ieee") for backend in backends]
    if set(before) <= {"none", "ieee"}:
        return
    for backend, value in zip(backends, before, strict=True):
        undo.callback(_restore, backend, value)
    # torch has an older switch beside these, and refuses to read it if the two disagree.
    with contextlib.suppress(RuntimeError):
        undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
    for backend in backends:
        backend.fp32_precision = "ieee"


def _make_older_torch_safe(device: torch.device, undo: contextlib.ExitStack) -> None:
    if (before := torch.get_float32_matmul_precision()) != "highest":
        undo.callback(torch.set_float32_matmul_precision, before)
        torch.set_float32_matmul_precision("highest")
    if device.type == "cuda" and torch.backends.cudnn.allow_tf32:
        undo.callback(setattr, torch.backends.cudnn, "allow_tf32", True)
        torch.backends.cudnn.allow_tf32 = False


def _restore(backend: Any, value: str) -> None:
    backend.fp32_precision = "none"  # if the value was inherited, it stays so
    if backend.fp32_precision != value:
        backend.fp32_precision = value


@functools.cache
def _backends(device: str) -> list[Any]:
    """Those with a switch of their own, which older torch lacks."""
    if not hasattr(torch.backends.mkldnn, "matmul"):
        return []
    convolutions = torch.backends.cudnn if device == "cuda" else torch.backends.mkldnn
    return [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul, convolutions.conv]
