"""Turn a `Source` into a Triton function, and launch it on the tensors' device and stream."""

import contextlib
import functools
import hashlib
import linecache
import sys
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...expression import LoweringError
from .source import ENTRY, LANES, Source

# The tensor, and its strides between items, rows and columns.
Located = tuple[Tensor, int, int, int]

# Left to itself, the assembler spills registers to fit more warps, which a sweep has no use for.
OPTIONS = {"num_warps": 1, "maxnreg": 255}

_MOST_SCRATCH = 2**30  # bytes, unless one program needs more
_MOST_PROGRAMS = 2**13  # several times what a device holds at once
_patching = threading.RLock()  # also for the interpreter, which patches `triton.language`
_started: set[tuple[str, torch.device]] = set()


class LaunchError(LoweringError):
    """Triton could not compile or start a kernel."""


def is_interpreted() -> bool:
    """Whether `TRITON_INTERPRET` is set. Raises `LoweringError` if there is no Triton."""
    return bool(_triton().knobs.runtime.interpret)


def launch(
    source: Source, count: int, steps: int, arrays: Mapping[str, Located], *further: Any
) -> None:
    """`further` are the entry's arguments after the number of rows."""
    words = []
    for name, column, _ in source.places:
        tensor, *strides = arrays[name]
        words += [tensor.data_ptr() + column * strides[2] * tensor.element_size(), *strides]
    # From pinned memory the copy is queued on the stream, and the host need not wait for it.
    table = torch.tensor(words, dtype=torch.int64, device="cpu", pin_memory=tensor.is_cuda)
    table = table.to(tensor.device, non_blocking=True)
    each = LANES * (steps * source.slots + source.fixed)
    fitting = max(1, _MOST_SCRATCH // (each * source.dtype.itemsize))
    programs = min(-(-count // LANES), fitting, _MOST_PROGRAMS)
    arguments = table, table.new_empty(programs * each, dtype=source.dtype), count, steps, *further
    with contextlib.ExitStack() as stack:
        if interpreted := is_interpreted():
            stack.enter_context(_patching)
            stack.enter_context(np.errstate(all="ignore"))
        if table.is_cuda:  # Triton takes the current device, and that device's current stream
            stack.enter_context(torch.cuda.device(table.device))
        if (source.text, table.device) not in _started:
            stack.enter_context(quick_compilation())
        try:
            function_of(source.text, interpreted)[(programs,)](*arguments, **OPTIONS)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # a compiler, a driver or a C compiler can raise anything
            raise LaunchError(f"Triton failed: {type(error).__name__}: {error}"[:500]) from error
    _started.add((source.text, table.device))


@contextlib.contextmanager
def quick_compilation() -> Iterator[None]:
    """Leave out, for this thread, Triton's pass that shares a tensor's entries among threads.

    With one entry for each thread it changes nothing, and it would take most of the time.
    """
    passes = getattr(sys.modules.get("triton._C.libtriton.passes"), "ttgpuir", None)
    with _patching:
        if (add := getattr(passes, "add_coalesce", None)) is None or passes is None:
            yield
            return
        own = threading.get_ident()
        passes.add_coalesce = lambda *args: None if threading.get_ident() == own else add(*args)
        try:
            yield
        finally:
            passes.add_coalesce = add


@functools.lru_cache(maxsize=256)
def function_of(text: str, interpreted: bool) -> Any:
    """The module's entry. `interpreted` must be what `is_interpreted` says."""
    triton, name = _triton(), f"torchsmooth_{hashlib.sha256(text.encode()).hexdigest()[:16]}"
    # Triton reads a function's source, which `inspect` looks up here.
    linecache.cache[name] = len(text), None, text.splitlines(keepends=True), name
    scope = {"__name__": name, "jit": triton.jit, "tl": triton.language}
    if interpreted:
        # Inner functions then need no wrapper, which is slow and works only if the mode was set
        # before Triton's import. The interpreter patches those of its modules that it sees here.
        scope.update(apart=lambda f: f, smallest=triton.language.min.fn, core=triton.language.core)
    else:
        scope.update(apart=triton.jit(noinline=True), smallest=triton.language.min)
    exec(compile(text, name, "exec", dont_inherit=True), scope)
    return scope[ENTRY]


def _triton() -> Any:
    try:
        import triton
        import triton.knobs
        import triton.language
    except ImportError as error:
        raise LaunchError(
            f"Triton 3.4 or later cannot be imported ({error}); install the extra "
            "`torchsmooth[triton]`"
        ) from error
    return triton
