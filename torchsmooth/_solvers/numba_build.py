"""Get the sequential solver's IR from a Numba that has its default settings.

The user's settings can turn Numba off, link the code to Numba's runtime, or abort LLVM, and they
are not ours to change. So where there may be any, a child process without them does the work.
"""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from .._compiler.backends.llvm.machine_code import ENTRY

SOURCE = Path(__file__).with_name("sequential_loops.py")

_SETTINGS = ("NUMBA_", "VS_PROFILER")  # how the variables that Numba reads begin
_PATIENCE = 300  # seconds; a build takes a few
_defaults: dict[str, Any] = {}  # Numba's settings, if it was imported here without any


def sequential_ir(name: str, size: int) -> str:
    """`sequential_loops.compile_to_ir`. The caller holds `build_lock`."""
    if not _numba_has_defaults():
        return _in_child_process(name, size)
    from . import sequential_loops

    _defaults.update(_current_settings())
    return sequential_loops.compile_to_ir(name, size, ENTRY)


def _numba_has_defaults() -> bool:
    if any(key.startswith(_SETTINGS) for key in os.environ) or os.path.exists(".numba_config.yaml"):
        return False
    return "numba" not in sys.modules or _current_settings() == _defaults


def _current_settings() -> dict[str, Any]:
    config = sys.modules["numba"].config
    return {key: value for key, value in vars(config).items() if key.isupper()}


def _in_child_process(name: str, size: int) -> str:
    if getattr(sys, "frozen", False):  # the executable is then the user's application
        raise OSError("there is no Python interpreter to run Numba in")
    environment = {
        key: value
        for key, value in os.environ.items()
        if key == "PYTHONHOME" or not key.startswith((*_SETTINGS, "PYTHON"))
    }
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    child = subprocess.run(
        [sys.executable, "-P", SOURCE, name, str(size), ENTRY],
        cwd=SOURCE.parent,  # Numba looks for its file of settings in the working directory
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        timeout=_PATIENCE,
        check=True,
    )
    return child.stdout.decode()
