"""Compile the GPU kernels of a solve with no GPU present, and read what the assembler made."""

import contextlib
import re
import subprocess
import tempfile
import time
from typing import NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

import torchsmooth as ts
from torchsmooth._compiler.backends.triton import launch
from torchsmooth._compiler.backends.triton.source import Source
from torchsmooth._engines import code_store, device
from torchsmooth._minimize import rivals

_POINTERS = {
    torch.float64: "*fp64",
    torch.float32: "*fp32",
    torch.int64: "*i64",
    torch.int32: "*i32",
    torch.bool: "*i1",
}


class Launch(NamedTuple):
    source: Source
    pointers: tuple[str, ...]  # the types of its tensors, in order


class Compiled(NamedTuple):
    registers: int
    spilled: int  # bytes that a thread stores for want of registers
    seconds: float
    ptx: str


@contextlib.contextmanager
def interpreted():
    """Run Triton's interpreter inside, and yield the list of the launches that it gets."""
    launches, original = [], launch.launch

    def watched(source, count, steps, arrays, *further):
        dtypes = torch.int64, source.dtype, *(x.dtype for x in further if torch.is_tensor(x))
        launches.append(Launch(source, tuple(_POINTERS[dtype] for dtype in dtypes)))
        original(source, count, steps, arrays, *further)

    with triton.knobs.runtime.scope(), mock.patch.object(launch, "launch", watched):
        triton.knobs.runtime.interpret = True
        yield launches


def kernels_of(model, y, inputs=None) -> list[Launch]:
    """Those of a solve, a race of starts, the covariances and the gradient. Two rows will do."""
    with interpreted() as launches, mock.patch.object(device, "check_on_sample"):
        y = y.clone().requires_grad_()
        options = {"compile": "triton", "max_iterations": 1, "on_failure": "ignore"}
        result = ts.smooth(model, y, inputs, **options)
        result.mean.sum().backward()
        with torch.no_grad():
            group, _ = result._solution.groups[0], result.cov
            if not group.engine.is_linear():
                rivals.race(group.engine, group.point.x.detach())
    code_store._shelf.cache_clear()  # its kernels count as checked
    return list(dict.fromkeys(launches))


def compile_for(one: Launch, capability: int) -> Compiled:
    """With the options of a launch, and past Triton's cache."""
    function, pointers = launch.function_of(one.source.text, False), iter(one.pointers)
    signature = {p.name: p.annotation_type or next(pointers) for p in function.params}
    with tempfile.TemporaryDirectory() as folder, triton.knobs.cache.scope():
        triton.knobs.cache.dir, start = folder, time.perf_counter()
        target = GPUTarget("cuda", capability, 32)
        with launch.quick_compilation():
            ptx = triton.compile(ASTSource(function, signature), target, launch.OPTIONS).asm["ptx"]
        seconds = time.perf_counter() - start
        with open(f"{folder}/kernel.ptx", "w") as file:
            file.write(ptx)
        name = re.search(r"\.target (\w+)", ptx)[1]
        command = [triton.knobs.nvidia.ptxas.path, "-v", f"--gpu-name={name}", "kernel.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    spilled = sum(map(int, re.findall(r"(\d+) bytes spill stores", log)))
    return Compiled(int(re.search(r"Used (\d+) registers", log)[1]), spilled, seconds, ptx)
