"""Lowered code against torch, in value and in both derivatives."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.func import jacrev

from tests.support import INF, NAN, randn, tensor
from torchsmooth._compiler import trace as tracing
from torchsmooth._compiler.backends.llvm.backend import LlvmBackend
from torchsmooth._compiler.expression import LoweringError
from torchsmooth._compiler.operations import ARITHMETIC, COPIES
from torchsmooth._compiler.row_map import RowMap
from torchsmooth._compiler.trace import trace

# Zeros, ties, integers, halves and each side of every branch.
POINTS = tensor(
    [
        [0.3, -0.7, 1.9],
        [0.0, 0.0, 0.0],
        [1.0, 1.0, -1.0],
        [-2.5, 0.5, 0.0],
        [0.0, -1.0, 3.0],
        [25.0, 1e-9, -40.0],
        [0.9, 0.4, 0.1],
    ]
)
MATRIX = randn(3, 3)
INDEX = torch.tensor([2, 0, 2])
CONSTANTS = MATRIX, INDEX


def other(x):
    return x.roll(1)


def spd(x):
    return torch.outer(x, x) + torch.eye(3, dtype=x.dtype)


def assigned(x):
    out = x.clone()
    out[0] = x[1] * x[2]
    out[1:] += x[:2].sin()
    return out.mul_(x)


def filled(x):
    out = x * x
    out[:1].zero_()
    out[1:2].fill_(x[0])
    return out


UNARY = """abs acos acosh asin asinh atan atanh ceil cos cosh erf erfc exp exp2 expm1 floor frac log
log10 log1p log2 neg reciprocal relu round rsqrt sgn sigmoid sign sin sinh sqrt square tan tanh
trunc deg2rad nan_to_num"""
ACTIVATIONS = """celu elu gelu hardswish hardtanh leaky_relu logsigmoid mish relu6 selu
silu softplus softsign tanhshrink"""
BINARY = "add sub mul div atan2 hypot maximum minimum fmod remainder pow logaddexp dot"
COMPARISONS = "lt le gt ge eq ne logical_and logical_or logical_xor"
REDUCTIONS = "sum mean amax amin cumsum logsumexp softmax log_softmax var"
CASES = {
    **{name: getattr(torch, name) for name in UNARY.split()},
    **{name: getattr(F, name) for name in ACTIVATIONS.split()},
    **{n: lambda x, n=n: getattr(torch, n)(x, other(x)) for n in BINARY.split()},
    **{n: lambda x, n=n: x * getattr(torch, n)(x, other(x)) for n in COMPARISONS.split()},
    **{n: lambda x, n=n: getattr(torch, n)(x * other(x), 0) for n in REDUCTIONS.split()},
    **{f"power {n}": lambda x, n=n: x**n for n in (0, 1, 2, 3, 4, 7, -1, -2, 0.5, -0.5, 1.5)},
    **{f"norm {n}": lambda x, n=n: torch.linalg.vector_norm(x, n) for n in (1, 2, 3)},
    "exponent": lambda x: 2.0**x,
    "lgamma": lambda x: x * x.detach().lgamma(),
    "digamma": lambda x: (x + 0.05).digamma(),
    "polygamma": lambda x: (x + 0.05).polygamma(2),
    "rsub": lambda x: (1 - x) * torch.add(x, other(x), alpha=3),
    "floor divide": lambda x: x * (x.detach() // 0.3 + x.detach().div(0.3, rounding_mode="trunc")),
    "decimals": lambda x: x * x.round(decimals=1),
    "clamp": lambda x: x.clamp(0, 1) * x.clamp_min(0) + x.clamp_max(1) * x.clamp(min=other(x)),
    "extremes": lambda x: x.max() * x.min(),
    "where": lambda x: torch.where((x > 0) & ~(x > 1) | (x < -2), x * x, -x),
    "masked fill": lambda x: (x * x).masked_fill(x > 0, 2.0),
    "tests": lambda x: x * (x.log().isnan() + 2 * x.reciprocal().isinf() + 4 * x.log().isfinite()),
    "any all": lambda x: x * (x > 0).any() + x * x * (x > 0).all(),
    "integer": lambda x: x * x.long(),
    "matrix": lambda x: (MATRIX @ x) * (x @ MATRIX) + (spd(x) @ MATRIX).diagonal(),
    "linear": lambda x: F.linear(x[None], MATRIX, MATRIX[0])[0] * torch.addmv(x, MATRIX, x),
    "batched": lambda x: torch.baddbmm(x, spd(x)[None], MATRIX[None], alpha=2, beta=3),
    "einsum": lambda x: torch.einsum("i,ij,j", x, MATRIX, x),
    "cross": lambda x: torch.linalg.cross(x, other(x) ** 2),
    "cholesky": lambda x: torch.linalg.cholesky(spd(x)),
    "triangular": lambda x: torch.linalg.solve_triangular(spd(x), MATRIX, upper=True, left=False),
    "layer norm": lambda x: F.layer_norm(x, (3,)),
    "convolution": lambda x: F.conv1d(spd(x)[None], spd(x)[:2, :, None] * x, x[:2], 2, 3, 2),
    "grouped convolution": lambda x: F.conv2d(
        spd(x).expand(2, 2, 3, 3).sin(), spd(x)[:2, None, None] * x[:2, None], None, (1, 2), 1, 1, 2
    ),
    "transposed convolution": lambda x: F.conv_transpose1d(
        spd(x)[None, :2], spd(x)[1:, None], x[:2], 2, 1, 1, 2, 2
    ),
    "pooling": lambda x: F.avg_pool1d(spd(x), 2, 2, 1) * F.adaptive_avg_pool1d(spd(x), 2),
    "upsampling": lambda x: (
        F.interpolate(spd(x)[None], 5) * F.interpolate(spd(x)[None], 5, mode="linear")
        + F.interpolate(spd(x)[None, None], (3, 5), mode="bilinear") * x[0]
    ),
    "replication": lambda x: (
        F.pad(spd(x), (1, 2), "replicate") * F.pad(spd(x)[None], (2, 1, 0, 0), "replicate")
    ),
    "moves": lambda x: torch.cat([x[1:], x.flip(0), x.repeat(2), F.pad(x, (1, 1))]) ** 2,
    "matrices": lambda x: torch.block_diag(spd(x).tril(), spd(x).triu(), torch.diag(x * x)),
    "index": lambda x: x[INDEX] * x.index_select(0, INDEX) * x.gather(0, INDEX),
    "embedding": lambda x: F.embedding(INDEX, spd(x).detach()) * x,
    "scatter": lambda x: x.index_add(0, INDEX, x * x) * x.scatter_add(0, INDEX, x),
    "slices": lambda x: (
        spd(x).select_scatter(x, 0, 1).slice_scatter(x[None] ** 2, 0, 2)
        * torch.diagonal_copy(spd(x))
    ),
    "look up": lambda x: MATRIX[(x > 0).long() - 1] * x * x,
    "assignment": assigned,
    "fills": filled,
    "constants": lambda x: x * x * torch.tensor([1.0, 0.0, -2.0]) + torch.ones_like(x),
}


def orders(function):
    """The value, the Jacobian and the Hessian of a weighted sum, as separate functions."""

    def weighted(x):
        value = function(x).flatten()
        return value @ torch.arange(1, len(value) + 1, dtype=x.dtype)

    return function, jacrev(function), jacrev(jacrev(weighted))


def lowered(function, points):
    nothing = torch.zeros(1, 0, dtype=torch.float64)
    program = trace(lambda x, _: [function(x[0])[None]], [points[:1], nothing], 10**5, CONSTANTS)
    return RowMap(program, LlvmBackend())(points, nothing)[0]


def check(function, points):
    for order, derivative in enumerate(orders(function)):
        expected = torch.stack([derivative(x) for x in points])
        actual = lowered(derivative, points)
        if order:  # torch spreads a NaN through zeros that the trace knows to be structural
            actual = torch.where(expected.isfinite(), actual, expected)
        torch.testing.assert_close(actual, expected, rtol=1e-10, atol=1e-11, equal_nan=True)


@pytest.mark.parametrize("name", CASES)
def test_operation(name):
    check(CASES[name], POINTS)


def test_the_cases_reach_every_operation(monkeypatch):
    reached, evaluate = set(), tracing._Tracer._evaluate

    def spy(self, operation, name, *rest):
        reached.add(name.replace("bitwise_", "logical_"))
        return evaluate(self, operation, name, *rest)

    monkeypatch.setattr(tracing._Tracer, "_evaluate", spy)
    for function in CASES.values():
        for derivative in orders(function)[:2]:
            trace(lambda x, f=derivative: [f(x)], [POINTS[0]], 10**5, CONSTANTS)
    assert {*ARITHMETIC, *COPIES} - reached == set()


@pytest.mark.parametrize("name", ["sin", "cos", "atan2"])
def test_polynomials_are_as_good_as_the_library(name):
    special = tensor([0.0, -0.0, INF, -INF, NAN, 1e-310, 1e22, -1e300, 1e308, torch.pi, 1.0])
    spread = randn(20000, 2) * 10 ** (4 * randn(20000, 2, seed=1))
    points = torch.cat([spread, torch.cartesian_prod(special, special)])
    arity = 2 if name == "atan2" else 1
    actual = lowered(lambda x: getattr(torch, name)(*x[:arity]), points)
    with np.errstate(invalid="ignore"):
        expected = getattr(np, name.replace("atan", "arctan"))(*points.numpy().T[:arity])
    np.testing.assert_allclose(actual, expected, rtol=1e-15, atol=1e-320)


def expressions():
    leaves = st.sampled_from([0, 1, 2]).map(lambda i: lambda x: x[i])
    unary = [torch.sin, torch.tanh, torch.abs, torch.neg, F.softplus, lambda a: 0 * a + 1 * a - 2]
    binary = [torch.add, torch.sub, torch.mul, torch.maximum, lambda a, b: a / (1 + b * b)]

    def extend(parts):
        one = st.builds(lambda f, a: lambda x: f(a(x)), st.sampled_from(unary), parts)
        two = st.builds(
            lambda f, a, b: lambda x: f(a(x), b(x)), st.sampled_from(binary), parts, parts
        )
        return one | two

    return st.recursive(leaves, extend, max_leaves=8)


@settings(max_examples=30)
@given(expressions())
def test_random_expression(function):
    check(function, randn(5, 3))


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x.sort().values, "operation sort"),
        (lambda x: x * x[0].item(), "operation _local_scalar_dense"),
        (lambda x: (1j * x).imag, "complex"),
        (lambda x: torch.ones(2000, 2000, dtype=x.dtype) @ x[:1].expand(2000), "scalar operations"),
    ],
)
def test_refusal_says_why(function, reason):
    with pytest.raises(LoweringError, match=reason):
        lowered(function, POINTS)
