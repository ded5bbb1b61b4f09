"""Turn a `Source` into a Triton function, and launch it on the tensors' device and stream."""

import contextlib
import functools
import hashlib
import linecache
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...expression import LoweringError
from .source import ENTRY, LANES, Source

# The tensor, and its strides between items, rows and columns.
Located = tuple[Tensor, int, int, int]

_MOST_SCRATCH = 2**30  # bytes, unless one program needs more
_MOST_PROGRAMS = 2**13  # several times what a device holds at once
_interpreter = threading.Lock()  # it patches `triton.language` while it runs


class LaunchError(LoweringError):
    """Triton could not compile or start a kernel."""


def is_interpreted() -> bool:
    """Whether `TRITON_INTERPRET` is set. Raises `LoweringError` if there is no Triton."""
    return bool(_triton().knobs.runtime.interpret)


def launch(
    source: Source, count: int, steps: int, arrays: Mapping[str, Located], *further: Any
) -> None:
    """`further` are the source's leading arguments after the scratch memory."""
    located = [arrays[name] for name in source.arrays]
    like = next(x for x, *_ in located if x.is_floating_point())
    each = LANES * max(1, steps * source.slots + source.settled)
    fitting = max(1, _MOST_SCRATCH // (each * like.element_size()))
    programs = min(-(-count // LANES), fitting, _MOST_PROGRAMS)
    arguments = [count, steps, like.new_empty(programs * each), *further]
    arguments += [part for one in located for part in one]
    with contextlib.ExitStack() as stack:
        if interpreted := is_interpreted():
            stack.enter_context(_interpreter)
            stack.enter_context(np.errstate(all="ignore"))
        if like.is_cuda:  # Triton takes the current device, and that device's current stream
            stack.enter_context(torch.cuda.device(like.device))
        try:
            function_of(source.text, interpreted)[(programs,)](*arguments, num_warps=1)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # a compiler, a driver or a C compiler can raise anything
            raise LaunchError(f"Triton failed: {type(error).__name__}: {error}"[:500]) from error


@functools.lru_cache(maxsize=256)
def function_of(text: str, interpreted: bool) -> Any:
    """The module's entry. `interpreted` must be what `is_interpreted` says."""
    triton, name = _triton(), f"torchsmooth_{hashlib.sha256(text.encode()).hexdigest()[:16]}"
    # Triton reads a function's source, which `inspect` looks up here.
    linecache.cache[name] = len(text), None, text.splitlines(keepends=True), name
    # Its own functions keep the mode in which it was imported, unless they are wrapped anew.
    smallest = triton.jit(triton.language.min.fn)
    scope = {"__name__": name, "jit": triton.jit, "tl": triton.language, "smallest": smallest}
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
