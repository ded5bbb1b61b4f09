import math
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchsmooth as ts

matplotlib = pytest.importorskip("matplotlib")
pyplot = pytest.importorskip("matplotlib.pyplot")

Y = torch.randn(2, 2, 8, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
LENGTHS = [[8, 1], [5, 8]]


def solve(y, angles=(), **options):
    noise = ts.LearnableCovariance([[0.3, 0.2, 0.0], [0.2, 0.4, 0.1], [0.0, 0.1, 0.2]])
    model = ts.StateSpaceModel(torch.sin, lambda x: x, noise, 0.5, [0.0] * 3, 1.0, (), angles)
    return ts.smooth(model, y, compile=False, on_failure="ignore", **options)


def texts(legend):
    return [text.get_text() for text in legend.get_texts()]


def dots(axis):
    """Each set of measurements that is drawn, as (n, 2) without its gaps."""
    found = (x.get_offsets() for x in axis.collections if x.get_label() == "measured")
    return [np.ma.compress_rows(np.ma.masked_invalid(points)) for points in found]


def observed(observation, y, noise=0.5, inputs=None, **options):
    model = ts.StateSpaceModel(lambda x: 0.9 * x, observation, 0.3, noise, [0, 0.0], 1.0, **options)
    return ts.smooth(model, y, inputs, compile=False)


@pytest.fixture(scope="module")
def result():
    return solve(Y, lengths=LENGTHS, method="newton-tr")


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def test_series_show_the_mean_band_and_truth_of_an_item_up_to_its_length(result):
    axes = result.plot(Y, item=(1, 0), sigmas=3, names=["a", "b", "c"], times=torch.arange(8) / 2)
    mean, std = result.mean[1, 0, :5].detach(), result.std[1, 0, :5].detach()
    assert [axis.get_ylabel() for axis in axes] == ["a", "b", "c"]
    for i, axis in enumerate(axes):
        estimate, truth = axis.lines
        assert_allclose(estimate.get_xydata(), np.c_[np.arange(5) / 2, mean[:, i]])
        assert_allclose(truth.get_ydata(), Y[1, 0, :5, i])
        corners = axis.collections[0].get_paths()[0].vertices
        for k in range(5):
            edges = np.unique(corners[corners[:, 0] == k / 2, 1])
            assert_allclose(edges, mean[k, i] + torch.tensor([-3, 3]) * std[k, i])


def test_ellipses_are_contours_of_the_covariance(result):
    axis = result.plot(Y[0, 0], plane=(1, 0))
    mean, cov = result.mean[0, 0].detach()[:, [1, 0]], result.cov[0, 0].detach()[:, :2, :2]
    assert_allclose(axis.lines[0].get_xydata(), mean)
    assert_allclose(axis.lines[1].get_xydata(), Y[0, 0][:, [1, 0]])
    circle = [(math.cos(a), math.sin(a)) for a in range(6)]
    for ellipse, centre, block in zip(axis.patches, mean, cov.flip(1, 2), strict=True):
        offsets = torch.tensor(ellipse.get_patch_transform().transform(circle)) - centre
        assert_allclose((offsets @ block.inverse() * offsets).sum(1), 4)


def test_given_axes_are_drawn_on_and_returned(result):
    _, axes = pyplot.subplots(4)
    assert result.plot(components=[2, 0], sigmas=0, measurements=False, ax=axes[0]) is axes[0]
    assert [line.get_label() for line in axes[0].lines] == ["x[2]", "x[0]"]
    assert not axes[0].collections
    pair = list(axes[1:3])
    assert result.plot(components=[-1, 1], item=(-1, -1), ax=pair) is pair
    assert_allclose(pair[0].lines[0].get_ydata(), result.mean[1, 1, :, 2].detach())
    assert result.plot_convergence(ax=axes[3]) is axes[3]
    assert axes[3].get_ylabel() == "cost"
    assert len(pyplot.get_fignums()) == 1


def test_truth_may_be_partial_and_its_angles_follow_the_estimate():
    result = solve(Y[0, 0], angles=[0])
    mean = result.mean.detach()
    axes = result.plot(mean[:, :2] + 2 * math.pi)
    assert_allclose(axes[0].lines[1].get_ydata(), mean[:, 0])
    assert_allclose(axes[1].lines[1].get_ydata(), mean[:, 1] + 2 * math.pi)
    assert np.isnan(axes[2].lines[1].get_ydata()).all()


def test_convergence_shows_each_item_until_it_stops(result):
    axes = result.plot_convergence(item=(1, 0))
    count = int(result.iterations[1, 0])
    for axis, name in zip(
        axes.flat, ("cost", "predicted_decrease", "step_size", "damping"), strict=True
    ):
        expected = getattr(result.history, name)[:count, 1, 0]
        assert_allclose(axis.lines[0].get_xydata(), np.c_[1 : count + 1, expected])
    assert axes[0, 1].get_yscale() == "log"
    drawn = [len(line.get_xdata()) for line in result.plot_convergence()[0, 0].lines]
    assert sorted(drawn) == sorted(result.iterations.flatten().tolist())


def test_failures_are_marked_or_refused():
    y = Y[0].clone()
    y[1, 2] = torch.inf
    result = solve(y, max_iterations=1)
    assert "MAX_ITERATIONS" in result.plot()[0].get_title("left")
    axis = result.plot_convergence()[0, 0]
    assert [line.get_label() for line in axis.lines] == ["item 0: MAX_ITERATIONS"]
    assert texts(axis.figure.legends[0]) == [
        "item 0: MAX_ITERATIONS",
        "item 1: NON_FINITE (no curve)",
    ]
    with pytest.raises(ValueError, match="item: expected a trajectory with an estimate"):
        result.plot(item=1)


def test_each_failed_item_has_its_own_curve_until_the_colours_run_out():
    result = solve(Y.repeat(3, 1, 1, 1), max_iterations=1)
    axis = pyplot.subplots()[1]
    result.plot_convergence(ax=axis)
    assert texts(axis.get_legend())[5:] == [
        "item (2, 1): MAX_ITERATIONS",
        "items (3, 0), (3, 1), (4, 0), (4, 1) and 2 more: MAX_ITERATIONS",
    ]
    (line,) = (x for x in axis.lines if x.get_label() == "item (1, 0): MAX_ITERATIONS")
    assert_allclose(line.get_ydata(), result.history.cost[:, 1, 0])
    assert len({line.get_color() for line in axis.lines}) == 7


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_measurements_lie_on_the_component_that_they_measure(dtype):
    y = Y[0].to(dtype, copy=True)
    y[1, 3, 0] = torch.nan
    result = observed(lambda x: torch.stack([x[1], x[0].sin(), x[1]]), y.requires_grad_())
    first, second = result.plot(item=1)
    assert not dots(first) and "measured" in texts(first.get_legend())
    one, other = dots(second)
    assert_allclose(one, np.delete(np.c_[:8, y[1, :, 0].detach()], 3, 0))
    assert_allclose(other, np.c_[:8, y[1, :, 2].detach()])
    assert not dots(result.plot(plane=(0, 1)))
    assert not dots(result.plot(measurements=False)[1])


def test_measurements_in_a_plane(result):
    assert_allclose(dots(result.plot(item=(1, 0), plane=(2, 0)))[0], Y[1, 0, :5][:, [2, 0]])


def test_an_output_that_only_happens_to_equal_a_component_is_not_drawn_on_it():
    result = observed(lambda x: 2 * x[:1], torch.zeros(8).double())
    assert not result.mean.any()
    assert not any(map(dots, result.plot()))


def test_measured_angles_follow_the_estimate():
    turning = torch.linspace(0, 7, 15).double()
    y = (turning + math.pi) % (2 * math.pi) - math.pi
    result = observed(lambda x: x[:1], y, 0.01, observation_angles=[0])
    for axis in (result.plot()[0], result.plot(outputs=True)):
        assert_allclose(dots(axis)[0][:, 1], turning, atol=1e-12)


def test_outputs_show_the_fit_to_every_measurement():
    y, inputs, truth = Y[0, :, :, :2], Y[1, :, :, :1], Y[1, 1, :, 1:]
    result = observed(lambda x, u: torch.stack([x[0].sin(), 3 * x[1] + u[0]]), y, inputs=inputs)
    axes = result.plot(truth, item=1, outputs=True, names=["sine", "sum"])
    x, std, u = result.mean[1], result.std[1], inputs[1, :, 0]
    fits = [(x[:, 0].sin(), x[:, 0].cos().abs() * std[:, 0]), (3 * x[:, 1] + u, 3 * std[:, 1])]
    for j, (axis, (mean, spread)) in enumerate(zip(axes, fits, strict=True)):
        assert_allclose(axis.lines[0].get_ydata(), mean)
        assert_allclose(dots(axis)[0][:, 1], y[1, :, j])
        corners = axis.collections[0].get_paths()[0].vertices
        assert_allclose(corners[corners[:, 0] == 4, 1].max(), mean[4] + 2 * spread[4])
    assert_allclose(axes[1].lines[1].get_ydata(), 3 * truth[:, 1] + u)
    assert [axis.get_ylabel() for axis in axes] == ["sine", "sum"]
    with pytest.raises(ValueError, match="plane: expected None with outputs=True"):
        result.plot(outputs=True, plane=(0, 1))


def test_counts_are_set_beside_their_mean_and_not_beside_its_logarithm():
    counts = torch.tensor([3.0, 5, 9, 4]).double()
    law = ts.Likelihood(lambda z: torch.distributions.Poisson(z.exp()))
    result = observed(lambda x: x[:1], counts, law)
    assert not any(map(dots, result.plot()))
    axis = result.plot(outputs=True)
    assert_allclose(axis.lines[0].get_ydata(), result.mean[:, 0].exp())
    assert_allclose(dots(axis)[0][:, 1], counts)


def test_after_a_training_step_states_are_drawn_and_outputs_are_refused():
    sensor = torch.nn.Linear(2, 3)
    result = observed(sensor, Y[0, 0].float())
    result.plot(outputs=True)
    with torch.no_grad():
        sensor.weight += 1
    result.plot(sigmas=0)
    with pytest.raises(RuntimeError, match="observation has changed"):
        result.plot(outputs=True, sigmas=0)


def test_a_forecast_is_marked_but_neither_gaps_nor_padding():
    y = Y[0].clone()
    y[:, 2], y[0, 5:], y[0, 4, 0] = torch.nan, torch.nan, torch.nan
    result = solve(y, lengths=[7, 6])
    for axis in result.plot(times=torch.arange(8) / 2):
        (span,) = axis.patches
        corners = span.get_patch_transform().transform(span.get_path().vertices)
        assert (span.get_label(), corners[:, 0].min(), corners[:, 0].max()) == ("forecast", 2, 3)
    line = result.plot(plane=(0, 1)).lines[-1]
    assert line.get_label() == "forecast"
    assert_allclose(line.get_xydata(), result.mean[0, 4:7, :2].detach())
    assert not result.plot(item=1)[0].patches
    assert len(solve(y[0] * torch.nan).plot()[0].patches) == 1


def test_nothing_to_draw():
    empty = solve(Y[0, :0])
    assert not empty.plot_convergence()[0, 0].lines
    with pytest.raises(ValueError, match="got no items"):
        empty.plot()
    (line,) = solve(Y[0, 0], max_iterations=0).plot_convergence()[0, 0].lines
    assert len(line.get_xdata()) == 0


@pytest.mark.filterwarnings("error")
def test_figures_render_and_leave_the_settings_alone(result):
    before = dict(matplotlib.rcParams)
    dates = np.datetime64("2020-01-01") + np.arange(8)
    result.plot(Y, item=(0, 1), components=[0], times=dates).figure.canvas.draw()
    result.plot(item=(0, 1), plane=(0, 1)).figure.canvas.draw()
    result.plot_convergence()[0, 0].figure.canvas.draw()
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("item", 0, ValueError),
        ("item", (0, 2), ValueError),
        ("item", "first", TypeError),
        ("truth", Y[..., :7, :], ValueError),
        ("truth", torch.zeros(3, 8, 3), ValueError),
        ("components", [3], ValueError),
        ("components", [], ValueError),
        ("plane", (0, 1, 2), ValueError),
        ("plane", True, TypeError),
        ("times", [0, 1], ValueError),
        ("names", "abc", ValueError),
        ("sigmas", -1, ValueError),
        ("sigmas", None, TypeError),
        ("ax", "left", TypeError),
        ("measurements", "yes", ValueError),
        ("outputs", [0], ValueError),
    ],
)
def test_bad_arguments_are_named_and_open_no_figure(result, name, value, error):
    with pytest.raises(error, match=f"{name}: expected .*, got"):
        result.plot(**{name: value})
    assert not pyplot.get_fignums()


def test_the_wrong_number_of_axes(result):
    with pytest.raises(ValueError, match="ax: expected 1 or 3 axes, got 2"):
        result.plot(ax=pyplot.subplots(2)[1])


@pytest.mark.parametrize("method", ["plot", "plot_convergence"])
def test_without_matplotlib_the_error_says_how_to_get_it(result, method, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match="pip install matplotlib"):
        patch.setitem(sys.modules, "matplotlib", None)
        getattr(result, method)()
