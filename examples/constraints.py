"""Keep states where they can be: concentrations above zero, and a track outside an obstacle."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import torchsmooth as ts

REACTOR_DT, TRACK_DT = 0.1, 0.25
CENTRE, RADIUS = (0.0, 0.0), 2.0  # of the obstacle


def rates(a, b, c):
    """A turns into B, which reacts with A or decays, both to C. So A and B run out."""
    first, second, third = 0.9 * a, 0.5 * a * b, 0.8 * b
    return [-first - second, first - second - third, second + third]


def readings(a, b, c):
    """The total pressure, and an absorbance."""
    return [a + b + c, a + 0.5 * b]


def clearance(east, north):
    """At least 0 outside the obstacle."""
    return (east - CENTRE[0]) ** 2 + (north - CENTRE[1]) ** 2 - RADIUS**2


def reactor(**limits) -> ts.StateSpaceModel:
    return ts.StateSpaceModel(
        ts.discretize(lambda x: torch.stack(rates(*x.unbind())), REACTOR_DT),
        lambda x: torch.stack(readings(*x.unbind())),
        process_noise=0.01**2,
        observation_noise=0.1**2,
        prior_mean=[1.0, 0.5, 0.5],
        prior_cov=1.0,
        **limits,
    )


def track(**limits) -> ts.StateSpaceModel:
    motion = ts.models.ConstantVelocity(TRACK_DT)
    return ts.StateSpaceModel(
        motion,
        lambda x: x[:2],
        process_noise=motion.process_noise(acceleration=0.05),
        observation_noise=0.5**2,
        prior_mean=[-8.0, 0.0, 0.6, 0.0],
        prior_cov=1.0,
        **limits,
    )


def reactor_data(count: int, steps: int, seed: int):
    """True concentrations (count, T, 3), and their readings (count, T, 2)."""
    generator, model = torch.Generator().manual_seed(seed), reactor()
    states = [torch.rand(count, 3, generator=generator).double() * torch.tensor([1.0, 0.0, 0.0])]
    states[0][:, 0] += 1
    for _ in range(steps - 1):
        states.append(torch.vmap(model.dynamics)(states[-1]))
    truth = torch.stack(states, 1)
    y = torch.stack(readings(*truth.unbind(-1)), -1)
    return truth, y + 0.1 * torch.randn(y.shape, generator=generator)


def track_data(count: int, steps: int, seed: int):
    """True positions (count, T, 2) that graze the obstacle, and fixes, of which it hides some."""
    generator, east = torch.Generator().manual_seed(seed), torch.linspace(-8, 8, steps).double()
    offset = torch.rand(count, 1, generator=generator).double() - 0.5
    north = offset + (offset.sign() * RADIUS - offset) * (-((east / 2.6) ** 2)).exp()
    north = north.sign() * north.abs().maximum((RADIUS**2 - east**2).clamp_min(0).sqrt())
    truth = torch.stack([east.expand_as(north), north], -1)
    y = truth + 0.5 * torch.randn(truth.shape, generator=generator)
    y[:, east.abs() < 3] = torch.nan
    return truth, y


def draw(reactors: dict, tracks: dict, truths, fixes, file: Path) -> None:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 3])
    times = torch.arange(len(truths[0])) * REACTOR_DT
    for (name, x), path, colour in zip(
        reactors.items(), tracks.values(), ("C1", "C0"), strict=True
    ):
        left.plot(times, x[:, 0], color=colour, label=name)
        right.plot(*path[:, :2].T, color=colour)
    left.plot(times, truths[0][:, 0], "k--", linewidth=1, label="truth")
    left.axhspan(-1, 0, color="0.88")
    left.set(title="A reactor", xlabel="time", ylabel="concentration of A", ylim=(-0.06, 0.2))
    left.legend(frameon=False)
    right.plot(*truths[1].T, "k--", linewidth=1)
    right.plot(*fixes.T, ".", color="0.6", markersize=4)
    right.add_patch(Circle(CENTRE, RADIUS, color="0.88"))
    right.set(title="A track, unseen near an obstacle", xlabel="x [m]", ylabel="y [m]", aspect=1)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=110, bbox_inches="tight")
    print(f"Saved {file}")


def main(argv=None) -> dict:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default="out", help="folder for the picture")
    parser.add_argument("--count", type=int, default=64, help="of runs")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    cases = {
        "reactor": (reactor, reactor_data, {"bounds": (0, None)}),
        "track": (track, track_data, {"constraints": lambda x: clearance(x[0], x[1])}),
    }
    scores, drawn, truths = {}, {case: {} for case in cases}, []
    for case, (make_model, make_data, limits) in cases.items():
        truth, y = make_data(args.count, 100, args.seed)
        means = {"free": ts.smooth(make_model(), y).mean}
        means["with limits"] = ts.smooth(make_model(**limits), y).mean
        shown = means["free"][:, :, 0].amin(1).argmin() if case == "reactor" else 0
        truths.append(truth[shown])
        for name, mean in means.items():
            errors = (mean[..., : truth.shape[-1]] - truth).square().sum(-1).mean(-1).sqrt()
            scores[case, name], drawn[case][name] = errors.median().item(), mean[shown]
            print(f"{case}, {name}: median RMSE {scores[case, name]:.3f}")
    draw(*drawn.values(), truths, y[0], args.out / "constraints.png")
    return scores


if __name__ == "__main__":
    main()
