"""Turn LLVM IR into a callable, or say that this process cannot.

Code is cached under a digest of what was compiled and for which processor. An entry is a line of
the symbols that the code needs from the process, and then the object code.
"""

import contextlib
import ctypes
import functools
import hashlib
import struct
from collections.abc import Callable
from typing import Any

from ...._runtime.forks import build_lock
from . import code_cache

ENTRY = "kernel"
# kernel(table of arguments, scratch memory, first item, end item)
Entry = Callable[[bytes, int, int, int], None]
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2)

_FORMAT = 2  # of the cache's entries
_ELF_64_LITTLE_ENDIAN = b"\x7fELF\x02\x01"


class UnavailableError(Exception):
    """There is no machine code to be had; the message says why."""


def load(description: str, build: Callable[[], str]) -> Entry:
    """The function `kernel` of the IR that `build` returns; `description` must determine it.

    Raises `UnavailableError` if building, compiling or linking fails. Nothing is cached then.
    """
    with build_lock:  # LLVM's global context is not thread-safe
        try:
            name = hashlib.sha256(repr((_FORMAT, _host(), description)).encode()).hexdigest()
            if (cached := code_cache.read(name)) is not None:
                try:
                    return _link(cached)
                except UnavailableError:
                    pass  # the process that wrote it had other symbols
            compiled = _compile(build())
            entry = _link(compiled)
        except UnavailableError:
            raise
        except Exception as error:  # a broken llvmlite can raise anything
            raise UnavailableError(f"{type(error).__name__}: {error}") from error
        code_cache.write(name, compiled)
    return entry


def _compile(ir: str) -> bytes:
    """The entry of the cache for this IR."""
    import llvmlite.binding as llvm

    module = llvm.parse_assembly(ir)
    module.triple = _host()[0]
    module.verify()
    declared = [x.name for x in (*module.functions, *module.global_variables) if x.is_declaration]
    code = _machine().emit_object(module)
    # Only the object shows the library calls that intrinsics turn into.
    if code.startswith(_ELF_64_LITTLE_ENDIAN):
        needed = _undefined_symbols(code)
    else:
        needed = [name.encode() for name in declared if not name.startswith("llvm.")]
    return b" ".join(needed) + b"\n" + code


def _undefined_symbols(elf: bytes) -> list[bytes]:
    import llvmlite.binding as llvm

    file = llvm.ObjectFileRef.from_data(elf)
    tables = {x.name(): x.data() for x in file.sections() if x.name() in (b".symtab", b".strtab")}
    symbols, text = struct.iter_unpack("<I2xH16x", tables[b".symtab"]), tables[b".strtab"]
    names = (text[at : text.index(0, at)] for at, section in symbols if at and section == 0)
    return [name for name in names if name != b"_GLOBAL_OFFSET_TABLE_"]  # the linker's own


def _link(compiled: bytes) -> Entry:
    """LLVM would link a missing symbol to address 0, or abort, so look for each one first."""
    import llvmlite.binding as llvm

    needed, _, code = compiled.partition(b"\n")
    # Making an engine also shows LLVM the symbols of the process.
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    if missing := [name for name in needed.decode().split() if not llvm.address_of_symbol(name)]:
        raise UnavailableError(f"this process has no symbol {', '.join(missing)}")
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    if not (address := engine.get_function_address(ENTRY)):
        raise UnavailableError(f"the code has no function {ENTRY}")
    entry: Any = _SIGNATURE(address)
    entry.engine = engine  # owns the code
    return entry


@functools.cache
def lanes() -> int:
    """How many items a kernel works on side by side: a register's worth, but at least four."""
    with contextlib.suppress(Exception):  # `load` will say what is wrong
        return 8 if "+avx512f" in _host()[2].split(",") else 4
    return 4


@functools.cache
def _host() -> tuple[str, str, str, tuple[int, ...]]:
    import llvmlite.binding as llvm

    llvm.check_jit_execution()  # a security policy may forbid executable memory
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
