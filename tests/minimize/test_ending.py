"""A failure's message gives the value beside its threshold."""

import re

import pytest
import torch

import torchsmooth as ts
from tests.support import INF, close, curved, curved_data, derivatives, tensor, walk


def message(*arguments, **options):
    with pytest.raises(ts.SmoothingError) as caught:
        ts.smooth(*arguments, on_failure="raise", **options)
    return str(caught.value)


def test_the_decrease_that_is_left(path):
    model, y = curved(), curved_data()
    start = ts.smooth(model, y).mean + 0.01
    options = {"init": start, "method": "newton-ls", "max_iterations": 0, "tolerance": 1e-7}
    text = message(model, y, **options, **path)
    value, threshold = re.search(
        r"decrease of (\S+), against a tolerance of (\S+)\)", text
    ).groups()
    gradient, hessian = derivatives(model, y, start)
    close(float(value) / (gradient @ torch.linalg.solve(hessian, gradient) / 2), 1.0, 5e-3)
    assert float(threshold) == 1e-7


def test_the_violation_that_is_left(path):
    text = message(curved(process_noise=0), curved_data(), init=1.0, max_iterations=0, **path)
    assert re.search(r"constraints are missed by a relative 0\.\d+, against a limit of 4", text)


def test_a_cost_that_is_not_finite(path):
    y = tensor([[1.0, 2.0], [1.0, INF], [INF, 1.0]])[..., None]
    assert re.search(r"items 1, 2: .*\(item 1: the cost is (inf|nan)", message(walk(), y, **path))


def test_rounding(path):
    y = torch.tensor([1e9, 1e9, 1e9])
    text = message(walk(prior_mean=[1e9]), y, **path)
    assert re.search(r"PRECISION.*adds \S+e\+04 to the cost, against a limit of 0.375", text)
