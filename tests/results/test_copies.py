"""Pickled and deep-copied results."""

import copy
import pickle

import pytest
import torch

import torchsmooth as ts
from tests.support import INF, WALK_MEAN, WALK_Y, close, curved, randn, seeded, tensor, walk

COPIERS = [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))]
MOMENTS = "cov", "std", "cross_cov", "log_likelihood"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "noise", [0.5, ts.Likelihood(lambda z: torch.distributions.Normal(z, 1.0))], ids=["R", "law"]
)
def test_a_copy_has_every_value_and_no_graph(dtype, noise, path):
    gain = torch.tensor(0.5, dtype=dtype, requires_grad=True)
    model = curved(dynamics=lambda x: gain * x.sin(), observation_noise=noise)
    y = randn(2, 2, 5, 2).to(dtype)
    y[0, 1, 2] = 1e30 if dtype == torch.float32 else 1e300
    result = ts.smooth(model, y, lengths=[5, 4], on_failure="ignore", **path)
    assert result.status[0, 1] == ts.Status.NON_FINITE
    for twin in [copier(copier(result)) for copier in COPIERS]:
        assert isinstance(twin, ts.Result) and repr(twin) == repr(result)
        pairs = [(result, twin, x) for x in ("mean", "cost", "status", "iterations", *MOMENTS)]
        pairs += [(*(x.posterior("gauss-newton") for x in (result, twin)), n) for n in MOMENTS]
        for original, copied, name in [*pairs, (result.history, twin.history, "cost")]:
            torch.testing.assert_close(getattr(copied, name), getattr(original, name).detach())
            assert not getattr(copied, name).requires_grad
        torch.testing.assert_close(twin.sample(3, seeded()), result.sample(3, seeded()).detach())
    result.log_likelihood.sum().backward()  # the original keeps its graph
    assert gain.grad.isfinite() and gain.grad != 0


def test_a_copy_plots():
    twin = copy.deepcopy(ts.smooth(walk(dynamics=lambda x: x), WALK_Y))
    close(tensor(twin.plot().lines[0].get_ydata()), WALK_MEAN)
    assert twin.plot_convergence().shape == (2, 2)
    with pytest.raises(ValueError, match="outputs: expected False for a copied result"):
        twin.plot(outputs=True)


@pytest.mark.parametrize("asked", [True, False])
def test_a_copy_after_the_optimisers_step(asked):
    gain = tensor(1.0, grad=True)
    result = ts.smooth(walk(dynamics=lambda x: gain * x), WALK_Y)
    if asked:
        result.log_likelihood.backward()
    with torch.no_grad():
        gain += 1
    twin = copy.deepcopy(result)
    close(twin.mean, WALK_MEAN)
    if asked:
        close(twin.std.square(), tensor([5.0, 6.0, 8.0]) / 13)
    else:
        with pytest.raises(RuntimeError, match="dynamics has changed"):
            twin.std  # noqa: B018


def test_a_shallow_copy_keeps_the_graph():
    y = tensor(WALK_Y, grad=True)
    copy.copy(ts.smooth(walk(), y)).mean[0].backward()
    close(y.grad, tensor([5.0, 2.0, 1.0]) / 13)


def test_the_returned_types_are_exported():
    result = ts.smooth(walk(), [1.0, INF], on_failure="ignore")
    learned = walk(process_noise=ts.LearnableCovariance(1.0))
    returned = {
        ts.Result: result,
        ts.Posterior: copy.deepcopy(result).posterior(),
        ts.History: result.history,
        ts.Record: ts.smooth(walk(), WALK_Y).history[0],
        ts.Filtered: ts.kalman_filter(walk(), WALK_Y),
        ts.FitReport: ts.fit(learned, WALK_Y),
    }
    assert all(isinstance(x, kind) and kind.__name__ in ts.__all__ for kind, x in returned.items())


def test_a_filters_output_can_be_copied():
    model = ts.StateSpaceModel(lambda x: x, lambda x: x, ts.LearnableCovariance(1.0), 1.0, [0.0], 1)
    twin = copy.deepcopy(ts.kalman_filter(model, [1.0]))
    assert isinstance(twin, ts.Filtered) and not twin.mean.requires_grad
    close(torch.cat([twin.mean, twin.cov[0]]), [[0.5], [0.5]])
