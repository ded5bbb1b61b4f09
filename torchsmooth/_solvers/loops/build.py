"""A kernel's IR, ready for the code generator."""

import functools
import hashlib
from pathlib import Path

from ..quadratic import FAINT
from . import kernels


@functools.cache
def source_digest() -> str:
    """Changes whenever the IR may. Raises `OSError` if there are no files to read."""
    files = {Path(__file__), *Path(__file__).parent.glob("*.py")}
    return hashlib.sha256(
        repr((FAINT, [x.read_bytes() for x in sorted(files)])).encode()
    ).hexdigest()


def optimised_ir(name: str, size: int | None, entry: str) -> str:
    """`kernels.write` for this processor. The caller holds `build_lock`.

    The loops are already as they should run, so a few quick passes do.
    """
    import llvmlite.binding as llvm

    module = llvm.parse_assembly(kernels.write(name, size, host_lanes(), entry))
    machine = llvm.Target.from_default_triple().create_target_machine()
    module.data_layout = str(machine.target_data)
    passes = llvm.create_new_module_pass_manager()
    passes.add_simplify_cfg_pass()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_aggressive_dce_pass()
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return str(module)


def host_lanes() -> int:
    """Doubles in a vector. Where registers are narrower than four, LLVM uses several."""
    import llvmlite.binding as llvm

    try:
        return 8 if llvm.get_host_cpu_features().get("avx512f") else 4
    except RuntimeError:  # LLVM cannot list them on every platform
        return 4
