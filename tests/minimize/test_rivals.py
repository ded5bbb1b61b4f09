import pytest

import torchsmooth as ts
from examples import bearings
from scripts.benchmarks import problems
from tests.support import close
from torchsmooth._minimize import start

# From the filter alone, these long runs settle on a wrong turn rate for hundreds of rows.
MISLEADING = 1001, 1006, 1014


def test_rivals_find_the_minimum_that_the_filter_misses(path):
    model, (states, y) = bearings.make_model(), bearings.make_data(1500, MISLEADING)
    result = ts.smooth(model, y, **path)
    assert (result.cost <= ts.smooth(model, y, init=states, **path).cost + 1e-3).all()


def test_a_race_keeps_to_constraints():
    model, (states, y) = bearings.make_model(), bearings.make_data(1500, MISLEADING)
    model.prior_mean, model.prior_cov = [0.1, 0.2, 0.0, 0.0, 0.0], [0.0, 0.0, 1.0, 1.0, 1.0]
    result = ts.smooth(model, y)
    close(result.mean[:, 0, :2], states[:, 0, :2])
    assert (result.cost <= ts.smooth(model, y, init=states).cost + 1e-3).all()


def test_a_path_that_runs_into_a_sensor_gives_way_to_a_minimum():
    model, (states, y) = bearings.make_model(), bearings.make_data(500, [1069, 1076])
    close(ts.smooth(model, y).cost, ts.smooth(model, y, init=states).cost, 1e-6)


def test_a_race_depends_on_no_neighbour_padding_or_callback():
    model, y = bearings.make_model(), bearings.make_data(1500, MISLEADING)[1]
    lengths, records = [1501, 1400, 100], []
    together = ts.smooth(model, y, lengths=lengths, callback=records.append)
    assert len(records) == together.iterations.max()
    for item, length in enumerate(lengths):
        alone = ts.smooth(model, y[item, :length])
        close(together.mean[item, :length], alone.mean)
        assert together.iterations[item] == alone.iterations


@pytest.mark.parametrize("make", [problems.circling, problems.pendulum])
def test_a_long_well_behaved_series_is_not_raced(make, monkeypatch):
    monkeypatch.setattr(start, "race", lambda *_: pytest.fail("raced"))
    model, _, y = make(1, seed=1000, steps=3000)
    assert ts.smooth(model, y).converged.all()
