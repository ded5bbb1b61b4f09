"""Formulas that stand in for torch's layers: values against torch, derivatives by differences."""

import functools
import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn, special
from torch.func import grad, vmap
from torch.nn.utils import parametrizations

import torchsmooth as ts
from tests.support import close, randn, tensor
from torchsmooth._capture.adapter import Adapter

# Torch warns when vmap falls back to a loop over the rows.
pytestmark = [
    pytest.mark.filterwarnings("error:There is a performance drop"),
    pytest.mark.filterwarnings("ignore:.*weight_norm` is deprecated"),
]

FIXED, IMAGE, VOLUME = randn(4, seed=1), randn(2, 2, 4, 5, seed=2), randn(2, 2, 3, 1, 4, seed=3)
MASK = torch.tensor([[True, False], [False, False]])
INDICES = torch.tensor([[0, 2, 1], [1, 1, 1]])


def choices(**options):
    return [dict(zip(options, row, strict=True)) for row in itertools.product(*options.values())]


def flat(result):
    if isinstance(result, torch.Tensor):
        return result.flatten()
    return torch.cat([flat(part) for part in result if part is not None])


def plainly(function, *args, **kwargs):
    with Adapter(args[0].dtype if args[0].is_floating_point() else torch.float64, {}):
        return function(*args, **kwargs)


def agrees(function, *args, **kwargs):
    actual, expected = plainly(function, *args, **kwargs), function(*args, **kwargs)
    torch.testing.assert_close(actual, expected, rtol=1e-11, atol=1e-11)


def shaken(module):
    """The module in eval mode, without the ones and zeros that would hide a misplaced weight."""
    with torch.no_grad():
        for values in [*module.parameters(), *module.buffers()]:
            if values.is_floating_point():
                values += 0.3 * torch.rand_like(values)
    return module.double().eval()


# Each has a module, and a way to apply it to a state (4,).
LAYERS = {
    "layer norm": (lambda: nn.LayerNorm(4, 0.1), lambda m, x: m(x)),
    "rms norm": (lambda: nn.RMSNorm(4, 0.1), lambda m, x: m(x)),
    "group norm": (lambda: nn.GroupNorm(1, 2, 0.1), lambda m, x: m(x.view(1, 2, 2))),
    "instance norm": (lambda: nn.InstanceNorm1d(1, 0.1, affine=True), lambda m, x: m(x[None])),
    "batch norm": (lambda: nn.BatchNorm1d(4), lambda m, x: m(x[None]).sin()),
    "rnn cell": (lambda: nn.RNNCell(2, 2), lambda m, x: m(x[:2], x[2:])),
    "gru cell": (lambda: nn.GRUCell(2, 2), lambda m, x: m(x[:2], x[2:])),
    "lstm cell": (lambda: nn.LSTMCell(2, 1), lambda m, x: m(x[:2], (x[2:3], x[3:]))),
    "lstm": (lambda: nn.LSTM(2, 1), lambda m, x: m(x.view(2, 2))[0]),
    "attention": (
        lambda: nn.MultiheadAttention(2, 1, batch_first=True),
        lambda m, x: m(*[x.view(1, 2, 2)] * 3, need_weights=False),
    ),
    "transformer": (
        lambda: nn.TransformerEncoderLayer(4, 2, 2, 0.1, "gelu", 0.1, batch_first=True),
        lambda m, x: m(torch.stack([x, FIXED])[None])[0, 0],
    ),
    "bilinear": (lambda: nn.Bilinear(2, 2, 2), lambda m, x: m(x[:2], x[2:])),
    "convolution": (lambda: nn.Conv1d(1, 1, 2), lambda m, x: F.mish(m(x[None]))),
    "old weight norm": (lambda: nn.utils.weight_norm(nn.Linear(4, 2)), lambda m, x: m(x).tanh()),
    "weight norm": (
        lambda: parametrizations.weight_norm(nn.Linear(4, 2)),
        lambda m, x: m(x).tanh(),
    ),
    "distances": (
        lambda: nn.Linear(2, 2, False),
        lambda m, x: torch.cdist(x.view(2, 2), m.weight + 2),
    ),
}
# Each takes seconds to compile, so one of a kind.
COMPILED = ("layer norm", "gru cell", "lstm cell", "attention", "convolution", "weight norm")

FUNCTIONS = {
    "mish": F.mish,
    "mish in place": lambda x: F.mish(x * 1, inplace=True),
    "gelu": F.gelu,
    "gelu by tanh": lambda x: F.gelu(x, approximate="tanh"),
    "hardsigmoid": lambda x: F.hardsigmoid(x * 2, inplace=True) * F.hardsigmoid(x),
    "prelu": lambda x: (
        F.prelu(x - 0.1, x[:1].sin()) + (x + 0.1).view(1, 2, 2).prelu(x[2:]).flatten()
    ),
    "padded transposed convolution": lambda x: F.conv_transpose2d(
        x.sin().view(1, 2, 2), IMAGE[:1, :, :3, :2], x[:2], 2, (1, 0), output_padding=1
    ).sin(),
    "rrelu": lambda x: F.rrelu(x - 0.1) * F.rrelu(x + 0.1, 0.2, 0.6, inplace=True),
    "soft margin": lambda x: F.soft_margin_loss(x, FIXED.sign()),
    "divergence": lambda x: F.kl_div(x.sin(), FIXED.abs(), reduction="batchmean"),
    "log divergence": lambda x: F.kl_div(x, x.sin(), reduction="none", log_target=True),
    "sinc": lambda x: x.sinc() * special.sinc(x / 9) + (x * 2).sinc_(),
    "spherical bessel": special.spherical_bessel_j0,
    "bessel i": lambda x: special.i1(x.sin()) + special.modified_bessel_i0(x.sin()),
    "log ndtr": special.log_ndtr,
    "logcumsumexp": lambda x: x.view(2, 2).logcumsumexp(0),
    "logaddexp2": lambda x: torch.logaddexp2(x.sin(), FIXED),
    "whole powers": lambda x: x[:, None] ** torch.arange(5) + x[:, None].pow(torch.arange(5.0)),
    "varying powers": lambda x: (2 + x.sin()) ** (x.sin().flip(0) + torch.arange(4)),
    "other powers": lambda x: x**2 + torch.pow(2, x.sin()) + (x * 1).pow_(torch.tensor(3)),
    "vander": lambda x: torch.vander(x, 3) + torch.vander(x, increasing=True)[:, 1:],
    "det": lambda x: x.view(2, 2).det() + torch.linalg.det(torch.diag(x) + FIXED),
    "large det": lambda x: torch.linalg.det(torch.diag(3 + x.sin().repeat(2)) + 0.1),
    "own distances": lambda x: torch.cdist((x + FIXED).view(2, 2), (x + FIXED).view(2, 2)),
    "pdist": lambda x: F.pdist(torch.stack([x, FIXED, 2 * x + 1]), 4),
    "renorm": lambda x: torch.stack([x + FIXED, x / 99]).renorm(2, 0, 0.5),
    "windows": lambda x: torch.outer(x, FIXED).unfold(0, 2, 2) * x.take(INDICES[0, :2]),
    "nearest": lambda x: F.interpolate(x.view(1, 1, 2, 2), (3, 5), mode="nearest-exact"),
    "linear": lambda x: F.interpolate(x.view(1, 1, 4), scale_factor=1.5, mode="linear"),
    "affine grid": lambda x: F.affine_grid(x.repeat(3).view(2, 2, 3), (2, 1, 2, 3), False),
    "map": lambda x: F.grid_sample(IMAGE, x.view(2, 1, 1, 2) / 3 + 0.1, align_corners=True),
    "smooth map": lambda x: F.grid_sample(
        IMAGE, x.view(2, 1, 1, 2) + 0.13, "bicubic", "zeros", True
    ),
    "bags": lambda x: F.embedding_bag(INDICES, x[:, None].sin()),
    "blind query": lambda x: F.scaled_dot_product_attention(*[x.view(1, 1, 2, 2)] * 3, MASK),
    "legendre": lambda x: special.legendre_polynomial_p(x, torch.arange(4)),
}


def directional(function):
    """The derivative of a scalar function along `FIXED`."""
    return lambda x: grad(function)(x) @ FIXED.to(x)


def check_derivatives(function):
    """Three orders at a random point, at 0 and with one zero; and that none overflows far out."""
    points = torch.stack([randn(4), torch.zeros(4), tensor([0.4, 0.0, -0.2, 1.1])])
    for point in points:
        close(flat(plainly(function, point)), flat(function(point)), 1e-11)

    def total(x):
        values = flat(plainly(function, x))
        return values @ torch.arange(len(values), dtype=x.dtype).cos()

    current, step = total, 1e-6 * FIXED
    for _ in range(3):
        ahead, behind = vmap(current)(torch.cat([points + step, points - step])).chunk(2)
        current = directional(current)
        close(vmap(current)(points), (ahead - behind) / 2e-6, 1e-6)
    extremes = torch.stack([size * randn(4) for size in (1e-20, 1e-3, 30, 1000)]).float()
    single = vmap(current)(extremes)
    assert single.isfinite().all()
    close(single[:2], vmap(current)(extremes[:2].double()), 1e-3, dtype=torch.float32)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_of_a_function(name):
    check_derivatives(FUNCTIONS[name])


@pytest.mark.parametrize("name", LAYERS)
def test_derivatives_of_a_layer(name):
    build, apply = LAYERS[name]
    check_derivatives(functools.partial(apply, shaken(build())))


@pytest.mark.parametrize(
    ("name", "compile"), [(name, False) for name in LAYERS] + [(name, True) for name in COMPILED]
)
def test_smoothing_through_a_layer(name, compile):
    """Against torch's own forward pass: the cost is stationary, and its curvature gives the std."""
    build, apply = LAYERS[name]
    module = shaken(build())

    def observation(x):
        return flat(apply(module, x))

    def cost(x):
        return (x - FIXED).square().sum() / 0.4 + (y[0] - observation(x)).square().sum() / 2

    def smooth():
        return ts.smooth(model, y, tolerance=1e-20, compile=compile)

    model = ts.StateSpaceModel(
        torch.sin,
        observation,
        process_noise=1.0,
        observation_noise=1.0,
        prior_mean=FIXED,
        prior_cov=0.2,
    )
    y = observation(FIXED).detach()[None] + 0.4
    result = smooth()
    with torch.no_grad():
        x, steps = result.mean[0], 1e-4 * torch.eye(4, dtype=torch.float64)

        def slope(x):
            return torch.stack([cost(x + step) - cost(x - step) for step in steps]) / 2e-4

        hessian = torch.stack([slope(x + step) - slope(x - step) for step in steps]) / 2e-4
        close(slope(x), [0.0] * 4, 1e-6)
        close(result.std[0], hessian.inverse().diagonal().sqrt(), 1e-6)

    parameters = list(module.parameters())
    directions = [torch.randn_like(values) for values in parameters]
    derivative = flat(torch.autograd.grad(result.log_likelihood, parameters)) @ flat(directions)
    likelihoods = []
    with torch.no_grad():
        for shift in (1e-5, -2e-5):
            for values, direction in zip(parameters, directions, strict=True):
                values += shift * direction
            likelihoods.append(smooth().log_likelihood)
    close(derivative, (likelihoods[0] - likelihoods[1]) / 2e-5, 1e-5)


def test_layers_in_the_dynamics_of_another_dtype(path):
    cell, norm = nn.GRU(1, 2), nn.LayerNorm(2, 0.5)

    def smooth():
        model = ts.StateSpaceModel(
            lambda x, u: norm(cell(u[None], x[None])[1][0]),
            lambda x: x[:1],
            process_noise=0.1,
            observation_noise=0.1,
            prior_mean=[0.0, 0.0],
            prior_cov=1.0,
        )
        result = ts.smooth(model, randn(2, 4, 1), randn(2, 4, 1, seed=1), **path)
        weights = [*cell.parameters(), *norm.parameters()]
        return result.mean, flat(torch.autograd.grad(result.log_likelihood.sum(), weights))

    mean, gradient = smooth()
    cell.double(), norm.double()
    expected = smooth()
    close(mean, expected[0])
    close(gradient, expected[1], 1e-6, dtype=torch.float32)


@pytest.mark.filterwarnings("ignore:LSTM with projections")
def test_recurrent_options():
    kinds = [nn.RNN, functools.partial(nn.RNN, nonlinearity="relu"), nn.GRU, nn.LSTM]
    both = (False, True)
    for kind in [*kinds, functools.partial(nn.LSTM, proj_size=2)]:
        for options in choices(num_layers=(1, 2), bias=both, batch_first=both, bidirectional=both):
            layer, sequence = kind(2, 3, **options).double(), randn(4, 5, 2)
            agrees(layer, sequence, layer(sequence)[1])
            agrees(layer, sequence[0])
    for kind, bias in itertools.product([nn.RNNCell, nn.GRUCell, nn.LSTMCell], both):
        cell = kind(2, 3, bias).double()
        agrees(cell, randn(5, 2), cell(randn(5, 2, seed=1)))


def test_attention_options():
    query, key, value = randn(2, 4, 2, 3), randn(2, 2, 2, 3, seed=1), randn(2, 2, 2, 5, seed=2)
    masks = [{}, {"is_causal": True}, {"attn_mask": MASK}, {"attn_mask": MASK.double().log()}]
    for mask, scale in itertools.product(masks, (None, 0.3)):
        attend = functools.partial(F.scaled_dot_product_attention, scale=scale, **mask)
        agrees(attend, query, key, value, enable_gqa=True)
        agrees(attend, query[0, 0], key[0, 0], value[0, 0])
    for options in choices(add_bias_kv=(False, True), kdim=(4, 3), bias=(False, True)):
        layer = shaken(nn.MultiheadAttention(4, 2, dropout=0.5, **options))
        arguments = randn(2, 2, 4), randn(2, 2, options["kdim"]), randn(2, 2, 4, seed=1)
        for weights in (False, True):
            agrees(layer, *arguments, key_padding_mask=MASK, need_weights=weights)
    model = shaken(nn.Transformer(4, 2, 1, 1, 3, batch_first=True))
    agrees(model, randn(2, 3, 4), randn(2, 2, 4), tgt_mask=MASK.flip(1))


def test_normalisation_options():
    for options in choices(affine=(False, True), track_running_stats=(False, True)):
        agrees(shaken(nn.BatchNorm2d(2, **options)), IMAGE)
        agrees(shaken(nn.InstanceNorm2d(2, **options)), IMAGE)
        agrees(shaken(nn.InstanceNorm1d(2, **options)), IMAGE[0, :, 0])
    for options in choices(elementwise_affine=(False, True), bias=(False, True)):
        agrees(shaken(nn.LayerNorm((4, 5), **options)), IMAGE)
    agrees(torch.layer_norm, IMAGE, (5,))
    agrees(torch.native_layer_norm, IMAGE, (5,), None, None, 0.1)
    for dim in (0, 1, 2, -2, None):
        agrees(shaken(parametrizations.weight_norm(nn.Conv1d(4, 3, 2), dim=dim)), IMAGE[0])
    agrees(shaken(parametrizations.weight_norm(nn.Linear(5, 3), "bias")), IMAGE)


def test_resampling_options():
    paddings, modes = ("zeros", "border", "reflection"), ("bilinear", "nearest", "bicubic")
    for options in choices(mode=modes, padding_mode=paddings, align_corners=(False, True)):
        agrees(F.grid_sample, IMAGE, 2 * randn(2, 6, 7, 2), **options)
        agrees(F.grid_sample, IMAGE[:, :, :1], 2 * randn(2, 6, 7, 2), **options)
        if options["mode"] != "bicubic":
            agrees(F.grid_sample, VOLUME, randn(2, 3, 4, 5, 3), **options)
    for corners in (False, True):
        agrees(F.affine_grid, randn(2, 2, 3), IMAGE.shape, corners)
        agrees(F.affine_grid, randn(2, 3, 4), (2, 1, 3, 2, 4), corners)
    agrees(F.affine_grid, randn(2, 3, 4), VOLUME.shape, False)
    agrees(nn.Upsample(scale_factor=1.7, mode="nearest-exact"), IMAGE)
    agrees(lambda x: x.unfold(-2, 3, 1), IMAGE)
    bags = choices(mode=("sum", "mean", "max"), padding_idx=(None, 1), include_last_offset=(0, 1))
    for options in bags:
        options["include_last_offset"] = bool(options["include_last_offset"])
        if len(F.embedding_bag(INDICES, IMAGE[0, 0], **options)) == len(INDICES):  # 2.6 loses one
            agrees(F.embedding_bag, INDICES, IMAGE[0, 0], **options)
        agrees(F.embedding_bag, INDICES[0], IMAGE[0, 0], torch.tensor([0, 2, 2, 3]), **options)
    agrees(F.embedding_bag, INDICES, IMAGE[0, 0], mode="sum", per_sample_weights=randn(2, 3))


def test_matrix_options():
    for p in (0, 0.5, 1, 2, 3, torch.inf):
        agrees(torch.cdist, IMAGE, IMAGE[0, :, :3] + 1, p)
        agrees(torch.cdist, IMAGE, IMAGE, p)
        agrees(torch.cdist, IMAGE, IMAGE.flip(0), p)
        agrees(F.pdist, IMAGE[0, 0], p)
    for size in range(7):
        agrees(torch.linalg.det, randn(2, size, size))
    agrees(F.bilinear, IMAGE, IMAGE[..., :3], randn(2, 5, 3))


def test_special_values():
    x = torch.linspace(-3, 3, 201, dtype=torch.float64)
    for function in (torch.sinc, special.i1, special.modified_bessel_i1, special.bessel_j0):
        agrees(function, x)
    for function in (special.log_ndtr, F.mish, nn.GELU("tanh")):
        agrees(function, 20 * x)
    agrees(torch.pow, x.abs()[:, None], tensor([-1.5, 0, 0.5, 1, 2, 3]))
    close(plainly(pow, x, np.float32(2)) * plainly(pow, x, np.array([3])), x**5)
    agrees(torch.pow, torch.arange(4), torch.arange(4))
    for name in (name for name in special.__all__ if "polynomial" in name):
        agrees(getattr(special, name), x[:, None], torch.arange(-1, 5))
        agrees(getattr(special, name), x, 3)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: nn.TransformerEncoderLayer(2, 1, 2), ValueError, "random numbers"),
        (lambda: nn.GRU(2, 2, 2, dropout=0.5), ValueError, "random numbers"),
        (nn.RReLU, ValueError, "random numbers"),
        (
            lambda: lambda x: F.scaled_dot_product_attention(x, x, x, dropout_p=0.5),
            ValueError,
            "random numbers",
        ),
        (lambda: nn.BatchNorm1d(2), ValueError, "batch norm"),
        (lambda: nn.InstanceNorm1d(2, track_running_stats=True), ValueError, "batch norm"),
        (lambda: nn.LayerNorm(3, elementwise_affine=False), ValueError, "layer norm over"),
        (
            lambda: special.bessel_j0,
            (ValueError, NotImplementedError),
            "no derivative of .*bessel_j0",
        ),
    ],
)
def test_what_cannot_be_differentiated_is_refused(build, error, message):
    layer = build()
    model = ts.StateSpaceModel(
        torch.sin,
        lambda x: flat(layer(x.view(2, 2)))[:4],
        process_noise=1.0,
        observation_noise=1.0,
        prior_mean=FIXED,
        prior_cov=1.0,
    )
    with pytest.raises(error, match=message):
        ts.smooth(model, randn(3, 4))


def test_a_function_without_a_derivative_may_read_the_inputs():
    def smooth(observation, inputs):
        model = ts.StateSpaceModel(
            torch.sin,
            observation,
            process_noise=1.0,
            observation_noise=1.0,
            prior_mean=[0.0],
            prior_cov=1.0,
        )
        return ts.smooth(model, randn(3, 1), inputs).mean

    inputs = randn(3, 1, seed=1)
    expected = smooth(lambda x, u: x * u, special.bessel_j0(inputs))
    close(smooth(lambda x, u: x * special.bessel_j0(u), inputs), expected)
