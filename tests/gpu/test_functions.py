"""The table of operations as Triton source, against torch."""

import pytest
import torch

from tests.compiler.test_lowering import CASES, CONSTANTS, POINTS, orders
from tests.support import INF, NAN, randn, tensor
from torchsmooth._compiler.backends.triton.backend import TritonBackend
from torchsmooth._compiler.expression import LIBRARY_CALLS
from torchsmooth._compiler.row_map import RowMap
from torchsmooth._compiler.trace import trace

pytestmark = pytest.mark.usefixtures("launches")


def rendered(function, points):
    nothing = points.new_zeros(1, 0)
    program = trace(lambda x, _: [function(x[0])[None]], [points[:1], nothing], 10**5, CONSTANTS)
    return RowMap(program, TritonBackend(points.dtype, points.device))(points, nothing)[0]


@pytest.mark.parametrize("name", CASES)
def test_operation_and_its_jacobian(name):
    for order, derivative in enumerate(orders(CASES[name])[:2]):
        expected = torch.stack([derivative(x) for x in POINTS])
        if expected[0].numel() > 100:  # sums and products, of which the smaller cases have plenty
            continue
        actual = rendered(derivative, POINTS)
        if order:  # torch spreads a NaN through zeros that the trace knows to be structural
            actual = torch.where(expected.isfinite(), actual, expected)
        torch.testing.assert_close(actual, expected, rtol=1e-10, atol=1e-11, equal_nan=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", [name for name in LIBRARY_CALLS if name != "fmod"])
def test_function_over_its_range(name, dtype):
    special = tensor([0.0, -0.0, INF, -INF, NAN, 1.0, -1.0, 2.0, -3.0, 0.5, 1e-20, 1e20])
    points = randn(40, 2) * 10 ** randn(40, 2, seed=1)
    arity = 2 if name in ("atan2", "pow", "hypot") else 1
    edges = torch.cartesian_prod(special, special) if arity == 2 else special[:, None].expand(-1, 2)
    points = torch.cat([points, edges]).to(dtype)
    actual = rendered(lambda x: getattr(torch, name)(*x[:arity]), points)
    expected = getattr(torch, name)(*points.double().T[:arity]).to(dtype)
    # These magnify the rounding of an exponent, or of a difference.
    units = {"pow": 500, "erfc": 500, "lgamma": 50}.get(name, 8) * torch.finfo(dtype).eps
    least = units if name == "lgamma" else torch.finfo(dtype).tiny
    torch.testing.assert_close(actual, expected, rtol=units, atol=least, equal_nan=True)
