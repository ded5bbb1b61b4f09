"""Track through outliers: Gaussian, Huber and Student-t noise on the same simulated fixes."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchsmooth as ts

STD = 1.0  # of a good fix, in metres
NOISES = {
    "Gaussian": STD**2,
    "Huber": ts.Huber(STD, threshold=1.345),
    "Student-t": ts.StudentT(STD, dof=4),
}


def make_model(observation_noise) -> ts.StateSpaceModel:
    motion = ts.models.ConstantVelocity(dt=0.2)
    return ts.StateSpaceModel(
        motion,
        lambda x: x[:2],
        process_noise=motion.process_noise(acceleration=0.3),
        observation_noise=observation_noise,
        prior_mean=[0.0, 0.0, 1.0, 0.0],
        prior_cov=1.0,
    )


def make_data(steps: int, share: float, seed: int):
    """True positions (T, 2), fixes (T, 2), and which fixes are outliers (T,)."""
    generator = torch.Generator().manual_seed(seed)
    states, y = make_model(STD**2).simulate(steps, generator=generator)
    wild = torch.rand(steps, generator=generator) < share
    y[wild] += 20 * STD * torch.randn(int(wild.sum()), 2, generator=generator)
    return states[:, :2], y, wild


def draw(truth, y, wild, tracks: dict, scores: dict, file: Path) -> None:
    figure = Figure(figsize=(12, 3.5), layout="constrained")
    panels = figure.subplots(1, len(tracks), sharex=True, sharey=True)
    for axes, (name, track) in zip(panels, tracks.items(), strict=True):
        axes.plot(*y[~wild].T, ".", color="0.75", markersize=3, label="fixes")
        axes.plot(*y[wild].T, "x", color="tab:red", markersize=4, label="outliers")
        axes.plot(*truth.T, "k--", linewidth=1, label="truth")
        axes.plot(*track.T, color="tab:blue", label="smoothed")
        axes.set(title=f"{name}: {scores[name]:.2f} m RMSE", xlabel="x [m]", aspect="equal")
    low, high = truth.numpy().min(0) - 12, truth.numpy().max(0) + 12
    panels[0].set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), ylabel="y [m]")
    figure.legend(handles=panels[0].lines, loc="outside lower center", ncols=4, frameon=False)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=120, bbox_inches="tight")
    print(f"Saved {file}")


def main(argv=None) -> dict:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default="out", help="folder for the picture")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--share", type=float, default=0.15, help="of fixes that are outliers")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    truth, y, wild = make_data(args.steps, args.share, args.seed)
    print(f"{int(wild.sum())} of {args.steps} fixes are outliers")
    tracks, scores = {}, {}
    for name, noise in NOISES.items():
        result = ts.smooth(make_model(noise), y)
        tracks[name] = result.mean[:, :2]
        scores[name] = (tracks[name] - truth).square().sum(-1).mean().sqrt().item()
        print(f"{name:>9}: {scores[name]:.2f} m RMSE, iterations: {int(result.iterations)}")
    draw(truth, y, wild, tracks, scores, args.out / "outliers.png")
    return scores


if __name__ == "__main__":
    main()
