"""Run a compiled kernel over items on as many threads as torch uses.

Plain threads, since the kernels release the GIL. Unlike OpenMP's they survive a fork, and several
callers can use them at once. They only assist: the caller does whatever they do not, so a kernel
also runs where no thread can start, and while the interpreter shuts down.
"""

import contextlib
import ctypes
import functools
import os
import queue
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

import numpy as np
import torch

from .machine_code import Entry

_WORTH_A_THREAD = 1_000_000  # arithmetic operations; waking a thread costs about a fifth of that
_LONGEST_CALL = 500_000_000  # Python sees Ctrl-C only between calls
_MOST_KEPT = 2**21  # doubles of scratch; keeping it saves faulting its pages in on every call
_own = threading.local()


def run(
    entry: Entry, table: bytes, count: int, work: int, memory: int, lanes: int = 1, keep: Any = ()
) -> None:
    """Call `entry` on items 0 to `count`, in groups of `lanes` that each take `work` operations.

    Each thread gets `memory` doubles of its own. `keep` holds the arrays that `table` points to,
    so that they outlive an interrupted call.
    """
    groups = -(-count // lanes)
    if groups == 1 or groups * work < 2 * _WORTH_A_THREAD:
        _memory, address, _ = scratch(memory)
        return entry(table, address, 0, count)
    threads = min(torch.get_num_threads(), groups, groups * work // _WORTH_A_THREAD)
    piece = lanes * max(1, min(_LONGEST_CALL // work, -(-groups // (4 * threads - 3))))

    def call(begin: int) -> bool:
        _memory, address, _ = scratch(memory)
        entry(table, address, begin, min(begin + piece, count))
        return False

    share(call, range(0, count, piece), threads, keep)


def share(task: Callable[[int], bool], pieces: range, threads: int, keep: Any = ()) -> None:
    """Call `task` on each piece, again and again for as long as it returns true."""
    pending, interrupted = iter(pieces), False

    def drain(_: Any) -> None:
        for piece in pending:
            while not interrupted and task(piece):
                pass

    def assist(processors: set[int] | None) -> None:
        if processors:
            with contextlib.suppress(OSError):
                os.sched_setaffinity(0, processors)  # of this pool thread alone
        drain(keep)

    if (threads := min(threads, len(pieces))) <= 1:
        return drain(keep)
    others = _pool(os.getpid()).offer(functools.partial(assist, _other_processors()), threads - 1)
    try:
        drain(keep)
        for other in others:
            if not other.cancel():
                other.result()
    except BaseException:
        interrupted = True
        wait([other for other in others if not other.cancel()])
        raise


def _other_processors() -> set[int] | None:
    """Linux tends to wake a thread on its waker's core, where a short task cannot overlap."""
    if sys.platform != "linux":
        return None
    return os.sched_getaffinity(0) - {_libc().sched_getcpu()}


@functools.cache
def _libc() -> Any:
    return ctypes.CDLL(None)


def scratch(size: int) -> tuple[np.ndarray, int, int]:
    """An array for this thread, and the aligned address and index of `size` doubles in it."""
    kept = getattr(_own, "scratch", None)
    if kept is None or len(kept[0]) < size + 8:
        memory = np.empty(size + 8)
        address = -(-memory.ctypes.data // 64) * 64
        kept = memory, address, (address - memory.ctypes.data) // 8
        if size <= _MOST_KEPT:
            _own.scratch = kept
    return kept


class _Pool:
    """Daemon threads. A `ThreadPoolExecutor` refuses all work once the main thread has ended."""

    def __init__(self) -> None:
        self._tasks: queue.SimpleQueue[tuple[Future[None], Callable[[], None]]]
        self._tasks = queue.SimpleQueue()
        self._size = 0
        self._growing = threading.Lock()

    def offer(self, task: Callable[[], None], copies: int) -> list[Future[None]]:
        """Queue up to `copies` of `task`: fewer, or none, if threads cannot be started."""
        if sys.is_finalizing():  # no other thread runs any more, and starting one would hang
            return []
        with self._growing, contextlib.suppress(RuntimeError):
            while self._size < copies:
                threading.Thread(target=self._serve, name="torchsmooth", daemon=True).start()
                self._size += 1
        futures: list[Future[None]] = [Future() for _ in range(min(copies, self._size))]
        for future in futures:
            self._tasks.put((future, task))
        return futures

    def _serve(self) -> None:
        while True:
            self._complete(*self._tasks.get())  # in a call, so that no idle thread holds arrays

    @staticmethod
    def _complete(future: Future[None], task: Callable[[], None]) -> None:
        if future.set_running_or_notify_cancel():
            try:
                task()
            except BaseException as error:
                future.set_exception(error)
            else:
                future.set_result(None)


@functools.lru_cache(maxsize=1)
def _pool(process: int) -> _Pool:
    """One pool for each process id, because a forked child has none of its parent's threads."""
    return _Pool()
