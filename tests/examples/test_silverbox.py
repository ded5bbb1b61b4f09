"""The Silverbox example, on a simulated circuit and on the real one."""

import re

import numpy as np
import pytest
import torch

pytest.importorskip("matplotlib")

import matplotlib.pyplot as plt

from examples import silverbox

ROWS = 3000


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("Agg")


@pytest.fixture
def volts(monkeypatch):
    """A short record of an oscillator with a cubic spring, and a split that fits it."""
    scored = [slice(2200, 2600), slice(2600, 3000), slice(100, 400), slice(100, 600)]
    monkeypatch.setattr(silverbox, "ROWS", ROWS)
    monkeypatch.setattr(silverbox, "TRAINING", slice(650, 2200))
    monkeypatch.setattr(silverbox, "SCORED", dict(zip(silverbox.SCORED, scored, strict=True)))
    random = np.random.default_rng(0)
    u, y = 0.02 * random.standard_normal(ROWS), np.zeros(ROWS)
    for k in range(2, ROWS):
        y[k] = 1.47 * y[k - 1] - 0.93 * y[k - 2] - 1.5 * y[k - 1] ** 3 + 0.4 * u[k - 1]
    return np.stack([u, y + 1e-4 * random.standard_normal(ROWS)], 1)


def as_lines(volts):
    return ['"V1","V2",', *(f"{u:.7f},{y:.7f}," for u, y in volts), ""]


def run(folder, lines, *options):
    path = folder / "data.csv"
    path.write_text("\n".join(lines))
    return silverbox.main([str(path), "--windows=8", f"--out={folder}", *options])


def test_a_simulated_circuit_is_identified(volts, tmp_path, capsys):
    linear = run(tmp_path, as_lines(volts), "--steps=0")
    trained = run(tmp_path, as_lines(volts), "--steps=150")
    assert trained["test: multisine"] < 0.2 < 0.7 < linear["test: multisine"]  # the noise is 0.1
    printed = capsys.readouterr().out
    assert re.search(r"150 steps in \d+ CPU seconds", printed)
    assert all(re.search(f"{name} +{error:.3f} mV", printed) for name, error in trained.items())
    assert plt.imread(tmp_path / "silverbox.png")[..., :3].std() > 0.05


def test_scored_outputs_reach_neither_the_training_nor_the_free_run(volts, tmp_path):
    runs = []
    for shift in (-0.001, 0, 0.001):
        shifted = volts.copy()
        for rows in silverbox.SCORED.values():
            shifted[rows, 1][silverbox.SEEN :] = volts[rows, 1][silverbox.SEEN :] + shift
        runs.append(run(tmp_path, as_lines(shifted), "--steps=3"))
    # For a fixed prediction, the mean squared error is a parabola in the shift, of curvature 2.
    for name in silverbox.SCORED:
        below, middle, above = (errors[name] ** 2 for errors in runs)
        assert below - 2 * middle + above == pytest.approx(2)


def test_the_forecast_is_a_free_run(volts):
    u, y = torch.tensor(volts / volts.std(0)).split(1, dim=1)
    inputs = silverbox.lagged(u, silverbox.LAGS)
    assert inputs[9].tolist() == u[[9, 8, 7, 6], 0].tolist()
    model = silverbox.make_model(y, inputs)
    list(silverbox.train(model, *silverbox.loudest_windows(y, inputs, 8), steps=30))
    x, outputs = silverbox.ts.smooth(model, y[:50], inputs[:50]).mean[-1], []
    for row in inputs[50:500]:
        x = model.dynamics(x, row)
        outputs.append(x[:1])
    predicted = silverbox.free_run(model, y[:50], inputs[:500])
    torch.testing.assert_close(predicted[50:], torch.stack(outputs))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda lines: [], "expected the header V1,V2, got ''"),
        (lambda lines: ["t,u,y", *lines[1:]], "expected the header V1,V2, got 't,u,y'"),
        (lambda lines: lines[:100], "expected the 3,000 rows of SNLS80mV.csv, got 99"),
        (lambda lines: [*lines[:5], "0.01,", *lines[6:]], "line 6: expected two voltages"),
        (lambda lines: [*lines[:5], "0.01,nan,", *lines[6:]], "line 6: expected two voltages"),
        (lambda lines: [*lines[:5], "5.7,9.3,", *lines[6:]], "line 6: expected two voltages"),
        (lambda lines: [lines[0], *["0.1,0.1,"] * ROWS], "got a constant"),
    ],
)
def test_a_damaged_file_is_refused(volts, tmp_path, capsys, damage, message):
    with pytest.raises(SystemExit):
        run(tmp_path, damage(as_lines(volts)))
    assert message in capsys.readouterr().err


def test_a_missing_file_is_named(tmp_path, capsys):
    with pytest.raises(SystemExit):
        silverbox.main([str(tmp_path / "absent.csv")])
    assert "absent.csv: No such file" in capsys.readouterr().err


@pytest.mark.slow
def test_a_short_run_on_the_real_circuit(data, tmp_path):
    path = data / "silverbox" / "SNLS80mV.csv"
    errors = silverbox.main([str(path), "--steps=300", "--windows=32", f"--out={tmp_path}"])
    assert errors["validation"] < 0.25
    assert errors["test: multisine"] < 0.25
