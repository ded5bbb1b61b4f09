"""The smoothing examples, run small."""

import pytest
import torch
from matplotlib.image import imread

import torchsmooth as ts
from examples import (
    bearings,
    constraints,
    four_d_var,
    inertial,
    outliers,
    paper,
    plaza2,
    plaza2_calibration,
)


@pytest.fixture
def run(tmp_path):
    """Run an example, check that it drew its pictures, and return its figures."""

    def run(example, arguments, *pictures):
        figures = example.main([*arguments.split(), "--out", str(tmp_path / "new")])
        for name in pictures:
            assert imread(tmp_path / "new" / name)[..., :3].std() > 0.05
        return figures

    return run


def test_plaza2(run, capsys):
    figures = run(plaza2, "", "plaza2.png")
    assert figures["cost"] == pytest.approx(862.8344, abs=1e-4)
    printed = capsys.readouterr().out
    for text in "1 of 1 converged", "compiled path", "ms warm", "0.204 m", "31.6 m", "Djugash":
        assert text in printed


def test_plaza2_calibration(run):
    figures = run(plaza2_calibration, "--steps 1000", "plaza2_calibration.png")
    assert figures["scale"] == pytest.approx(1.07, abs=0.005)
    assert figures["bias"] == pytest.approx(5.4e-4, rel=0.25)
    assert figures["calibrated"] < 0.3 < 1.5 < figures["uncalibrated"]


def test_outliers(run):
    rmse = run(outliers, "--steps 100", "outliers.png")
    assert max(rmse["Huber"], rmse["Student-t"]) < min(outliers.STD, rmse["Gaussian"] / 2)


def test_four_d_var(run):
    figures = run(four_d_var, "", "four_d_var.png")
    assert figures["violation"] < 1e-10
    assert max(figures["window"], figures["forecast"]) < 2  # the measurements' own deviation


def test_a_long_forecast_leaves_the_four_d_var_window_alone(path):
    model, _, y = four_d_var.make_problem(150, forecast=200, seed=0)
    short, long = (ts.smooth(model, rows, **path) for rows in (y[:150], y))
    torch.testing.assert_close(long.mean[:150], short.mean)
    torch.testing.assert_close(long.mean[1:], model.dynamics(long.mean[:-1]), rtol=0, atol=1e-10)


def test_paper(run, capsys):
    pictures = "paper_trajectory.png", "paper_run_time.png"
    figures = run(paper, "--sizes 20 100 --iterations 2 --from-zeros", *pictures)
    assert figures["costs"] == pytest.approx(dict.fromkeys(paper.METHODS, 497.882942637))
    for name in paper.METHODS:  # both solvers did the same work
        batch, recursive = (figures["runs"][name, kind, 100][1] for kind in paper.SOLVERS)
        assert batch == pytest.approx(recursive, rel=1e-5)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [row[-1] for row in rows if row[2:3] == ["100"]] == ["2.5", "6.5"]


@pytest.mark.parametrize("method", paper.METHODS.values())
def test_paper_times_the_full_count_even_if_a_run_converges(method):
    model, records = bearings.make_model(wrap=False), []
    y, init = paper.timing_problem(model, 20, zeros=False)
    paper.time_iterations(model, y, init, 30, method=method, callback=records.append)
    assert len(records) == 30
    assert any(record.status == ts.Status.CONVERGED for record in records[:-1])


def test_constraints(run):
    rmse = run(constraints, "--count 8", "constraints.png")
    assert all(rmse[case, "with limits"] < rmse[case, "free"] for case in ("reactor", "track"))


@pytest.mark.slow
def test_inertial(run):
    figures = run(inertial, "", "inertial.png")
    assert figures["metres"] < 1 and figures["degrees"] < 3 and figures["mounting"] < 0.2
