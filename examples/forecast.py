"""Fit a level and a cycle to the sunspot numbers, print the estimates, and plot a forecast.

The yearly numbers, 1700 to 2008, come with statsmodels, from NOAA's National Geophysical Data
Center. The last years are held out.
"""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure
from statsmodels.datasets import sunspots
from torch import nn

import torchsmooth as ts


class LevelAndCycle(nn.Module):
    """The state is a level, and a damped rotation whose first component is the cycle."""

    def __init__(self) -> None:
        super().__init__()
        self.period = nn.Parameter(torch.tensor(9.0, dtype=torch.float64))
        self.damping = nn.Parameter(torch.tensor(0.8, dtype=torch.float64))

    def forward(self, x):
        angle = 2 * math.pi / self.period
        cos, sin = self.damping * angle.cos(), self.damping * angle.sin()
        return torch.stack([x[0], cos * x[1] + sin * x[2], cos * x[2] - sin * x[1]])


class Shocks(nn.Module):
    """The two components of the cycle share one variance."""

    def __init__(self) -> None:
        super().__init__()
        self.level, self.cycle = ts.LearnableCovariance(1.0), ts.LearnableCovariance(1.0)

    def forward(self):
        return torch.stack([self.level(), self.cycle(), self.cycle()])


def make_model() -> ts.StateSpaceModel:
    return ts.StateSpaceModel(
        LevelAndCycle(),
        lambda x: x[0] + x[1],
        process_noise=Shocks(),
        observation_noise=ts.LearnableCovariance(1.0),
        prior_mean=[0.0, 0.0, 0.0],
        prior_cov=math.inf,
    )


def draw(counts, ahead: int, centre, lower, upper, file: Path) -> None:
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    axes, years = figure.subplots(), counts.index[-ahead:]
    axes.plot(counts[-100:-ahead], "k.-", linewidth=1, label="fitted")
    axes.plot(counts[-ahead:], "o", color="tab:red", markersize=4, label="held out")
    axes.plot(years, centre, color="tab:blue", label="forecast")
    axes.fill_between(years, lower, upper, color="tab:blue", alpha=0.2, label="95% interval")
    axes.set(xlabel="year", ylabel="sunspot number")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=120)
    print(f"Saved {file}")


def main(argv=None) -> tuple[ts.FitReport, int]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default="out", help="folder for the picture")
    parser.add_argument("--ahead", type=int, default=25, help="years to hold out and forecast")
    args = parser.parse_args(argv)

    counts = sunspots.load_pandas().data.set_index("YEAR").SUNACTIVITY
    y = counts**0.5  # its noise is about as large in quiet years as in active ones
    y.iloc[-args.ahead :] = math.nan
    model = make_model()
    report = ts.fit(model, y)
    print(report)

    with torch.no_grad():
        forecast = ts.smooth(model, y).predict()
    bands = (x[-args.ahead :, 0].clamp_min(0) ** 2 for x in (forecast.mean, *forecast.interval()))
    centre, lower, upper = (x.numpy() for x in bands)
    inside = int(counts[-args.ahead :].between(lower, upper).sum())
    print(f"\n{inside} of {args.ahead} held-out years lie in the 95% interval")
    draw(counts, args.ahead, centre, lower, upper, args.out / "forecast.png")
    return report, inside


if __name__ == "__main__":
    main()
