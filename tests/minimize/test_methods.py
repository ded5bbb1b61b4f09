import pytest
import torch

import torchsmooth as ts
from tests.support import (
    MAP_METHODS,
    close,
    cost,
    curved,
    curved_data,
    derivatives,
    randn,
    seeded,
    walk,
)


def one_step(model, y, x, method, **options):
    limits = {"max_iterations": 1, "tolerance": 0, "on_failure": "ignore"}
    return ts.smooth(model, y, init=x, method=method, **limits, **options)


def test_one_step_is_the_dense_newton_step(route):
    model, y = curved(), curved_data()
    x = ts.smooth(model, y).mean + 0.2 * randn(6, 2)
    gradient, hessian = derivatives(model, y, x)
    # The part beyond Gauss-Newton is indefinite here: row 1 has no measurement to hide it.
    weights = torch.linalg.solve(model.process_noise, x[2] - model.dynamics(x[1]))
    bend = -torch.autograd.functional.hessian(lambda z: weights @ model.dynamics(z), x[1])
    assert torch.linalg.eigvalsh(bend)[0] < 0

    result = one_step(model, y, x, "newton-ls", **route)
    step = -torch.linalg.solve(hessian, gradient)
    close(result.mean - x, step.view_as(x))
    close(result.history.predicted_decrease, -gradient @ step / 2)
    close(result.cost, cost(model, y, result.mean))
    damped = -torch.linalg.solve(hessian + 100 * torch.eye(12), gradient)
    close(one_step(model, y, x, "newton-tr", **route).mean - x, damped.view_as(x))


def test_line_search_damps_an_indefinite_hessian_by_tens(route):
    model, y, x = curved(), curved_data(), 3 * randn(6, 2, seed=3)
    gradient, hessian = derivatives(model, y, x)
    lowest = torch.linalg.eigvalsh(hessian)[0]
    result = one_step(model, y, x, "newton-ls", **route)
    damping, size = result.history.damping[0], result.history.step_size[0]
    assert damping / 10 < -lowest < damping
    close(
        result.mean - x,
        -size * torch.linalg.solve(hessian + damping * torch.eye(12), gradient).view_as(x),
    )


def test_the_error_falls_quadratically(route):
    model, y = curved(), curved_data()
    best = ts.smooth(model, y, tolerance=0, **route).mean
    for size in (1e-1, 1e-2, 1e-3):
        x = best + size * randn(6, 2) / 3
        assert (one_step(model, y, x, "newton-ls", **route).mean - best).norm() < size**2


@pytest.mark.parametrize("method", MAP_METHODS)
@pytest.mark.parametrize("tolerance", [None, 0.0])
def test_each_method_ends_at_a_true_minimum(path, method, tolerance):
    model, y = curved(), curved_data()
    result = ts.smooth(model, y, init=0.0, method=method, tolerance=tolerance, **path)
    gradient, hessian = derivatives(model, y, result.mean)
    assert gradient.abs().max() < 1e-8 and torch.linalg.eigvalsh(hessian)[0] > 0


def test_history_callback_and_progress(path, capsys):
    model, records = curved(), []
    y = model.simulate(30, (2, 3), generator=seeded())[1]
    result = ts.smooth(model, y, init=0.0, callback=records.append, progress=True, **path)
    history, count = result.history, int(result.iterations.max())
    assert [record.iteration for record in records] == list(range(1, count + 1))
    assert [record.last for record in records] == [False] * (count - 1) + [True]
    for name in ("cost", "predicted_decrease", "step_size", "damping"):
        assert getattr(history, name).shape == (count, 2, 3)
        close(getattr(history, name), torch.stack([getattr(r, name) for r in records]))
    close(history.cost[-1], result.cost)
    close(records[-1].mean, result.mean)
    assert result.iterations.min() < count
    assert torch.equal((history.step_size > 0).sum(0), result.iterations)
    assert "6/6" in capsys.readouterr().err


def test_a_finished_item_costs_no_more_work():
    seen = []

    class Count(torch.autograd.Function):
        forward = staticmethod(lambda x: x.clone())
        setup_context = staticmethod(lambda *_: None)
        backward = staticmethod(lambda _, gradient: gradient)
        vmap = staticmethod(lambda info, dims, x: (seen.append(len(x)) or x.clone(), 0))

    model = walk(observation=lambda x: Count.apply(x) + x**3)
    y = torch.zeros(5, 10, 1, dtype=torch.float64)
    y[0] = 30
    result = ts.smooth(model, y, init=0.0, compile=False, callback=lambda _: seen.append("|"))
    assert result.iterations[0] > 3 and (result.iterations[1:] == 1).all()
    assert set(seen[seen.index("|") :]) == {10, "|"}


def test_no_iterations_returns_the_start(path):
    x = randn(6, 2)
    with pytest.warns(ts.ConvergenceWarning, match="MAX_ITERATIONS"):
        result = ts.smooth(curved(), curved_data(), init=x, max_iterations=0, **path)
    assert torch.equal(result.mean, x) and result.iterations == 0 and len(result.history) == 0
    close(result.cost, cost(curved(), curved_data(), x))


def test_a_kink_is_not_called_converged_by_a_method_that_does_not_round_it(path):
    model = walk(observation=torch.abs, prior_mean=[0.5])
    with pytest.raises(ts.SmoothingError, match=r"STALLED.*kink"):
        ts.smooth(model, [-3.0], method="gauss-newton-ls", on_failure="raise", **path)


@pytest.mark.parametrize("method", ["newton-tr", "gauss-newton-lm"])
def test_huge_damping_is_not_convergence(path, method):
    wide = 1e14  # the first damping, 100, dwarfs this curvature
    model = walk(process_noise=wide, observation_noise=wide, prior_cov=wide)
    close(ts.smooth(model, [1e7], init=0.0, method=method, **path).mean, 5e6)


def test_auto_follows_the_curved_valley_of_a_precise_range(path):
    motion = ts.models.ConstantVelocity(1.0)
    sensor, noise = ts.models.Ranges([[30.0, 0.0]]), motion.process_noise(0.1)
    model = ts.StateSpaceModel(motion, sensor, noise, 1e-2, [0, 0, 0, 1], 1.0)
    y = model.simulate(20, (8,), generator=seeded())[1]
    assert ts.smooth(model, y, max_iterations=40, **path).converged.all()
