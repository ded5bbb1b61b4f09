"""The two engines give the same answer to each operation."""

import pytest
import torch

from tests.support import close, curved, curved_data, randn, tensor
from torchsmooth._engines.fused import FusedEngine
from torchsmooth._engines.point import Point, Step
from torchsmooth._engines.route import choose_route
from torchsmooth._engines.tensor import TensorEngine
from torchsmooth._inputs.read import read_call
from torchsmooth._model.model import parts_of

MASK, SIZES = torch.tensor([True, False, True]), tensor([0.5, 1.0, 0.25])


def engines(**changes):
    y = torch.stack([curved_data(seed=seed) for seed in range(3)])
    problem = read_call(parts_of(curved(**changes)), y, None, None, None, None, y.device).problem
    found = [choose_route(problem, "sequential", compile).engine for compile in (False, True)]
    assert [type(engine) for engine in found] == [TensorEngine, FusedEngine]
    return found


def work(engine, curvature):
    point = Point(0.3 * randn(3, 6, 2), 0.1 * randn(3, 6, 2, seed=1))
    step = engine.propose(point, MASK, curvature, Step(point))
    found = [step.change[MASK], step.costate[MASK], step.decrease, step.violation]
    found += [step.rounding / 1e-16, engine.bend(point, MASK, step)]
    if curvature == "gauss_newton":  # a fused kernel leaves f's curvature out of this estimate
        found.append(step.floor / 1e-32)
    found += engine.measure(point, MASK, step, SIZES)
    engine.advance(point, MASK, step, SIZES)
    return [*found, *point.tensors(), *engine.marginals(point, "gauss_newton"), *engine.filter()]


@pytest.mark.parametrize("curvature", ["newton", "gauss_newton"])
@pytest.mark.parametrize("changes", [{}, {"process_noise": [0, 0.2]}, {"state_angles": [0]}])
def test_every_operation(changes, curvature):
    by_tensors, fused = (work(engine, curvature) for engine in engines(**changes))
    for one, other in zip(fused, by_tensors, strict=True):
        close(one, other, 1e-8)


def test_further_unknowns_move_with_the_point():
    for engine in engines():
        slack = torch.ones(3, 6, 1, dtype=torch.float64)
        point = Point(randn(3, 6, 2), randn(3, 6, 2), (slack,))
        step = engine.propose(point, MASK, "gauss_newton", Step(point))
        step.duals[0].fill_(5)
        engine.advance(point, MASK, step, SIZES)
        close(slack[:, 0, 0], [3.0, 1.0, 2.0])
