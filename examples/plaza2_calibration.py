"""Calibrate a real robot's sensors by maximum likelihood, without ground truth.

Plaza2's radios read too long, and its odometry drifts to one side. `ts.fit` learns both errors from
the ranges and the odometry alone; GPS only scores the outcome.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import nn

import torchsmooth as ts
from examples import plaza2


class Odometry(nn.Module):
    def __init__(self):
        super().__init__()
        # In milliradians, so that the two parameters are of similar size.
        self.bias = nn.Parameter(torch.tensor(0.0, dtype=torch.float64))

    def forward(self, x, u):
        return plaza2.drive(x, torch.stack([u[0], u[1] + 1e-3 * self.bias]))


class Radio(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor(1.0, dtype=torch.float64))

    def forward(self, x, u):
        return self.scale * plaza2.beacon_range(x, u)


def draw(run, tracks: dict, scale: float, file: Path) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    distance = np.linalg.norm(tracks["calibrated"][:, :2] - run.inputs[:, 2:], axis=1)
    left.plot(distance, run.ranges[:, 0] - distance, ".", color="0.6", markersize=2)
    left.axline((0, 0), slope=scale - 1, label=f"learned scale: {scale:.4f}")
    left.set(title="Error of the ranges", xlabel="estimated distance [m]", ylabel="m")
    left.legend(frameon=False)
    for (name, track), colour in zip(tracks.items(), ("tab:orange", "tab:blue"), strict=True):
        label = f"{name}: {plaza2.rmse(run, track):.3f} m RMSE"
        right.plot(plaza2.errors(run, track), color=colour, linewidth=1, label=label)
    right.set(title="Distance from GPS", xlabel="row", ylabel="m")
    right.set_ylim(0, 1.2 * right.get_ylim()[1])
    right.legend(loc="upper center", ncols=2, frameon=False)
    figure.supxlabel(plaza2.CREDIT, fontsize="small", color="0.4")
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=120)
    print(f"Saved {file}")


def main(argv=None) -> dict:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default="out", help="folder for the picture")
    parser.add_argument("--steps", type=int, help="use only this many rows (default: all 4,091)")
    args = parser.parse_args(argv)

    run, odometry, radio = plaza2.load(args.steps), Odometry(), Radio()
    model = plaza2.make_model(run, odometry, radio)

    @torch.no_grad()
    def track():
        return ts.smooth(model, run.ranges, run.inputs).mean.numpy()

    tracks = {"uncalibrated": track()}
    report = ts.fit(model, run.ranges, run.inputs)
    tracks["calibrated"] = track()

    scale, bias = radio.scale.item(), 1e-3 * odometry.bias.item()
    scores = {name: plaza2.rmse(run, poses) for name, poses in tracks.items()}
    print(plaza2.CREDIT)
    print(f"Log-likelihood: {report.history[0]:.1f} to {report.log_likelihood:.1f}", end=" ")
    print(f"in {report.steps} steps")
    print(f"Range scale: {scale:.4f}; heading bias: {bias:.2e} rad a step")
    print("RMSE against GPS:", ", ".join(f"{name} {x:.3f} m" for name, x in scores.items()))
    draw(run, tracks, scale, args.out / "plaza2_calibration.png")
    return {"scale": scale, "bias": bias, **scores}


if __name__ == "__main__":
    main()
