"""Refuse work that cannot fit in memory, before it is begun.

A need is a lower bound and a capacity an upper bound, so what is refused could not have run. What
is in use at the moment is not counted, since it may be freed or swapped out.
"""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import torch

SMALL = 2**26  # bytes that need no look at the limits: torch itself takes more
_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")


def require(name: str, what: str, needed: int, device: torch.device) -> None:
    """Raise a `ValueError` that blames the argument `name` unless `needed` bytes fit on `device`.

    `what` describes the request, and completes the words "expected what fits in memory, got".
    """
    if needed <= SMALL:
        return
    size, source = capacity(device)
    if needed > size:
        raise ValueError(
            f"{name}: expected what fits in memory, got {what}, which needs at least "
            f"{needed / 1e9:,.1f} GB of memory; {source} allows {size / 1e9:,.1f} GB"
        )


def require_like(name: str, shape: tuple[int, ...], like: torch.Tensor, copies: int = 1) -> None:
    """`require` for `copies` tensors of this shape, with the dtype and device of `like`."""
    needed = copies * math.prod(shape) * like.element_size()
    if needed > SMALL:
        require(name, f"work on tensors of shape {tuple(shape)}", needed, like.device)


def capacity(device: torch.device) -> tuple[float, str]:
    """The most bytes that this process could ever hold on `device`, and what sets that limit."""
    limits = _host_limits() if device.type == "cpu" else _device_limits(device)
    return min(limits, default=(math.inf, "nothing"))


def _device_limits(device: torch.device) -> Iterator[tuple[float, str]]:
    with contextlib.suppress(AttributeError, AssertionError, RuntimeError):  # not all of them say
        properties = torch.get_device_module(device).get_device_properties(device)
        yield properties.total_memory, f"the device {device}"


def _host_limits() -> Iterator[tuple[float, str]]:
    if sys.platform == "win32":
        return
    import resource

    if sys.platform == "linux":
        for name in ("RLIMIT_AS", "RLIMIT_DATA"):
            if (limit := resource.getrlimit(getattr(resource, name))[0]) != resource.RLIM_INFINITY:
                yield limit, f"this process's {name}"
        swap = _swap()
        yield _cgroup_limit(swap), "this process's cgroup"
    else:  # swap files grow as they are needed, until the disk is full
        disk = os.statvfs("/")
        swap = disk.f_bavail * disk.f_frsize
    yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") + swap, "this machine"


def _swap() -> int:
    for line in _read(_PROC / "meminfo").splitlines():
        if line.startswith("SwapTotal:"):
            return 1024 * int(line.split()[1])
    return 0


def _cgroup_limit(swap: int) -> float:
    """Memory and swap together, under the tightest of this process's groups and their parents."""
    memory, swappable, both = math.inf, float(swap), math.inf
    for line in _read(_PROC / "self/cgroup").splitlines():
        _, controllers, place = line.split(":", 2)
        group = Path(place.lstrip("/"))
        for level in (group, *group.parents):  # a container sees its own group as the root
            if not controllers:  # version 2
                memory = min(memory, _number(_CGROUPS / level / "memory.max"))
                swappable = min(swappable, _number(_CGROUPS / level / "memory.swap.max"))
            elif "memory" in controllers.split(","):
                folder = _CGROUPS / "memory" / level
                memory = min(memory, _number(folder / "memory.limit_in_bytes"))
                both = min(both, _number(folder / "memory.memsw.limit_in_bytes"))
    return min(memory + swappable, both)


def _number(path: Path) -> float:
    text = _read(path).strip()
    return int(text) if text.isdecimal() else math.inf


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
