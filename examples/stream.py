"""Follow the Plaza2 robot as its rows arrive, and see what waiting for later rows is worth.

The data and the model are those of plaza2.py. The GPS track is used only for the score.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import torchsmooth as ts
from examples import plaza2


def follow(run: plaza2.Run, lag: int) -> np.ndarray:
    """The error (T - lag, lag + 1) of each row's position, by how many later rows had come."""
    y, inputs = torch.tensor(run.ranges / plaza2.RANGE_SCALE), torch.tensor(run.inputs)
    smoother = ts.OnlineSmoother(plaza2.make_model(run), lag, compile=True)
    errors = np.empty((len(y), lag + 1))
    for k in range(len(y)):
        window = smoother.update(y[k : k + 1], inputs[k : k + 1]).mean.numpy()
        ages = np.arange(len(window))  # the newest row is the last
        errors[k - ages, ages] = np.linalg.norm(window[::-1, :2] - run.gps[k - ages], axis=1)
    return errors[: len(y) - lag]


def rms(errors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(errors**2, 0))


def draw(errors: np.ndarray, whole: np.ndarray, file: Path) -> None:
    figure = Figure(figsize=(9.5, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    lag = errors.shape[1] - 1
    left.plot(errors[:, 0], color="tab:orange", linewidth=0.7, label="on arrival")
    left.plot(errors[:, -1], color="tab:blue", linewidth=0.9, label=f"{lag} rows later")
    left.set(title="Each row's distance from GPS", xlabel="row", ylabel="error [m]")
    right.plot(rms(errors), color="tab:blue", label="OnlineSmoother")
    right.axhline(rms(whole), color="0.3", linestyle="--", label="smooth, on all rows")
    right.set(title="What waiting is worth", xlabel="later rows seen", ylabel="RMSE [m]")
    for axes in left, right:
        axes.set_ylim(0, 1.12 * axes.get_ylim()[1])
        axes.margins(x=0.01)
        axes.legend(loc="upper right", frameon=False, ncols=2 if axes is left else 1)
    figure.supxlabel(plaza2.CREDIT, fontsize="small", color="0.4")
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=110)
    print(f"Saved {file}")


def main(argv=None) -> dict:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default="out", help="folder for the picture")
    parser.add_argument("--steps", type=int, help="use only this many rows (default: all 4,091)")
    parser.add_argument("--lag", type=int, default=200, help="rows that are estimated again")
    args = parser.parse_args(argv)

    run = plaza2.load(args.steps)
    if not 0 <= args.lag < len(run.gps):
        parser.error(f"--lag: expected 0 to {len(run.gps) - 1}, got {args.lag}")
    errors = follow(run, args.lag)
    result = ts.smooth(plaza2.make_model(run), run.ranges / plaza2.RANGE_SCALE, run.inputs)
    whole = plaza2.errors(run, result.mean)[: len(errors)]
    scores = {"on arrival": errors[:, 0], "on leaving": errors[:, -1], "on all rows": whole}
    scores = {name: float(rms(values)) for name, values in scores.items()}
    print(plaza2.CREDIT)
    print("RMSE against GPS:", ", ".join(f"{x:.3f} m {name}" for name, x in scores.items()))
    draw(errors, whole, args.out / "stream.png")
    return scores


if __name__ == "__main__":
    main()
