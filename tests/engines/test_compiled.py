"""When code is compiled, and that a stale trace is never used."""

import numpy as np
import pytest
import torch
from torch import nn

import torchsmooth as ts
from tests.support import close, curved, curved_data, randn, seeded, swirl, tensor, walk
from torchsmooth._compiler.backends.llvm import machine_code
from torchsmooth._engines.fused import FusedEngine
from torchsmooth._engines.tensor import TensorEngine
from torchsmooth._runtime import torch_internals

Y = curved_data()


def check(model, y=Y, compiled=True, **options):
    result = ts.smooth(model, y, compile=True if compiled else "auto", **options)
    assert ("compiled path" in str(result)) == compiled
    expected = ts.smooth(model, y, compile=False, solver="parallel")
    close(result.mean, expected.mean, 1e-8)
    close(result.std, expected.std, 1e-8)
    return result


class Dynamics(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(tensor([1.0, 0.0]))
        self.dt, self.shift, self.array = 0.3, tensor([0.0, 0.0]), np.ones(2)
        self.order, self.activation, self.scalar = torch.tensor([1, 0]), torch.sin, tensor(1.0)

    def forward(self, x):
        x = self.gain * x + self.dt * self.activation(x[self.order]) + self.shift
        return x * torch.tensor(self.array) * self.scalar.item() * (1 if self.training else 0.5)


CHANGES = {
    "number": lambda f: setattr(f, "dt", 0.1),
    "mode": lambda f: f.eval(),
    "rebound tensor": lambda f: setattr(f, "shift", tensor([1.0, -1.0])),
    "reshaped tensor": lambda f: setattr(f, "shift", tensor(1.0)),
    "shared tensor": lambda f: setattr(f, "shift", f.gain),
    "data": lambda f: f.gain.data.fill_(0.5),
    "array": lambda f: f.array.fill(0.5),
    "index": lambda f: f.order.zero_(),
    "function": lambda f: setattr(f, "activation", torch.cos),
    "item": lambda f: f.scalar.mul_(0.5),
    "hook": lambda f: f.register_forward_hook(lambda _, __, out: out + 1),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_function_is_seen(change):
    model = curved(dynamics=Dynamics())
    before = check(model).mean
    CHANGES[change](model.dynamics)
    assert (check(model).mean - before).abs().max() > 1e-3


def test_new_parameter_values_never_recompile(monkeypatch):
    noise = [ts.LearnableCovariance(torch.eye(2)) for _ in range(2)]
    model = curved(dynamics=Dynamics(), process_noise=noise[0], observation_noise=noise[1])
    optimiser = torch.optim.SGD(model.parameters(), lr=0.02)
    for _ in range(3):
        optimiser.zero_grad()
        check(model).mean.sum().backward()
        optimiser.step()
        monkeypatch.setattr(machine_code, "load", lambda *_: pytest.fail("compiled again"))


def test_custom_backward_passes_are_respected():
    class Halved(torch.autograd.Function):
        generate_vmap_rule = True
        forward = staticmethod(lambda x: x.clone())
        setup_context = staticmethod(lambda *_: None)
        backward = staticmethod(lambda _, gradient: gradient / 2)

    gain = tensor(1.0, grad=True)
    models = [walk(dynamics=lambda x: gain * x), walk(dynamics=lambda x: Halved.apply(gain) * x)]
    means = [ts.smooth(model, [1, 2], compile=True).mean for model in models]
    whole, half = (torch.autograd.grad(mean.sum(), gain)[0] for mean in means)
    close(2 * half, whole)


def hamiltonian(x):
    slope = torch.func.grad(lambda z: z[1] ** 2 / 2 - z[0].cos())(x)
    return x + 0.1 * torch.stack([slope[1], -slope[0]])


@pytest.mark.parametrize(
    "make",
    [
        lambda: lambda x: swirl(x) + 0.1 * torch.special.i0(x.tanh()),
        lambda: lambda x: torch.from_numpy(np.eye(2)) @ x,
        lambda: hamiltonian,
        lambda: nn.Sequential(nn.Linear(2, 300), nn.Tanh(), nn.Linear(300, 300), nn.Linear(300, 2)),
    ],
    ids=["operation", "from_numpy", "nested transform", "wide network"],
)
def test_what_cannot_be_lowered_takes_the_tensor_path(make):
    model = curved(dynamics=make())
    result = check(model, curved().simulate(20, (20,), generator=seeded())[1], compiled=False)
    assert "not compiled: " in str(result)
    with pytest.raises(ValueError, match="compile: expected a model that can be compiled"):
        ts.smooth(model, Y, compile=True)


def test_a_torch_without_the_private_names_takes_the_tensor_path(monkeypatch):
    def gone(_):
        raise ImportError("moved")

    monkeypatch.setattr(torch_internals, "dispatch_mode", gone)
    check(curved(dynamics=lambda x: swirl(x)), curved_data(400), compiled=False)


def test_auto_compiles_when_that_pays():
    model = walk(dynamics=lambda x: 0.5 * x)
    routes = ["compiled path" in str(ts.smooth(model, [1, 2, 3])) for _ in range(12)]
    assert not routes[0] and routes[-1]
    assert "compiled path" in str(ts.smooth(walk(dynamics=lambda x: 0.4 * x), torch.zeros(500)))


@pytest.mark.parametrize("solver", ["parallel", "dense"])
def test_compiled_derivatives_with_another_solver(solver):
    check(curved(), solver=solver)


@pytest.mark.parametrize(("size", "fused"), [(3, True), (13, False)])
def test_only_a_small_state_is_fused(size, fused, monkeypatch):
    used = set()
    for kind in (FusedEngine, TensorEngine):
        name = "run_procedure" if kind is FusedEngine else "propose"
        method = getattr(kind, name)

        def spy(engine, *arguments, propose=method):
            used.add((type(engine), type(engine.evaluate).__name__))
            return propose(engine, *arguments)

        monkeypatch.setattr(kind, name, spy)
    model = walk(dynamics=lambda x: x + 0.1 * x.roll(1) * x.roll(-1), prior_mean=torch.zeros(size))
    check(model, randn(4, size))
    compiled = FusedEngine if fused else TensorEngine
    assert used == {(TensorEngine, "Evaluator"), (compiled, "CompiledEvaluator")}


def test_a_changed_default_dtype_is_seen():
    model, before = curved(dynamics=lambda x: x * torch.tensor(0.7)), torch.get_default_dtype()
    try:
        for dtype in (torch.float32, torch.float64):
            torch.set_default_dtype(dtype)
            compiled, plain = (ts.smooth(model, Y, compile=c).mean for c in (True, False))
            close(compiled, plain, 1e-12)
    finally:
        torch.set_default_dtype(before)
