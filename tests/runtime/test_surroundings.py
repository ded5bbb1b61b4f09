"""A solve is the same whatever torch has switched on around it, or it says why it cannot be."""

import contextlib

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import torchsmooth as ts
from tests.support import WALK_Y, close, curved, curved_data, seeded, swirl, tensor, walk

lifts_hooks = pytest.mark.skipif(
    not hasattr(torch._C._autograd, "_top_saved_tensors_default_hooks"),
    reason="this torch does not show its saved-tensor hooks",
)


@lifts_hooks
@pytest.mark.parametrize("reentrant", [False, True])
def test_under_checkpoint(route, reentrant):
    y, layer = tensor(WALK_Y, grad=True), ts.Smoother(walk(dynamics=lambda x: x + 0), **route)
    mean = checkpoint(lambda y: layer(y.exp().log()), y, use_reentrant=reentrant)
    mean[0].backward()
    close(13 * y.grad, [5, 2, 1])


def everything(path):
    torch.manual_seed(0)
    layer = nn.Linear(2, 2)
    model = curved(dynamics=layer, observation=lambda x: (x + 1.5).log())
    y = curved_data().float().requires_grad_()
    result = ts.smooth(model, y, **path)
    total = result.mean.sum() + result.std.sum() + result.log_likelihood
    return result.mean, result.std, *torch.autograd.grad(total, (y, layer.weight))


@lifts_hooks
def test_saved_tensor_hooks_stay_in_place(path):
    packed = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: packed.append(x) or x, lambda x: x):
        found = everything(path)
        packed.clear()
        torch.ones(1, requires_grad=True).sin()
    assert len(packed) == 1
    torch.testing.assert_close(found, everything(path))


@pytest.mark.filterwarnings("ignore:Anomaly Detection")
def test_anomaly_detection_spares_trial_steps(path):
    model = walk(observation=torch.sqrt, prior_mean=[1.0], observation_noise=1e-2)
    y = tensor([[1.0, 0.1, 0.1], [1.0, -9.0, torch.inf]])[..., None]
    expected = ts.smooth(model, y, on_failure="ignore", **path).mean
    with torch.autograd.detect_anomaly():
        close(ts.smooth(model, y, on_failure="ignore", **path).mean, expected)
        assert torch.is_anomaly_enabled() and torch.is_anomaly_check_nan_enabled()


class RoundedProducts(TorchDispatchMode):
    """Keeps ten bits of the factors of float32 matrix products, as TF32 does, `when` it is on."""

    def __init__(self, when):
        super().__init__()
        self.when = when

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket.__name__ in ("mm", "bmm", "mv", "addmm") and self.when():
            args = [*args[:-2], *map(self.rounded, args[-2:])]
        return operation(*args, **(kwargs or {}))

    def rounded(self, x):
        if x.dtype != torch.float32 or x._is_zerotensor():
            return x
        return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


BACK_ENDS = []  # those with a switch of their own, which an older torch lacks
if hasattr(torch.backends.mkldnn, "matmul"):
    BACK_ENDS = [torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]


def switches():
    found = [x.fp32_precision for x in BACK_ENDS]
    with contextlib.suppress(RuntimeError):
        found.append(torch.get_float32_matmul_precision())
    return found


SWITCHES = {
    "precision": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
    "every back end": lambda: [setattr(x, "fp32_precision", "tf32") for x in BACK_ENDS[:1]],
    "no switch": lambda: None,
}


@pytest.mark.parametrize("switch", SWITCHES)
def test_rounded_matrix_products(route, switch):
    matrix = torch.tensor([[0.99, 0.1], [-0.1, 0.99]])
    model = curved(dynamics=lambda x: matrix @ x, observation=lambda x: x, prior_mean=[30.0, 0.0])
    y = model.simulate(20, (3,), generator=seeded())[1].float()
    expected = ts.smooth(model, y, **route)

    def is_on():
        matmul = torch.backends.cuda.matmul
        is_set = matmul.fp32_precision == "tf32" if BACK_ENDS else matmul.allow_tf32
        return is_set or switch == "no switch"

    try:
        SWITCHES[switch]()
        before = switches()
        with RoundedProducts(is_on):
            result = ts.smooth(model, y, **route)
            std = result.std
        assert switches() == before
    finally:
        torch.set_float32_matmul_precision("highest")
        for backend in BACK_ENDS:
            backend.fp32_precision = "none"
    close(result.mean, expected.mean, 1e-5, dtype=torch.float32)
    close(std, expected.std, 1e-5, dtype=torch.float32)


CAPTURES = {
    "trace": lambda layer, y: torch.jit.trace(layer, y),
    "script": lambda layer, y: torch.jit.script(layer),
    "export": lambda layer, y: torch.export.export(layer, (y,), strict=False),
    "fx": lambda layer, y: torch.fx.symbolic_trace(layer),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("capture", CAPTURES)
def test_graph_capture_is_a_clear_error(capture):
    with pytest.raises(RuntimeError, match=r"does not support torch\.jit\.trace.*from Python"):
        CAPTURES[capture](ts.Smoother(walk()), torch.ones(3, 1))


@pytest.mark.parametrize("output", ["mean", "std", "log_likelihood"])
def test_a_vectorised_jacobian_is_a_clear_error(output, path):
    def solve(y):
        return getattr(ts.smooth(walk(observation=torch.sinh), y, **path), output)

    with pytest.raises(RuntimeError, match="vectorize=False"):
        torch.autograd.functional.jacobian(solve, tensor(WALK_Y), vectorize=True)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested")
@pytest.mark.parametrize("layout", [torch.strided, torch.jagged])
def test_a_nested_tensor_is_told_to_pad(layout):
    y = torch.nested.nested_tensor([torch.ones(2, 1), torch.ones(3, 1)], layout=layout)
    with pytest.raises(TypeError, match=r"y: expected a dense tensor.*lengths"):
        ts.smooth(walk(), y)


def by_autograd(x):
    with torch.enable_grad():
        z = x.detach().requires_grad_()
        return x - 0.1 * torch.autograd.grad(z.cos().sum(), z, create_graph=True)[0]


class OldStyle(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: 2 * x)
    backward = staticmethod(lambda ctx, gradient: 2 * gradient)


class Once(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(lambda x: x.sin())
    setup_context = staticmethod(lambda ctx, inputs, _: ctx.save_for_backward(*inputs))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return gradient * ctx.saved_tensors[0].cos()


class Detached(Once):
    backward = staticmethod(lambda ctx, gradient: gradient * ctx.saved_tensors[0].detach().cos())


SPARSE = torch.eye(2, dtype=torch.float64).to_sparse()
INSIDE = {
    "autograd": (by_autograd, r"torch\.func\.grad"),
    "autograd on x": (lambda x: torch.autograd.grad(x.sum(), x)[0], r"torch\.func\.grad"),
    "functional": (lambda x: torch.autograd.functional.jacobian(swirl, x)[0], r"torch\.func\.grad"),
    "checkpoint": (lambda x: checkpoint(swirl, x, use_reentrant=False), "Call the module directly"),
    "old style": (OldStyle.apply, "setup_context"),
    "detached": (Detached.apply, "on its inputs and outputs"),
    "sparse": (lambda x: SPARSE @ x, "dense operations"),
    "once": (Once.apply, "once_differentiable"),
}


@pytest.mark.parametrize("name", INSIDE)
def test_what_cannot_work_inside_the_dynamics(name, path):
    function, advice = INSIDE[name]
    with pytest.raises(ValueError, match=f"dynamics: expected.*{advice}|dynamics uses a sparse"):
        ts.smooth(curved(dynamics=function), curved_data(), **path)


@pytest.mark.filterwarnings("ignore:`torch.jit.script`")
@pytest.mark.parametrize(
    "wrap", [torch.jit.script, lambda f: torch.compile(f, backend="aot_eager")]
)
@pytest.mark.parametrize("inner", [False, True])
def test_a_module_that_is_compiled_already(wrap, inner):
    layer = nn.Sequential(nn.Linear(2, 2), nn.Tanh()).double()
    wrapped, y = wrap(layer), curved_data(400)
    results = [
        ts.smooth(curved(dynamics=f), y)
        for f in ((lambda x: wrapped(x)) if inner else wrapped, layer)
    ]
    close(*(r.mean for r in results), 1e-7)
    close(*(torch.autograd.grad(r.log_likelihood, layer[0].bias)[0] for r in results), 1e-7)


def normed():
    return nn.Sequential(nn.Linear(2, 4), nn.LayerNorm(4), nn.Linear(4, 2)).double()


@pytest.mark.filterwarnings("ignore:`torch.jit.script`")
def test_a_scripted_normalisation_gives_no_wrong_gradient():
    layer, y = normed(), curved_data()
    plain, scripted = (
        ts.smooth(curved(observation=h), y) for h in (layer, torch.jit.script(layer))
    )
    close(scripted.log_likelihood, plain.log_likelihood, 1e-7)
    slopes = [
        torch.autograd.grad(r.mean.sum(), layer[0].bias, retain_graph=True)[0]
        for r in (plain, scripted)
    ]
    close(*slopes, 1e-7)
    with pytest.raises(RuntimeError, match=r"observation: .*before torch\.jit\.script"):
        scripted.log_likelihood.backward()


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.norm = nn.LSTMCell(2, 4), nn.LayerNorm(4)

    def forward(self, x):
        return nn.functional.mish(self.norm(self.cell(x)[0]))[:2]


@pytest.mark.skipif(torch.__version__ < "2.7", reason="its exported modules read fake tensors")
@pytest.mark.parametrize("build", [normed, lambda: Recurrent().double()])
def test_an_exported_module(build):
    layer, y = build(), curved_data()
    exported = torch.export.export(layer, (y[0].clone(),), strict=False).module()
    slopes = [
        torch.autograd.grad(
            ts.smooth(curved(observation=h), y).log_likelihood, next(h.parameters())
        )[0]
        for h in (layer, exported)
    ]
    close(*slopes, 1e-7)
