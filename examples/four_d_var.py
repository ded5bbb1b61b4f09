"""Strong-constraint 4D-Var: recover all of Lorenz 63 from a few noisy values of one component.

With `process_noise=0` the estimate is an exact solution of the discretised equations. Trailing rows
of NaN make a forecast. The system is chaotic, so a window can span only a few time units.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import torchsmooth as ts

DT = 0.02
EVERY = 5  # rows between measurements


def lorenz(x):
    a, b, c = x.unbind(-1)
    return torch.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], -1)


def make_problem(window: int, forecast: int, seed: int):
    model = ts.StateSpaceModel(
        ts.discretize(lorenz, DT),
        lambda x: x[:1],
        process_noise=0.0,
        observation_noise=4.0,
        prior_mean=torch.tensor([-5.0, -7.0, 20.0], dtype=torch.float64),
        prior_cov=9.0,
    )
    generator = torch.Generator().manual_seed(seed)
    truth, y = model.simulate(window + forecast, generator=generator)
    rows = torch.arange(len(y))
    y[(rows % EVERY != 0) | (rows >= window)] = torch.nan
    return model, truth, y


def draw(truth, y, result, window: int, file: Path) -> None:
    figure = Figure(figsize=(9, 6), layout="constrained")
    panels, times = figure.subplots(3, sharex=True), DT * np.arange(len(y))
    for i, (axes, name) in enumerate(zip(panels, ("x", "y (unseen)", "z (unseen)"), strict=True)):
        mean, band = result.mean[:, i], 2 * result.std[:, i]
        axes.axvspan(DT * (window - 1), times[-1], color="0.93", label="forecast")
        axes.fill_between(times, mean - band, mean + band, alpha=0.3, label="2 standard deviations")
        axes.plot(times, mean, label="4D-Var")
        axes.plot(times, truth[:, i], "k--", linewidth=1, label="truth")
        axes.set(ylabel=name, xlim=(0, times[-1]))
    panels[0].plot(times, y[:, 0], ".", color="tab:red", label="measured")
    panels[-1].set_xlabel("time")
    handles, _ = panels[0].get_legend_handles_labels()
    figure.legend(handles=handles, loc="outside upper center", ncols=5, frameon=False)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=120)
    print(f"Saved {file}")


def main(argv=None) -> dict:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default="out", help="folder for the picture")
    parser.add_argument("--steps", type=int, default=150, help="rows in the measured window")
    parser.add_argument("--forecast", type=int, default=50, help="rows after it")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    model, truth, y = make_problem(args.steps, args.forecast, args.seed)
    result = ts.smooth(model, y)

    squares = (result.mean - truth).square()
    scores = {
        "window": squares[: args.steps].mean().sqrt().item(),
        "forecast": squares[args.steps :].mean().sqrt().item(),
        "violation": (result.mean[1:] - model.dynamics(result.mean[:-1])).abs().max().item(),
    }
    print(result)
    print(f"From {int(y.isfinite().sum())} measurements of x, each with a standard deviation of 2:")
    print(f"RMSE of x, y, z: {scores['window']:.3f} in the window, {scores['forecast']:.3f} after")
    print(f"Largest violation of the dynamics: {scores['violation']:.1e}")
    draw(truth, y, result, args.steps, args.out / "four_d_var.png")
    return scores


if __name__ == "__main__":
    main()
