"""Turn LLVM IR into a callable, through a disk cache that can cost time but never correctness.

A cache file is a SHA-256 digest and then object code. Its name is a digest of what was compiled
and for which processor. Files appear by an atomic rename, so processes can share the folder.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

ENTRY = "kernel"
# kernel(table of arguments, scratch memory, first item, end item)
Entry = Callable[[bytes, int, int, int], None]
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2)

# LLVM's global context is not thread-safe, and a fork must not copy it half-changed.
lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
    )


def load(description: str, build: Callable[[], str]) -> Entry:
    """The function `kernel` of the IR that `build` returns; `description` must determine it."""
    import llvmlite.binding as llvm

    with lock:
        name = hashlib.sha256(repr((_host(), description)).encode()).hexdigest()
        code = _read(name)
        if code is None:
            module = llvm.parse_assembly(build())
            module.triple = _host()[0]
            module.verify()
            code = _machine().emit_object(module)
            _write(name, code)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        entry: Any = _SIGNATURE(engine.get_function_address(ENTRY))
    entry.engine = engine  # owns the code
    return entry


@functools.cache
def _host() -> tuple[str, str, str, tuple[int, ...]]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every platform
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features, llvm.llvm_version_info


def _machine() -> Any:
    import llvmlite.binding as llvm

    triple, processor, features, _ = _host()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(processor, features, opt=2, jit=True)


def _folder() -> Path:
    if chosen := os.environ.get("TORCHSMOOTH_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchsmooth"


def _digest(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def _read(name: str) -> bytes | None:
    try:
        content = (_folder() / name).read_bytes()
    except (OSError, RuntimeError):  # RuntimeError: no home folder
        return None
    return content[32:] if content[:32] == _digest(name, content[32:]) else None


def _write(name: str, code: bytes) -> None:
    with contextlib.suppress(OSError, RuntimeError):
        folder = _folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        handle, draft = tempfile.mkstemp(dir=folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_digest(name, code) + code)
            os.replace(draft, folder / name)
        finally:
            Path(draft).unlink(missing_ok=True)
