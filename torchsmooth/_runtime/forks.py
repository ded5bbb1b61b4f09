"""Keep a fork from copying state that only a thread of the parent could release.

A child has one thread. A lock that another thread held, or a pool that it waits for, hangs it.
"""

import contextlib
import ctypes
import functools
import importlib
import os
import sys
import threading
from pathlib import Path
from typing import Any

from .torch_internals import first_vmap_lock

_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC
_IMPORTED_LATE = ("torch.", "tensorboard", "tqdm", "sympy")  # by a first solve, in any thread


def fork_safe_lock() -> Any:
    """A reentrant lock that a fork waits for, so that no child sees half of what it guards."""
    lock = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
    return lock


def _hold_torchs_lock() -> None:
    if (lock := first_vmap_lock()) is not None:
        _held.enter_context(lock)


_held = contextlib.ExitStack()
if hasattr(os, "register_at_fork"):  # first, so it is taken last: who holds one of ours may need it
    os.register_at_fork(
        before=_hold_torchs_lock, after_in_parent=_held.close, after_in_child=_held.close
    )

build_lock = fork_safe_lock()  # held while code is traced or compiled


def _finish_imports() -> None:
    """Wait for such imports in other threads: the child would wait for ever for their locks."""
    awaited: set[str] = set()
    while pending := {name for name in list(sys.modules) if _is_importing(name)} - awaited:
        for name in pending:
            with contextlib.suppress(Exception):  # the importing thread gets the error
                importlib.import_module(name)
        awaited |= pending


def _is_importing(name: str) -> bool:
    if not name.startswith(_IMPORTED_LATE):
        return False
    spec = getattr(sys.modules.get(name), "__dict__", {}).get("__spec__")
    return getattr(spec, "_initializing", False)


def _retire_openmp_threads() -> None:
    """GNU OpenMP in a child would wait for the parent's threads in torch's first large operation.

    Each process starts them again when it next needs them, and no setting changes.
    """
    pause = getattr(ctypes.CDLL(None), "omp_pause_resource_all", None)
    if pause is not None:
        pause(1)  # omp_pause_soft


def _may_have_lost_threads() -> bool:
    """Whether this process is a fork already, in which retiring could itself wait for ever."""
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        return bool(int(fields[6]) & _FORKED_WITHOUT_EXEC)
    except (OSError, IndexError, ValueError):
        return True


def _renew_property_locks() -> None:
    """Before Python 3.12 each `cached_property` computes under one lock for all instances."""
    package = __name__.partition(".")[0]
    modules = [module for name, module in sys.modules.items() if name.startswith(f"{package}.")]
    for owner in (x for module in modules for x in vars(module).values() if isinstance(x, type)):
        for member in vars(owner).values() if owner.__module__.startswith(package) else ():
            if isinstance(member, functools.cached_property):
                vars(member)["lock"] = threading.RLock()


if sys.platform == "linux" and not _may_have_lost_threads():
    os.register_at_fork(before=_retire_openmp_threads)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_finish_imports)
    if sys.version_info < (3, 12):
        os.register_at_fork(after_in_child=_renew_property_locks)
