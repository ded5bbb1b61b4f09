"""Identify the Cascaded Tanks benchmark with a grey-box model, and score it in free run.

A pump fills an upper tank, which drains into a lower one, and either can overflow. Only the lower
level is measured. The model is fitted to the training record alone. The benchmark states that both
records start from the same state, so the test run starts from the first smoothed state of the
training record: it sees the test's pump voltage only, and every row is scored.

    python -m examples.cascaded_tanks train.csv test.csv

Each file has a header and the columns t, u (pump, V) and y (level, V), one row every 4 s.
Data, not included: M. Schoukens, P. Mattsson, T. Wigren and J.-P. Noel, "Cascaded tanks benchmark
combining soft and hard nonlinearities", 2016.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import nn

import torchsmooth as ts

FULL = 10.0  # the level of each brim, and the voltage at which the sensor saturates


def positive_part(x):
    """A smooth max(x, 0), since a kink would stall Newton steps."""
    return nn.functional.softplus(x, beta=10)


class Tanks(nn.Module):
    """The change of the (upper, lower) levels per row: Torricelli's law, and overflow."""

    def __init__(self):
        super().__init__()
        self.log_gains = nn.Parameter(torch.tensor([0.16, 0.2, 0.15, 0.15, 0.7]).log())
        self.pump_offset = nn.Parameter(torch.tensor(0.0))

    def forward(self, levels, u):
        pump, drain_upper, fill_lower, drain_lower, caught = self.log_gains.exp()
        speed, spill = positive_part(levels).sqrt(), positive_part(levels - FULL)
        upper = pump * (u[0] - self.pump_offset) - drain_upper * speed[0]
        lower = fill_lower * speed[0] + caught * spill[0] - drain_lower * speed[1]
        return torch.stack([upper, lower]) - spill


class Sensor(nn.Module):
    """The lower level, plus a smooth calibration error."""

    def __init__(self):
        super().__init__()
        # Five bumps predicted hidden stretches of the training record better than nine did.
        self.register_buffer("centres", torch.linspace(2, FULL, 5))
        self.heights = nn.Parameter(torch.zeros(5))

    def forward(self, levels):
        bumps = torch.exp(-((levels[1] - self.centres) ** 2) / 8)
        return levels[1:] + self.heights @ bumps


def make_model():
    return ts.StateSpaceModel(
        ts.discretize(Tanks(), dt=1.0),
        Sensor(),
        # Held small, so that the fit rewards a good free run and not just a good next step.
        process_noise=1e-6,
        observation_noise=ts.LearnableCovariance(0.1),
        prior_mean=[5.0, 5.0],
        prior_cov=4.0,
    ).double()


def load(path):
    """Times (T,), inputs (T, 1) and measurements (T, 1)."""
    time, u, y = torch.tensor(np.loadtxt(path, delimiter=",", skiprows=1)).T
    # Row k of the inputs drives the step into row k, so it is the voltage set a row earlier.
    return time, torch.cat([u[:1], u[:-1]])[:, None], y[:, None]


def free_run(model, start, inputs):
    """What the sensor would read (T, 1), from the first state and the inputs alone."""
    states = [start]
    for u in inputs[1:]:
        states.append(model.dynamics(states[-1], u))
    return torch.vmap(model.observation)(torch.stack(states)).clamp(max=FULL)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("train", type=Path, help="CSV file of the training record")
    parser.add_argument("test", type=Path, help="CSV file of the test record")
    parser.add_argument("--steps", type=int, default=200, help="the most steps of the fit")
    parser.add_argument("--out", type=Path, default="out", help="folder for the picture")
    args = parser.parse_args(argv)
    records = {"training": load(args.train), "test": load(args.test)}

    _, inputs, y = records["training"]
    y = y.masked_fill(y >= FULL, torch.nan)  # a saturated reading does not give the level
    model = make_model()
    print(ts.fit(model, y, inputs, steps=args.steps))
    model.requires_grad_(False)
    start = ts.smooth(model, y, inputs).mean[0]

    errors = {}
    figure, axes = plt.subplots(2, figsize=(10, 6), sharex=True, sharey=True, layout="constrained")
    for ax, (name, (time, inputs, y)) in zip(axes, records.items(), strict=True):
        predicted = free_run(model, start, inputs)
        errors[name] = (predicted - y).square().mean().sqrt().item()
        print(title := f"Free-run {name} RMSE: {errors[name]:.3f} V")
        ax.plot(time, y, color="0.7", linewidth=3, label="measured")
        ax.plot(time, predicted, "C0", linewidth=1.2, label="free run")
        ax.plot(time, predicted - y, "C3", linewidth=1, label="error")
        ax.set(title=title, ylabel="lower level (V)")
        ax.grid(alpha=0.3)
    axes[1].set_xlabel("time (s)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "cascaded_tanks.png", dpi=120)
    plt.close(figure)
    return errors


if __name__ == "__main__":
    main()
