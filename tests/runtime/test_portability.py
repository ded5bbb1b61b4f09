"""Other processors and systems, and installations that lack what only speed needs."""

import gc
import sys
import warnings

import pytest
import torch

import torchsmooth as ts
from tests.support import close, curved, curved_data, swirl
from torchsmooth._compiler.backends.llvm import machine_code
from torchsmooth._runtime import warning
from torchsmooth._solvers import sequential
from torchsmooth._solvers.loops import kernels

TARGETS = {  # with the start of their object files
    "aarch64-unknown-linux-gnu": b"\x7fELF",
    "arm64-apple-darwin": b"\xcf\xfa\xed\xfe",
    "x86_64-pc-windows-msvc": b"\x64\x86",
}


def new_model(tag):
    """One for which no other test has left code behind."""
    namespace = {"swirl": swirl}
    exec(f"def {tag}(x): return swirl(x)", namespace)
    return curved(dynamics=namespace[tag])


def test_the_code_compiles_for_other_targets(monkeypatch):
    import llvmlite.binding as llvm

    modules, load = [], machine_code.load
    monkeypatch.setattr(
        machine_code, "load", lambda key, build: (modules.append(build()), load(key, build))[1]
    )
    y = torch.stack([curved_data()] * 4).requires_grad_()
    ts.smooth(new_model("portable"), y, compile=True).mean.sum().backward()
    modules += [kernels.write("solve", size, 4, machine_code.ENTRY) for size in (2, None)]
    assert len(modules) > 8
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    for triple, magic in TARGETS.items():
        machine = llvm.Target.from_triple(triple).create_target_machine(opt=0, codemodel="default")
        for text in modules:
            module = llvm.parse_assembly(text)
            module.triple = triple
            assert machine.emit_object(module).startswith(magic)


def refuse_after(count):
    def patch(monkeypatch):
        calls, load = iter(range(10**6)), machine_code.load

        def failing(*arguments):
            if next(calls) >= count:
                raise machine_code.UnavailableError("no code generator")
            return load(*arguments)

        monkeypatch.setattr(machine_code, "load", failing)

    return patch


def without_dispatch_modes(monkeypatch):
    monkeypatch.delattr(sys.modules["torch.utils._python_dispatch"], "TorchDispatchMode")


FAULTS = {"at_once": refuse_after(0), "midway": refuse_after(3), "modes": without_dispatch_modes}


@pytest.mark.parametrize("fault", FAULTS)
def test_what_is_missing_gives_the_tensor_path_and_one_warning(fault, monkeypatch):
    y = curved_data()
    wanted = ts.smooth(curved(), y, compile=False)
    for name in "solve", "chain", "filter":  # so that no failure of theirs is remembered
        sequential._kernel(name, 2)
    monkeypatch.setattr(warning, "_slow_path_reasons", [])
    FAULTS[fault](monkeypatch)
    model = new_model(fault)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            result = ts.smooth(model, y.expand(70, -1, -1))
            close(result.std[0], wanted.std)
    assert "tensor path (not compiled" in str(result)
    assert ["slower tensor path" in str(x.message) for x in caught] == [True]


def test_solves_lose_no_references_to_constants():
    """As a switch in torch 2.6 does. Python 3.11 aborts once they run out."""
    pytest.importorskip("torch._dynamo.compiled_autograd")
    model, y, counts = curved(), curved_data(5), []
    for _ in range(4):
        ts.smooth(model, y, compile=False)
        gc.collect()
        counts.append(sys.getrefcount(False))
    assert counts[-1] >= counts[1] - 5
