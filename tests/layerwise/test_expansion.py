"""Derivatives that are taken layer by layer, against torch.func's of the function itself."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.func import hessian, jacrev, vmap
from torch.nn.utils import parametrizations

from tests.capture.test_formulas import LAYERS, flat, shaken
from tests.support import close, randn
from torchsmooth._capture.function import CapturedFunction
from torchsmooth._layerwise import kinks
from torchsmooth._layerwise.network import Expansion
from torchsmooth._layerwise.record import NotLayered, record

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm` is deprecated")

X, U, W = randn(5, 4), randn(5, 3, seed=1), randn(4, 4, seed=2).requires_grad_()
ORDER = torch.tensor([2, 0, 0, 3])


def written(x, u):
    out = torch.zeros(2, 3, dtype=x.dtype) * x[0]
    out[0, 1:] = x[:2].sin()
    out[1] += u * x[3]
    return out.tanh_().T


def without_gradient(x, u):
    with torch.no_grad():
        scale = (W @ x).square()
    return scale * x.sin() + x[:2].detach().sum() * x[:2].sum()


def image(x):
    return (W[:, :, None] * x).tanh().view(1, 4, 4, 4)


SMOOTH = {
    "products": lambda x, u: (W @ x).tanh() @ W + (x @ x) * x + torch.outer(x, x) @ x.cos(),
    "batches": lambda x, u: torch.einsum("bij,bj->bi", W.view(2, 4, 2), x.view(2, 2).exp()),
    "weights from inputs": lambda x, u: torch.outer(u.sin(), W[0] * u[0]) @ x.sigmoid(),
    "copies": lambda x, u: torch.cat([x[ORDER], u, F.pad(x.roll(1), (1, 2)), x.flip(0)]) ** 3,
    "writes": written,
    "detached": without_gradient,
    "masks": lambda x, u: torch.where(x > u[0], x.exp(), 1 - x**2) * (x > 0) + (x > 0) * x.sin(),
    "quotients": lambda x, u: x / (2 + x.roll(1) ** 2) + x / 3 + torch.atan2(x, W[0]) - x / u[0],
    "activations": lambda x, u: F.gelu(x) * F.silu(W @ x) + F.softplus(x, 2) + F.elu(x) * F.mish(x),
    "softmax": lambda x, u: (
        x.view(2, 2).softmax(0).flatten() + (W @ x).log_softmax(0) + F.glu(x)[0]
    ),
    "sums": lambda x, u: x.cumsum(0).sin() * x.view(2, 2).mean(1).square().sum() + x.logsumexp(0),
    "embedding": lambda x, u: W[(u[:1] > 0).long()][0] * x.sin(),
    "decoder": lambda x, u: F.conv_transpose2d(image(x), W.view(4, 1, 2, 2), W[0, :1], 2).sin(),
    "resampling": lambda x, u: F.avg_pool2d(F.interpolate(image(x), scale_factor=2), 4).exp(),
}
KINKED = {
    "units": lambda x, u: F.relu(x) * x.abs() + F.leaky_relu(W @ x, 0.2) + F.prelu(x, W[0, :1]),
    "in place": lambda x, u: nn.ReLU(inplace=True)(W @ x) + F.selu(x) * F.softshrink(x),
    "limits": lambda x, u: x.clamp(-0.5, 0.5) * F.relu6(9 * x) + F.hardswish(4 * x).clamp(max=u[0]),
    "pairs": lambda x, u: torch.maximum(x, W @ x) * torch.minimum(x.sin(), u[1]),
    "largest": lambda x, u: x[:3].max() * x + x.view(2, 2).amin(0).sum() * x.min(0).values,
    "pooling": lambda x, u: F.max_pool2d(image(x), 2).square(),
}


def check(function, sources, rewrites=None):
    captured = CapturedFunction("dynamics", lambda x, u: flat(function(x, u)), X[0], U[0])
    x = X.clone().requires_grad_()
    found = Expansion(record(captured, [X[:1] + 0.1, U[:1] / 2], rewrites or {}), x, [U], order=2)
    weights = randn(*found.value.shape, seed=3)

    def one(x, u):
        return captured(x[None], u[None])[0]

    curvature = found.curvature(weights)
    mine = found.value, found.jacobian(), (curvature + curvature.mT) / 2
    bent = vmap(jacrev(jacrev(lambda x, u, w: one(x, u) @ w)))(x, U, weights)
    wanted = captured(x, U), vmap(jacrev(one))(x, U), bent
    for actual, expected in zip(mine, wanted, strict=True):
        close(actual, expected)
    totals = (sum(part.sin().sum() for part in parts) for parts in (mine, wanted))
    third = (torch.autograd.grad(t, [x, *sources], materialize_grads=True) for t in totals)
    for actual, expected in zip(*third, strict=True):
        close(actual, expected, 1e-8)


@pytest.mark.parametrize("name", SMOOTH)
def test_a_function(name):
    check(SMOOTH[name], [W])


@pytest.mark.parametrize("name", [name for name in LAYERS if name != "distances"])
def test_a_layer(name):
    make, apply = LAYERS[name]
    module = shaken(make())
    check(lambda x, u: apply(module, x), list(module.parameters()))


@pytest.mark.parametrize("wrap", [parametrizations.orthogonal, parametrizations.spectral_norm])
def test_a_parametrisation(wrap):
    module = wrap(nn.Linear(4, 4).double())
    check(lambda x, u: module(x).tanh(), list(module.parameters()))


@pytest.mark.parametrize("name", KINKED)
def test_kinks_as_maxima_are_the_same_function(name):
    check(KINKED[name], [W], kinks.AS_MAXIMA)


def test_a_rounded_kink_is_a_hyperbola():
    network = kinks.rounded(record(torch.abs, [X[:1]], kinks.AS_MAXIMA))
    settings = torch.tensor([[0.6, 1.0]], dtype=torch.float64)
    found, weights = Expansion(network, X, [], 2, settings), randn(5, 4).abs()

    def hyperbola(x):
        return (x.square() + 0.3**2).sqrt()

    close(found.value, hyperbola(X))
    close(found.jacobian(), vmap(jacrev(hyperbola))(X))
    close(found.curvature(weights), vmap(hessian(lambda x, w: hyperbola(x) @ w))(X, weights))


@pytest.mark.parametrize("function", [lambda x: x.sort().values, torch.ones_like, torch.fft.fft])
def test_what_has_no_layer_is_refused(function):
    with pytest.raises(NotLayered):
        record(function, [X[:1]], {})
