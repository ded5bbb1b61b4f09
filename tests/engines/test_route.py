"""When `compile="auto"` makes code that takes long."""

import pytest
import torch

import torchsmooth as ts
from tests.support import randn
from torchsmooth._engines import route


@pytest.mark.parametrize(("size", "most_operations"), [(9, 10**6), (2, 1)])
def test_slow_code_waits_for_the_work_that_pays_for_it(monkeypatch, size, most_operations):
    monkeypatch.setattr(route, "_MOST_QUICK_OPERATIONS", most_operations)
    monkeypatch.setattr(route, "_WORTH_WAITING", 2_000)
    prior = torch.zeros(size, dtype=torch.float64)
    model = ts.StateSpaceModel(lambda x: 0.37 * x, lambda x: x[:1], 1.0, 1.0, prior, 1.0)
    results = [ts.smooth(model, randn(400, 1), solver="parallel") for _ in range(3)]
    assert ["waits until 2,000 rows" in repr(x) for x in results] == [True, True, False]
    assert "compiled path" in repr(results[2])
