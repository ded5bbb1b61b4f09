"""Higher derivatives where a limit is active, for one row with p = (y, y, the limit's size).

Finite differences are no judge here, since a multiplier is known to about seven digits.
"""

import pytest
import torch
from torch.autograd.functional import hessian, hvp
from torch.func import grad

import torchsmooth as ts
from tests.support import tensor

TENSOR = {"compile": False}


def solve(p, path, noise=1.0, **limits):
    model = ts.StateSpaceModel(torch.clone, torch.clone, 1.0, noise, [0.0, 0.0], 1.0, **limits)
    return ts.smooth(model, p[None, :2], **path)


def circle(p, side=1):
    return lambda x: side * (p[2] ** 2 - x.square().sum())


def score(x):
    return (x[0] - 2 * x[1]).sin()


def assert_near(found, expected):
    assert (found - expected).abs().max() < 1e-4 * expected.abs().max()


@pytest.mark.parametrize("output", ["mean", "cost"])
@pytest.mark.parametrize(("side", "size"), [(1, 2.0), (-1, 0.4)], ids=["disc", "obstacle"])
def test_second_derivatives_on_a_circle(side, size, output, path):
    def found(p):
        result = solve(p, path, ts.StudentT(1.0, 4.0), constraints=circle(p, side))
        return score(result.mean[0]) if output == "mean" else result.cost

    def expected(p):
        """Newton's method on the angle, unrolled."""

        def state(angle):
            return p[2] * torch.stack([angle.cos(), angle.sin()])

        def cost(angle):
            return p[2] ** 2 / 2 + 2.5 * ((p[:2] - state(angle)).square() / 4).log1p().sum()

        angle = p[1].atan2(p[0]).detach()
        for _ in range(6):
            angle = angle - grad(cost)(angle) / grad(grad(cost))(angle)
        return score(state(angle)) if output == "mean" else cost(angle)

    p = tensor([0.8 * size, 0.6 * size, 0.7])
    assert_near(hessian(found, p), hessian(expected, p))


def on_circle(p):
    return score(p[2] * p[:2] / p[:2].norm())


def test_second_derivatives_in_float32(path):
    p = tensor([1.6, 1.2, 0.7])
    found = hessian(lambda p: score(solve(p, path, constraints=circle(p)).mean[0]), p.float())
    assert_near(found, hessian(on_circle, p))


def test_a_constraint_that_is_barely_active(path):
    """The free minimum is 0.0005 outside, so the barrier still yields a thousandth of the way."""
    p = tensor([0.8, 0.6, 0.4995])
    found = hessian(lambda p: score(solve(p, path, constraints=circle(p)).mean[0]), p)
    expected = hessian(on_circle, p)
    assert (found - expected).abs().max() < 1e-2 * expected.abs().max()


def test_a_hessian_product_by_three_backward_passes_is_no_third_derivative(path):
    p, v = tensor([1.6, 1.2, 0.7]), tensor([1.0, -0.5, 2.0])
    found = hvp(lambda p: score(solve(p, path, constraints=circle(p)).mean[0]), p, v)[1]
    assert_near(found, hvp(on_circle, p, v)[1])


def derivative(function, order):
    p = tensor([1.6, 1.2, 0.7], grad=True)
    value = function(p)
    for _ in range(order):
        slope = torch.autograd.grad(value, p, create_graph=True)[0]
        value = slope.sum()
    return slope


@pytest.mark.parametrize("output", ["mean", "cost"])
@pytest.mark.parametrize(
    "limits",
    [lambda p: {"constraints": circle(p)}, lambda p: {"bounds": (None, p[2])}],
    ids=["constraints", "learned bounds"],
)
def test_a_third_derivative_is_refused(limits, output):
    with pytest.raises(RuntimeError, match="expected a first or second derivative"):
        derivative(lambda p: getattr(solve(p, TENSOR, **limits(p)), output).sum(), 3)


def test_a_learned_bound_has_second_derivatives():
    def found(p):
        return score(solve(p, TENSOR, bounds=(None, p[2] ** 2 * tensor([1.0, 10.0]))).mean[0])

    assert_near(derivative(found, 2), derivative(lambda p: score([p[2] ** 2, p[1] / 2]), 2))


def test_fixed_bounds_allow_a_third_derivative(path):
    found = derivative(lambda p: score(solve(p, path, bounds=(None, [0.3, 9.0])).mean[0]), 3)
    assert_near(found, derivative(lambda p: score([0.3, p[1] / 2]), 3))
