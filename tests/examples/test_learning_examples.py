"""The examples that learn a model, run as a user would run them."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsmooth as ts

pytest.importorskip("matplotlib")

import matplotlib.pyplot as plt

from examples import cascaded_tanks, distributed, forecast, neural_dynamics
from tests.support import few_steps


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("Agg")


def assert_drawn(path):
    assert plt.imread(path)[..., :3].std() > 0.05


def test_the_network_beats_the_untrained_and_the_linear_model(tmp_path, capsys):
    errors = neural_dynamics.main(["--trajectories=64", "--epochs=60", f"--out={tmp_path}"])
    trained = errors["trained network"]
    assert errors["true dynamics"] < trained < 0.9 * errors["fitted linear model"]
    assert errors["fitted linear model"] < 0.5 * errors["untrained network"]
    assert f"{trained:.3f}" in capsys.readouterr().out
    assert_drawn(tmp_path / "neural_dynamics.png")


def test_settings_are_tried_without_the_held_out_set(tmp_path, monkeypatch):
    seeds, draw_set = [], neural_dynamics.draw_set

    def record(truth, count, seed):
        seeds.append(seed)
        return draw_set(truth, count, seed)

    monkeypatch.setattr(neural_dynamics, "draw_set", record)
    brief = ["--trajectories=16", "--epochs=1", f"--out={tmp_path}"]
    assert list(neural_dynamics.main([*brief, "--validate"])) == ["validation"]
    assert seeds == [neural_dynamics.VALIDATION_SEED]
    assert len({*seeds, neural_dynamics.TRAINING_SEED, neural_dynamics.HELD_OUT_SEED}) == 3


def simulate_tanks(seed, rows=250, noise=0.03):
    """Columns t, u and y from tanks with hard brims, which the example's model only resembles."""
    random = np.random.default_rng(seed)
    phases = random.uniform(0, 2 * np.pi, 2)
    u = 3 + np.sin(np.arange(rows)[:, None] / [25, 8] + phases) @ [1.3, 0.8]
    upper, lower, levels = 4.0, 6.0, []
    for voltage in u:
        levels.append(lower)
        for _ in range(10):
            lower += 0.1 * (0.15 * upper**0.5 - 0.14 * lower**0.5)
            upper += 0.1 * (0.2 * (voltage - 0.5) - 0.18 * upper**0.5)
            upper, lower = min(upper, 10), min(lower + 0.5 * max(upper - 10, 0), 10.2)
    y = np.minimum(levels + noise * random.standard_normal(rows), 10)
    return np.stack([4 * np.arange(rows), u, y], 1)


def run_tanks(folder, train, test, steps):
    paths = [str(folder / name) for name in ("train.csv", "test.csv")]
    for path, record in zip(paths, (train, test), strict=True):
        np.savetxt(path, record, delimiter=",", header="t,u,y", comments="")
    return cascaded_tanks.main([*paths, f"--steps={steps}", f"--out={folder}"])


@few_steps
@pytest.mark.slow
def test_simulated_tanks_are_identified(tmp_path, capsys):
    train, test = simulate_tanks(0), simulate_tanks(1)
    assert (train[:, 2] == 10).any()
    before = run_tanks(tmp_path, train, test, steps=0)
    after = run_tanks(tmp_path, train, test, steps=60)
    assert after["test"] < 0.15 < 0.5 < before["test"]
    assert f"test RMSE: {after['test']:.3f} V" in capsys.readouterr().out
    assert_drawn(tmp_path / "cascaded_tanks.png")


@few_steps
def test_the_test_levels_reach_neither_the_fit_nor_the_free_run(tmp_path):
    train, test = simulate_tanks(0), simulate_tanks(1)
    run_tanks(tmp_path, train, test, steps=3)  # so that all runs below take the compiled path
    runs = [run_tanks(tmp_path, train, test + np.array([0, 0, s]), steps=3) for s in (-1, 0, 1)]
    assert len({run["training"] for run in runs}) == 1
    # For a fixed prediction, the mean squared error is a parabola in the shift, of curvature 2.
    below, middle, above = (run["test"] ** 2 for run in runs)
    assert below - 2 * middle + above == pytest.approx(2)


@pytest.mark.slow
def test_the_real_tanks_reach_the_documented_figure(data, tmp_path):
    paths = [str(data / "cascaded_tanks" / name) for name in ("train.csv", "test.csv")]
    assert cascaded_tanks.main([*paths, f"--out={tmp_path}"])["test"] == pytest.approx(
        0.212, abs=0.003
    )


def on_two_processes(name, *arguments):
    """What an example prints, its progress bar included."""
    loopback = next(name for _, name in socket.if_nameindex() if name in ("lo", "lo0"))
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    free_port = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    with subprocess.Popen(
        [*torchrun, *free_port, "-m", f"examples.{name}", *arguments],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            printed, _ = process.communicate(timeout=300)
        finally:
            process.terminate()  # unlike a kill, this lets torchrun stop its workers
    assert process.returncode == 0, printed
    return printed


def test_two_processes_smooth_a_file_in_shards(tmp_path):
    model = distributed.make_model(**distributed.TRUTH).requires_grad_(False)
    y = model.simulate(30, 33)[1].float()  # the second shard's last batch is empty
    y[20, 3] = torch.inf
    np.save(tmp_path / "y.npy", y.numpy())
    printed = on_two_processes(
        "sharded", f"--data={tmp_path}/y.npy", "--batch=16", f"--out={tmp_path}"
    )
    assert "33/33" in printed and "33 trajectories on 2 processes" in printed
    assert ", 1 failed" in printed
    expected = ts.smooth(model, y, on_failure="ignore").mean
    expected[20] = torch.nan
    np.testing.assert_allclose(np.load(tmp_path / "means.npy"), expected, atol=1e-4)


@pytest.mark.slow
def test_two_processes_learn_the_pendulum(tmp_path):
    printed = on_two_processes(
        "distributed", "--trajectories=128", "--epochs=30", f"--out={tmp_path}"
    )
    assert printed.count("128 trajectories on 2 processes") == 1
    learned = {name: float(x) for name, x in re.findall(r"(\w+): .* learned ([\d.]+)", printed)}
    assert learned == pytest.approx(distributed.TRUTH, rel=0.1)
    assert_drawn(tmp_path / "distributed.png")


def test_the_distributed_example_says_how_to_start_it(capsys):
    with pytest.raises(SystemExit):
        distributed.main([])
    assert "torchrun --nproc-per-node 2" in capsys.readouterr().err


def test_the_sunspots_have_their_cycle_and_their_forecast(tmp_path):
    report, inside = forecast.main([f"--out={tmp_path}"])
    period = float(re.search(r"dynamics.period +([\d.]+)", str(report))[1])
    assert report.converged and 10 < period < 12 and inside >= 22
    assert_drawn(tmp_path / "forecast.png")
