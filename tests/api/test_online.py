"""`OnlineSmoother` on nonlinear models: its results, failures, gradients and stored state."""

import copy
import gc
import io
import pickle
import warnings
import weakref

import matplotlib.figure
import pandas
import pytest
import torch
from torch import nn

import torchsmooth as ts
from tests.support import INF, NAN, close, cost, curved, randn, seeded, tensor, walk
from torchsmooth._api.streams.reading import Reading
from torchsmooth._capture.closed import fingerprint

PLAIN = {"compile": False, "solver": "parallel"}  # nothing to compile


def online(model=None, lag=2, **options):
    return ts.OnlineSmoother(model or curved(), lag, **PLAIN | options)


def data(steps=8, *batch):
    return curved().simulate(steps, batch, generator=seeded())[1]


def feed(smoother, y, inputs=None, size=1):
    """The last result."""
    for k in range(0, y.shape[-2], size):
        rows = (None if x is None else x[..., k : k + size, :] for x in (y, inputs))
        result = smoother.update(*rows)
    return result


def same_state(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0, equal_nan=True)


def test_until_rows_leave_it_finds_the_minimum_of_the_whole_cost():
    y = data(5)
    x = feed(online(lag=4), y).mean.requires_grad_()
    assert torch.autograd.grad(cost(curved(), y, x), x)[0].abs().max() < 1e-7


def test_without_a_lag_it_is_the_iterated_filter():
    model, smoother, jacobian = curved(), online(lag=0), torch.func.jacrev
    mean, cov = model.prior_mean, model.prior_cov
    for y in data(4):
        x = mean
        for _ in range(40):
            slope = jacobian(model.observation)(x)
            gain = cov @ slope.T @ (slope @ cov @ slope.T + model.observation_noise).inverse()
            x = mean + gain @ (y - model.observation(x) - slope @ (mean - x))
        result, cov = smoother.update(y[None]), cov - gain @ slope @ cov
        close(result.mean[0], x, 1e-7)
        close(result.posterior("gauss-newton").cov[0], cov, 1e-7)
        slope = jacobian(model.dynamics)(x)
        mean, cov = model.dynamics(x), slope @ cov @ slope.T + model.process_noise


@pytest.mark.parametrize(
    "changes",
    [
        {"observation_noise": ts.StudentT(4.0, 1.0)},
        pytest.param(
            {"observation_noise": ts.Likelihood(lambda z: torch.distributions.Poisson(z.exp()))},
            marks=pytest.mark.slow,
        ),
        {"dynamics": lambda x: 0.5 * x, "prior_cov": "stationary"},
    ],
    ids=["heavy tails", "counts", "stationary"],
)
def test_a_long_lag_comes_close_to_the_full_smoother(changes):
    model, y = walk(**changes), randn(12, 1).abs().round()
    close(feed(online(model, 6), y, size=3).mean[-1], ts.smooth(model, y, **PLAIN).mean[-1], 1e-3)


def test_an_angle_keeps_its_turns():
    def turn(x):
        return torch.atan2((x + 1).sin(), (x + 1).cos())

    model = walk(dynamics=turn, state_angles=[0], observation_angles=[0])
    truth = torch.arange(8.0, dtype=torch.float64)[:, None]
    close(feed(online(model, 1), turn(truth - 1)).mean, truth[-2:])


def test_everything_of_a_reset_stream_ends_in_the_last_row():
    y, records = data(5, 2), []
    smoother = online(callback=records.append)
    feed(smoother, y[:, :3], size=3), smoother.reset([False, True])
    result, alone = feed(smoother, y[:, 3:]), ts.smooth(curved(), y[1, 3:], **PLAIN)
    close(records[-1].mean, result.mean)
    for own in result, pickle.loads(pickle.dumps(result)):
        assert isinstance(own, ts.Result)
        assert own.lengths.tolist() == [3, 2]
        for read in (
            *(lambda x: x.mean, lambda x: x.std, lambda x: x.cov, lambda x: x.cross_cov),
            *(lambda x: x.predict().cov, lambda x: x.predict().interval()[1]),
        ):
            close(read(own)[1, 1:], read(alone), 1e-7)
        close(own.cov[1, 0], torch.eye(2, dtype=torch.float64))
        close(own.log_likelihood[1], alone.log_likelihood, 1e-7)
        draws = own.sample(2000, seeded())[:, 1]
        assert not draws[:, 0].any()
        close(draws.mean(0)[1:], alone.mean, 0.06)
        frame = own.to_frame()
        assert list(frame.index) == [(0, 2), (0, 3), (0, 4), (1, 0), (1, 1)]
        close(torch.tensor(frame.loc[1].to_numpy()), torch.cat([alone.mean, alone.std], 1), 1e-7)
    axis = matplotlib.figure.Figure().subplots()
    result.plot(result.mean, item=1, times=[7, 8, 9], components=[0], ax=axis)
    for line in axis.lines[:2]:
        assert line.get_xdata().tolist() == [8, 9]
        close(tensor(line.get_ydata()), alone.mean[:, 0], 1e-7)


def test_a_frame_keeps_the_index_of_y():
    y, smoother = pandas.DataFrame({"level": [1.0, 2, 3, 4]}, list("abcd")), online(walk(), 1)
    smoother.update(y[:2])
    assert list(smoother.update(y[2:]).to_frame().index) == list("bcd")


@pytest.mark.parametrize(
    ("value", "size"), [(INF, 1), (1e200, 3), pytest.param(1e30, 1, marks=pytest.mark.slow)]
)
def test_a_bad_row_is_dropped_and_reported(value, size):
    y = data(6, 2)
    bad, missing = y.clone(), y.clone()
    bad[1, 1, 0], missing[1, 1] = value, NAN
    smoother, twin = online(lag=1), online(lag=1)
    with pytest.warns(ts.ConvergenceWarning, match="NON_FINITE for stream 1: .*as missing"):
        result = feed(smoother, bad[:, : max(size, 2)], size=size)
    assert result.status.tolist() == [ts.Status.CONVERGED, ts.Status.NON_FINITE]
    assert result.dropped.nonzero().tolist() == [[1, 1 % size]]
    close(result.mean, feed(twin, missing[:, : max(size, 2)], size=size).mean, 1e-7)
    result = smoother.update(y[:, 3:])
    assert result.converged.all()
    assert not result.dropped.any()
    close(result.mean, twin.update(y[:, 3:]).mean, 1e-7)


def test_bad_inputs_give_way_to_those_of_the_row_before():
    model = walk(dynamics=lambda x, u: x + u)
    y, inputs = tensor([[1.0], [2], [3], [4]]), tensor([[NAN], [0.5], [INF], [1]])
    result = feed(online(model, 1, on_failure="ignore"), y, inputs, size=2)
    assert result.dropped.tolist() == [True, False]
    y[2], inputs[2] = NAN, 0.5
    close(result.mean, ts.smooth(model, y, inputs, **PLAIN).mean[1:])


def test_a_stream_that_no_row_can_mend_starts_anew():
    gain = tensor([1.0])
    smoother = online(walk(dynamics=lambda x: gain * x), 1)
    smoother.update([1.0, 2.0])
    gain.fill_(NAN)
    with pytest.warns(ts.ConvergenceWarning) as caught:
        assert smoother.update([3.0]).status == ts.Status.NON_FINITE
    assert "start anew" in str(caught[-1].message)
    gain.fill_(1)
    close(smoother.update([4.0]).mean, [2.0])


def test_an_update_that_raises_changes_nothing():
    def callback(record):
        if stops:
            raise KeyboardInterrupt

    stops, row = False, tensor([[1.0]])
    smoother = online(walk(dynamics=lambda x, u: x + u), 1, on_failure="raise", callback=callback)
    feed(smoother, randn(3, 1), randn(3, 1))
    before = smoother.state_dict()
    for y, inputs, error, message in [
        (row * INF, row, ts.SmoothingError, "NON_FINITE"),
        (row, row * NAN, ValueError, "inputs: expected a number wherever dynamics"),
        (row, None, ValueError, r"inputs: expected shape \(..., n, 1\) as before, got None"),
        (row[None], row, ValueError, r"y: expected shape \(n, 1\) as before, got \(1, 1, 1\)"),
        (row[:0], None, ValueError, "y: expected shape"),
        (row.float(), row, TypeError, "y: expected torch.float64 as before, got torch.float32"),
    ]:
        with pytest.raises(error, match=message):
            smoother.update(y, inputs)
    stops = True
    with pytest.raises(KeyboardInterrupt):
        smoother.update(row, row)
    same_state(smoother.state_dict(), before)


def test_bad_arguments():
    smoother = online(walk())
    smoother.update(randn(3, 1, 1))
    for call, error, message in [
        (lambda: ts.OnlineSmoother(None, 1), TypeError, "model: expected"),
        (lambda: online(lag=-1), ValueError, "lag: expected at least 0"),
        (lambda: online(lag=1.5), TypeError, "lag: expected an integer"),
        (lambda: online(init="auto"), TypeError, "options: expected some of"),
        (lambda: smoother.reset([0, 1, 1]), TypeError, "mask: expected booleans"),
        (lambda: smoother.reset([True, False]), ValueError, "mask: expected batch axes"),
    ]:
        with pytest.raises(error, match=message):
            call()
    smoother.reset()
    assert smoother.update(randn(2, 1).float()).mean.shape == (2, 1)


def test_no_tensor_is_shared_with_the_caller():
    model, y, inputs = walk(dynamics=lambda x, u: x + u), randn(4, 1), randn(4, 1, seed=1)
    smoother = online(model)
    for k in range(4):
        rows = y[k : k + 1].clone(), inputs[k : k + 1].clone()
        result = smoother.update(*rows)
        same_state(rows, (y[k : k + 1], inputs[k : k + 1]))
        mean = result.mean.clone()
        for x in (*rows, result.mean, result.lengths, result.status, result.converged):
            x.fill_(5)
        for name, x in smoother.state_dict().items():
            x.fill_(5 if name.startswith("stream") else x.flatten()[0])
    same_state(mean, feed(online(model), y, inputs).mean)


def test_gradients_reach_the_window_and_stop_at_its_edge():
    """Against autograd through the minimiser of the window's cost, with its prior held fixed."""
    gain, y = tensor([0.8], grad=True), randn(4, 1).requires_grad_()
    smoother = online(walk(dynamics=lambda x: gain * x), 2)
    for k in range(4):  # each backward pass leaves the next one intact
        found = torch.autograd.grad(
            smoother.update(y[k : k + 1]).mean.square().sum(), (y, gain), allow_unused=True
        )
    mean, variance = 0.8 * y[0].detach() / 2, 0.8**2 / 2 + 1
    eye, weights = torch.eye(3, dtype=torch.float64), tensor([1 / variance, 1, 1])
    links = eye - gain * eye.roll(1, 0).tril()
    x = torch.linalg.solve(links.T * weights @ links + eye, y[1:, 0] + eye[0] * mean / variance)
    for own, expected in zip(found, torch.autograd.grad(x.square().sum(), (y, gain)), strict=True):
        close(own, expected)


def test_float32_networks_train_between_updates_and_keep_no_graph():
    encoder, net = nn.Linear(3, 2), nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 2))
    model = ts.StateSpaceModel(net, lambda x: x, 0.1, 0.5, nn.Parameter(torch.zeros(2)), 1.0)
    smoother = online(model, 1)
    optimiser = torch.optim.SGD([*smoother.parameters(), *encoder.parameters()], 0.01)
    for k, rows in enumerate(torch.randn(3, 2, 2, 3)):
        y = encoder(rows)
        result = smoother.update(y)
        optimiser.zero_grad()
        (result.mean.square().sum() - result.log_likelihood.sum()).backward()
        optimiser.step()
        assert result.mean.dtype == torch.float32
        assert encoder.weight.grad.any() and net[0].weight.grad.any()
        assert (model.prior_mean.grad is not None) == (k == 0)
    y, result = weakref.ref(y), None
    gc.collect()
    assert y() is None


def test_stored_streams_go_on_exactly():
    y, smoother = data(6, 1, 2), nn.ModuleDict({"own": online()})
    empty = smoother.state_dict()
    feed(smoother.own, y[..., :4, :].clone().requires_grad_(), size=2)
    smoother.own.reset([[True, False]])
    torch.save(smoother.state_dict(), file := io.BytesIO())
    loaded = nn.ModuleDict({"own": online()})
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    twins = loaded, copy.deepcopy(smoother), pickle.loads(pickle.dumps(smoother))
    expected = smoother.own.update(y[..., 4:, :])
    for twin in twins:
        result = twin.own.update(y[..., 4:, :])
        same_state((result.mean, result.cov), (expected.mean, expected.cov))
    broken = loaded.state_dict()
    with pytest.raises(RuntimeError, match=r"own\.stream_x: expected shape"):
        loaded.load_state_dict(broken | {"own.stream_x": broken["own.stream_x"][0]})
    with pytest.raises(RuntimeError, match=r"Missing key.*own\.stream_y"):
        loaded.load_state_dict({key: x for key, x in broken.items() if key != "own.stream_y"})
    same_state(loaded.state_dict(), broken)
    loaded.load_state_dict(empty)
    assert loaded.own.update(y[0, 0]).mean.shape == (6, 2)


def test_the_streams_follow_to_and_outlive_inference_mode():
    y, smoother = data(5), online()
    with torch.inference_mode():
        feed(smoother, y[:4], size=2)
    expected = copy.deepcopy(smoother).update(y[4:]).mean
    mean = smoother.float()(y[4:].float().requires_grad_())
    mean.sum().backward()
    close(mean, expected, 1e-3, torch.float32)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"method": "eks"}, {"method": "ipls"}, {"method": "newton-tr"}, {"starts": 3}],
    ids=str,
)
def test_the_options_of_smooth(options):
    y = data(9)
    expected = ts.smooth(curved(), y, **PLAIN, **options).mean
    close(feed(online(lag=6, **options), y).mean[-1], expected[-1], 1e-2)


@pytest.mark.slow
def test_the_example_leaves_rows_nearly_as_good_as_the_full_smoother(tmp_path):
    pytest.importorskip("gtsam")
    from examples import stream

    scores = stream.main(["--out", str(tmp_path)])
    assert scores["on leaving"] < 1.1 * scores["on all rows"] < scores["on arrival"]


SETTINGS = {"limit": 50.0}


def drift(x, u):
    return (x + u[0]).clamp(max=SETTINGS["limit"])


def test_a_kept_reading_changes_nothing_and_misses_no_change(monkeypatch):
    """The twin is loaded anew for each row, so it has nothing to keep."""
    gain, readings, read = tensor([1.0]), [], Reading.__init__
    monkeypatch.setattr(Reading, "__init__", lambda *given: readings.append(read(*given)))
    monkeypatch.setitem(SETTINGS, "limit", 50.0)
    model, y, inputs = walk(dynamics=drift, observation=lambda x: gain * x), randn(40, 1), [0.5]
    smoother, twin = (ts.OnlineSmoother(model, 2, compile=True) for _ in range(2))
    changes = {
        5: lambda: gain.data.mul_(2),
        7: lambda: model.process_noise.mul_(3),
        9: lambda: setattr(model, "observation_noise", 0.3),
        11: lambda: (smoother.reset(True), model.prior_mean.add_(1)),
        14: lambda: SETTINGS.update(limit=60.0),
    }
    for k in range(16):
        changes.get(k, list)()
        twin.load_state_dict(smoother.state_dict())
        expected = twin.update(y[k : k + 1], inputs)
        readings.clear()
        result = smoother.update(y[k : k + 1], inputs)
        same_state((result.mean, result.cost), (expected.mean, expected.cost))
        assert len(readings) == (k < 2 or k in changes or k == 12), k
    with pytest.raises(ValueError, match="inputs: expected a number wherever dynamics"):
        smoother.update(y[:1], [NAN])


def test_only_a_closed_function_has_a_fingerprint():
    number, weights, module = 1.0, tensor([1.0]), nn.Linear(1, 1)

    def inner(x):
        return torch.stack([part * number for part in x])

    def outer(x):
        return inner(x) * weights

    def imports(x):
        import random

        return x * random.random()

    seen = [fingerprint(outer)]
    assert seen[0] is not None and fingerprint(outer) == seen[0]
    number = 2.0
    seen.append(fingerprint(outer))
    weights.add_(1)
    assert seen[0] != seen[1] != fingerprint(outer)
    for function in drift, imports, module, lambda x: module(x), lambda x: x * next(seen):
        assert fingerprint(function) is None


@pytest.mark.slow
def test_memory_stays_flat():
    smoother, y, counts = ts.OnlineSmoother(curved(), 5), data(6000), []
    for part in y.split(2000):
        with warnings.catch_warnings(action="ignore"):
            feed(smoother, part)
        gc.collect()
        counts.append(len(gc.get_objects()))
    assert counts[2] - counts[1] < 5000  # the caches of small values come and go
    assert len(smoother.state_dict()["stream_y"]) == 6
