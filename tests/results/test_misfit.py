"""The natural mistakes, and what each is told."""

import warnings

import pytest
import torch

import torchsmooth as ts
from tests.support import seeded, walk


def series():
    return walk(process_noise=0.1, observation_noise=0.01).simulate(40, 6, generator=seeded())[1]


def warnings_of(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments)
    return [str(x.message) for x in caught if x.category is ts.MisfitWarning]


def test_time_major_data_get_one_warning():
    model = walk(process_noise=0.1, observation_noise=0.01)
    assert not warnings_of(ts.Smoother(model, compile=False), series())
    (text,) = warnings_of(ts.smooth, model, series().transpose(0, 1))
    assert "(40, 6, 1)" in text and "y.movedim(0, -2)" in text
    assert not warnings_of(ts.smooth, model, series().transpose(0, 1))


@pytest.mark.parametrize(("factor", "said"), [(1e-2, "far too small"), (1e2, "far too large")])
def test_a_layer_warns_of_noise_that_is_far_off(factor, said):
    model = walk(process_noise=0.1 * factor, observation_noise=0.01 * factor)
    assert not warnings_of(ts.Smoother(model, compile=False, on_failure="ignore"), series())
    (text,) = warnings_of(ts.Smoother(model, compile=False), series())
    assert said in text and "not standard deviations" in text


@pytest.mark.parametrize("trains", [False, True])
def test_a_network_is_told_that_it_may_only_be_untrained(trains):
    dynamics = torch.nn.Linear(1, 1, dtype=torch.float64).requires_grad_(trains)
    model = walk(dynamics=dynamics, process_noise=1e-4, observation_noise=1e-4)
    (text,) = warnings_of(ts.Smoother(model, compile=False), series())
    assert ("not yet trained" in text) == trains


def test_noise_that_is_being_learned_may_be_off():
    model = walk(process_noise=ts.LearnableCovariance(1e-4), observation_noise=1e-4)
    assert not warnings_of(ts.Smoother(model, compile=False), series())


def learnable():
    return walk(process_noise=ts.LearnableCovariance(1.0), observation_noise=1.0)


@pytest.mark.parametrize(
    "call",
    [
        lambda y: ts.fit(learnable(), y),
        lambda y: ts.Smoother(learnable(), compile=False)(y),
        lambda y: ts.OnlineSmoother(walk(process_noise=0.1, observation_noise=0.01), 2)(y),
    ],
    ids=["fit", "learned noise", "stream"],
)
def test_every_entry_notices_time_major_data(call):
    assert not warnings_of(call, series())
    (text,) = warnings_of(call, series().transpose(0, 1))
    assert "y.movedim(0, -2)" in text


def test_one_series_with_its_batch_axis_second():
    assert warnings_of(ts.smooth, learnable(), series()[0][:, None])
    assert not warnings_of(ts.smooth, learnable(), torch.randn(40, 1, 1, generator=seeded()))


@pytest.mark.parametrize("noise", [ts.Huber(0.1, 1.5), ts.StudentT(0.1, 4)])
@pytest.mark.parametrize("rows", [[7], [3, 13, 23, 33]])
def test_glitches_in_all_series_at_once_are_no_mistake(noise, rows):
    y = series()
    y[:, rows] += 100
    layer = ts.Smoother(walk(process_noise=0.1, observation_noise=noise), compile=False)
    assert not warnings_of(layer, y)


@torch.no_grad()
def test_a_validation_before_training_is_no_mistake():
    model = walk(process_noise=ts.LearnableCovariance(1e-4), observation_noise=1e-4)
    assert not warnings_of(ts.Smoother(model, compile=False), series())
    assert not warnings_of(ts.Smoother(walk(), compile=False), 1e-3 * series())
    fixed = walk(process_noise=1e-4, observation_noise=1e-4)
    assert warnings_of(ts.Smoother(fixed, compile=False), series())


@pytest.mark.parametrize("shape", [(6, 40, 1), (40, 1), (40,)])
def test_variances_by_row_are_sent_to_the_inputs(shape):
    with pytest.raises(ValueError, match="pass them as `inputs`"):
        ts.smooth(walk(observation_noise=torch.ones(shape)), series())


def test_a_sequential_is_told_how_to_take_inputs():
    network = torch.nn.Sequential(torch.nn.Linear(2, 1))
    with pytest.raises(ValueError, match=r"state alone.*torch.cat\(\[x, u\]\)"):
        ts.smooth(walk(dynamics=network), series(), torch.ones(40, 1))
