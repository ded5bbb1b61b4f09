"""The steps that are taken in one directory, counted together with forked workers."""

import contextlib
import mmap
import os
import sys
from collections.abc import Iterator

GROUPS = ("solve", "training", "fit")  # of charts, each with steps of its own


class Steps:
    """The next free step of each group. The caller keeps the threads of one process apart."""

    def __init__(self, directory: str) -> None:
        self._directory = directory
        self._free = memoryview(mmap.mmap(-1, 8 * len(GROUPS))).cast("q")  # forks share it

    @property
    def free(self) -> dict[str, int]:
        return dict(zip(GROUPS, self._free, strict=True))

    def claim(self, group: str, wanted: int) -> int:
        """Take the first free step from `wanted` on."""
        index = GROUPS.index(group)
        with _exclusively(self._directory):
            step = max(wanted, self._free[index])
            self._free[index] = step + 1
        return step

    def skip_to(self, floor: dict[str, int]) -> None:
        """Count the steps below each group's `floor` as taken."""
        for index, group in enumerate(GROUPS):
            if self._free[index] < floor[group]:
                with _exclusively(self._directory):
                    self._free[index] = max(self._free[index], floor[group])


@contextlib.contextmanager
def _exclusively(directory: str) -> Iterator[None]:
    """Keep other processes out, where the directory can be locked. A killed one lets go."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):
                handle = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
                stack.callback(os.close, handle)
                fcntl.flock(handle, fcntl.LOCK_EX)
        yield
