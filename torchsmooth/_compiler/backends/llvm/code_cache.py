"""Keep machine code on disk, in a cache that can cost time but never correctness.

A file is a SHA-256 digest of its name and its content, and then that content. Files appear by an
atomic rename, so processes can share the folder. What is read here gets executed, so neither a
folder nor a file is used if another user can write to it. Nothing in this module raises because of
the file system: a failed read is a miss, and a failed write is skipped.
"""

import contextlib
import functools
import hashlib
import logging
import os
import re
import stat
import sys
import tempfile
import time
from pathlib import Path

_DEFAULT_LIMIT = 64 * 10**6  # bytes, or several thousand kernels
_LARGEST_FILE = 2**25  # bytes; far above any kernel, and still quick to read
_BLOCK = 4096  # what even the smallest file takes on disk
_DIGEST_SIZE = 32
_ABANDONED = 3600  # seconds, after which a draft's writer must have been killed
_NAME = re.compile("[0-9a-f]{64}")
_DRAFT = re.compile(r"[0-9a-f]{64}\.\w+\.draft")
# Follow no link, and do not wait for a writer to a FIFO.
_READ_FLAGS = os.O_RDONLY | sum(
    getattr(os, flag, 0) for flag in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY")
)
_UNUSABLE = (OSError, RuntimeError)  # the second: there is no home folder


def read(name: str) -> bytes | None:
    """What `write` stored under `name`, 64 hexadecimal digits; None unless intact and private."""
    try:
        folder = _folder()
        content = _intact_content(folder / name) if _is_usable(folder) else None
    except _UNUSABLE:
        return None
    if content is not None:
        with contextlib.suppress(OSError):
            os.utime(folder / name)  # eviction goes by the time of the last use
    return content


def write(name: str, content: bytes) -> None:
    """Store `content` under `name` if that is possible, and keep the folder within its limit."""
    with contextlib.suppress(*_UNUSABLE):
        folder = _folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_usable(folder) or _DIGEST_SIZE + len(content) > _LARGEST_FILE:
            return
        handle, draft = tempfile.mkstemp(".draft", f"{name}.", folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_digest(name, content) + content)
            with contextlib.suppress(OSError):
                (folder / name).rmdir()  # a rename replaces anything but a directory
            os.replace(draft, folder / name)
        finally:
            Path(draft).unlink(missing_ok=True)
        _evict(folder)


def _folder() -> Path:
    if chosen := os.environ.get("TORCHSMOOTH_CACHE_DIR"):
        return Path(chosen).expanduser()
    caches = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (caches if caches.is_absolute() else Path.home() / ".cache") / "torchsmooth"


def _limit() -> int:
    """In bytes. A setting that is not a number of at least 0 is ignored."""
    try:
        limit = int(float(os.environ["TORCHSMOOTH_CACHE_MB"]) * 10**6)
    except (KeyError, ValueError, OverflowError):
        return _DEFAULT_LIMIT
    return limit if limit >= 0 else _DEFAULT_LIMIT


def _is_usable(folder: Path) -> bool:
    private = _is_private(folder, folder.stat())
    if not private:
        _report_once(folder)
    return private


def _is_private(path: Path, status: os.stat_result) -> bool:
    """Whether only this user and the administrator can write to it."""
    if sys.platform == "win32":  # modes say nothing there, but a profile is private
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid in (os.geteuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _report_once(folder: Path) -> None:
    # Not `warnings.warn`, which a filter can turn into an error.
    logging.getLogger("torchsmooth").warning(
        "torchsmooth does not cache compiled code in %s, because another user can write there. "
        "Set TORCHSMOOTH_CACHE_DIR to a folder of your own with mode 700.",
        folder,
    )


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _intact_content(path: Path) -> bytes | None:
    """The checks are made on the open file, so that swapping any part of its path gains nothing."""
    handle = os.open(path, _READ_FLAGS)
    try:
        status = os.fstat(handle)
        plausible = stat.S_ISREG(status.st_mode) and status.st_size <= _LARGEST_FILE
        if not (plausible and _is_private(path, status)):
            return None
        stored = os.read(handle, status.st_size)
    finally:
        os.close(handle)
    digest, content = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
    return content if digest == _digest(path.name, content) else None


def _evict(folder: Path) -> None:
    """Delete abandoned drafts and, above the limit, the files that were used longest ago.

    The folder may hold the user's files too. Only the digest proves that a file is ours.
    """
    files = []
    for entry in list(os.scandir(folder)):
        with contextlib.suppress(OSError):  # another process may be evicting too
            status = entry.stat(follow_symlinks=False)
            if _NAME.fullmatch(entry.name):
                files.append((status.st_mtime_ns, entry.name, max(status.st_size, _BLOCK)))
            elif _DRAFT.fullmatch(entry.name) and status.st_mtime < time.time() - _ABANDONED:
                os.unlink(entry)
    limit = _limit()
    if sum(size for *_, size in files) <= limit:
        return
    room = 0.75 * limit  # so that the next writes need not read every file again
    for _, name, size in sorted(files, reverse=True):
        with contextlib.suppress(OSError):
            if _intact_content(folder / name) is not None and (room := room - size) < 0:
                (folder / name).unlink()
