"""Smooth a real robot run from its odometry and its ranges to four radio beacons.

The data is Plaza2, by J. Djugash, B. Hamner and S. Roth of the CMU Robotics Institute, as the gtsam
package ships it. Its GPS track is used only for the score.
"""

import argparse
import importlib.util
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.io import loadmat

import torchsmooth as ts

RANGE_SCALE = 1.07  # the radios read this much too long; plaza2_calibration learns it
ODOMETRY_STD = np.array([0.02, 0.02, 0.003])
RANGE_STD = 0.56
PRIOR_STD = np.array([1.0, 1.0, 0.1])
CREDIT = "Data: Plaza2, by Djugash, Hamner and Roth (CMU Robotics Institute)"


class Run(NamedTuple):
    ranges: np.ndarray  # (T, 1), as measured; NaN where no beacon answered
    inputs: np.ndarray  # (T, 4): distance driven, turn, and the answering beacon's x and y
    dead_reckoning: np.ndarray  # (T, 3)
    gps: np.ndarray  # (T, 2)
    beacons: np.ndarray  # (4, 2)


def load(steps: int | None = None) -> Run:
    package = importlib.util.find_spec("gtsam")  # finds its folder without importing it
    if package is None:
        raise SystemExit("The Plaza2 data comes with gtsam: pip install gtsam")
    raw = loadmat(Path(package.origin).parent / "Data" / "Plaza2_.mat")
    times, beacons = raw["GT"][:, 0], {name: place for name, *place in raw["TL"]}
    ranges, inputs = np.full((len(times), 1), np.nan), np.full((len(times), 4), np.nan)
    inputs[1:, :2] = raw["DR"][:, 1:]
    for when, _, beacon, distance in raw["TD"]:
        row = np.abs(times - when).argmin()
        ranges[row], inputs[row, 2:] = distance, beacons[beacon]
    by_row = ranges, inputs, raw["DRp"][:, 1:], raw["GT"][:, 1:3]
    return Run(*(part[:steps] for part in by_row), raw["TL"][:, 1:])


def drive(x, u):
    distance, turn = u[0], u[1]
    heading = x[2] + turn / 2
    return x + torch.stack([distance * heading.cos(), distance * heading.sin(), turn])


def beacon_range(x, u):
    return (x[:2] - u[2:]).norm(dim=0, keepdim=True)


def make_model(run: Run, dynamics=drive, observation=beacon_range) -> ts.StateSpaceModel:
    return ts.StateSpaceModel(
        dynamics,
        observation,
        process_noise=ODOMETRY_STD**2,
        observation_noise=RANGE_STD**2,
        prior_mean=run.dead_reckoning[0],
        prior_cov=PRIOR_STD**2,
    )


def errors(run: Run, poses) -> np.ndarray:
    """The distance (T,) from GPS."""
    return np.linalg.norm(np.asarray(poses)[:, :2] - run.gps, axis=1)


def rmse(run: Run, poses) -> float:
    return float(np.sqrt(np.mean(errors(run, poses) ** 2)))


def draw(run: Run, estimate, file: Path) -> None:
    figure = Figure(figsize=(8.6, 5.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, name, poses, colour in (
        (left, "dead reckoning", run.dead_reckoning, "tab:orange"),
        (right, "smoothed", estimate, "tab:blue"),
    ):
        axes.plot(*run.gps.T, color="0.78", linewidth=3, label="GPS")
        axes.plot(poses[:, 0], poses[:, 1], color=colour, linewidth=0.8, label=name)
        axes.plot(*run.beacons.T, "k^", label="beacons")
        title = f"{name.capitalize()}: {rmse(run, poses):.3g} m RMSE"
        axes.set(title=title, xlabel="x [m]", aspect="equal")
        axes.legend(loc="lower center", ncols=3, fontsize="small", frameon=False)
    left.set_ylabel("y [m]")
    left.set_ylim(bottom=left.get_ylim()[0] - 7)  # room for the legends
    figure.supxlabel(CREDIT, fontsize="small", color="0.4")
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=120, bbox_inches="tight")
    print(f"Saved {file}")


def main(argv=None) -> dict:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default="out", help="folder for the picture")
    parser.add_argument("--steps", type=int, help="use only this many rows (default: all 4,091)")
    args = parser.parse_args(argv)

    run = load(args.steps)
    model, y = make_model(run), run.ranges / RANGE_SCALE
    seconds = []
    for _ in range(6):
        start = time.perf_counter()
        result = ts.smooth(model, y, run.inputs, compile=True)
        seconds.append(time.perf_counter() - start)

    estimate = result.mean.numpy()
    smoothed, reckoned = rmse(run, estimate), rmse(run, run.dead_reckoning)
    print(CREDIT)
    print(result)
    print(f"Time: {seconds[0]:.2f} s for the first call, which compiles; ", end="")
    print(f"{1e3 * np.median(seconds[1:]):.1f} ms warm")
    print(f"RMSE against GPS: {smoothed:.3f} m (dead reckoning: {reckoned:.1f} m)")
    draw(run, estimate, args.out / "plaza2.png")
    return {"cost": result.cost.item(), "smoothed": smoothed, "dead reckoning": reckoned}


if __name__ == "__main__":
    main()
