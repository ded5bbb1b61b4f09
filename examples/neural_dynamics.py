"""A neural network learns unknown dynamics through `Smoother`, from measurements alone.

A Van der Pol oscillator is seen through noise. In training, a stretch of each record is hidden,
the smoother bridges it with the network's dynamics, and the loss is the error on what was hidden.
The noise levels are known. The settings are chosen by the same loss on a validation set. The true
states serve only to score a third, held-out set, in which each trajectory has such a gap.

    python -m examples.neural_dynamics
    python -m examples.neural_dynamics --validate --width 8  # without the held-out set
"""

import argparse
import copy
import warnings
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchsmooth as ts

DT, STEPS, GAP = 0.2, 40, 12
TRAINING_SEED, VALIDATION_SEED, HELD_OUT_SEED = 0, 1, 2


def van_der_pol(x: Tensor) -> Tensor:
    return torch.stack([x[1], (1 - x[0] ** 2) * x[1] - x[0]])


class NeuralDynamics(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        # Newton steps use second derivatives, so the activation is a smooth one.
        self.rate = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 2))

    def forward(self, x: Tensor) -> Tensor:
        return x + DT * self.rate(x)


def make_model(
    dynamics: Callable[[Tensor], Tensor], process_noise: float | nn.Module = 3e-3
) -> ts.StateSpaceModel:
    return ts.StateSpaceModel(
        dynamics,
        nn.Identity(),
        process_noise,
        observation_noise=0.3**2,
        prior_mean=torch.zeros(2),
        prior_cov=1.0,
    )


def draw_gaps(count: int, generator: torch.Generator | None = None) -> Tensor:
    """A mask (count, STEPS, 1) that is true on one random stretch of each trajectory."""
    offset = torch.arange(STEPS) - torch.randint(1, STEPS - GAP, (count, 1), generator=generator)
    return ((offset >= 0) & (offset < GAP)).unsqueeze(-1)


def draw_set(truth: ts.StateSpaceModel, count: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """States, measurements and gaps, which depend on nothing but the seed."""
    generator = torch.Generator().manual_seed(seed)
    states, y = truth.simulate(STEPS, count, generator=generator)
    return states, y, draw_gaps(count, generator)


def train(smoother: ts.Smoother, y: Tensor, epochs: int, lr: float) -> list[float]:
    """Train in place, and return each epoch's mean squared error on the hidden measurements."""
    loader = DataLoader(TensorDataset(torch.arange(len(y)), y), batch_size=16, shuffle=True)
    optimiser = torch.optim.Adam(smoother.parameters(), lr=lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)
    last_mean, losses = y.clone(), []
    for _ in range(epochs):
        total = 0.0
        for index, batch in loader:
            hidden = draw_gaps(len(batch))
            mean = smoother(batch.masked_fill(hidden, torch.nan), init=last_mean[index])
            loss = (mean - batch).masked_select(hidden).square().mean()
            optimiser.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(smoother.parameters(), 1.0)
            optimiser.step()
            last_mean[index] = mean.detach()
            total += loss.item() * len(batch)
        schedule.step()
        losses.append(total / len(y))
    return losses


@torch.no_grad()
def validate(smoother: ts.Smoother, y: Tensor, hidden: Tensor) -> float:
    """The mean squared error on the hidden measurements. It needs no true states."""
    mean = smoother(y.masked_fill(hidden, torch.nan))
    return (mean - y).masked_select(hidden).square().mean().item()


def plot(
    path: Path, losses: list[float], states: Tensor, y: Tensor, means: dict[str, Tensor]
) -> None:
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(11, 4), width_ratios=(1, 2), layout="constrained"
    )
    left.plot(range(1, len(losses) + 1), losses, "C2")
    left.set(title="Training", xlabel="epoch", ylabel="squared error on hidden measurements")
    left.set_ylim(bottom=0)
    time = DT * torch.arange(STEPS)
    right.axvspan(*time[y[0, :, 1].isnan()][[0, -1]], color="0.93", label="gap")
    right.plot(time, y[0, :, 1], ".", color="0.5", label="measured")
    for name, mean in means.items():
        right.plot(time, mean[0, :, 1], label=name)
    right.plot(time, states[0, :, 1], "k--", linewidth=1, label="truth")
    right.set(title="The first held-out trajectory", xlabel="time", ylabel="velocity")
    figure.legend(loc="outside right center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trajectories", type=int, default=128, help="in each of the sets")
    parser.add_argument("--epochs", type=int, default=120)
    parser.add_argument("--width", type=int, default=32, help="of the hidden layer")
    parser.add_argument("--lr", type=float, default=0.03, help="the first learning rate")
    parser.add_argument("--validate", action="store_true", help="stop before the held-out set")
    parser.add_argument("--out", type=Path, default="out", help="folder for the picture")
    args = parser.parse_args(argv)

    torch.manual_seed(TRAINING_SEED)
    truth = make_model(ts.discretize(van_der_pol, DT))
    _, y = truth.simulate(STEPS, args.trajectories)
    smoother = ts.Smoother(make_model(NeuralDynamics(args.width)))
    untrained = copy.deepcopy(smoother)
    with warnings.catch_warnings(action="ignore", category=ts.MisfitWarning):  # it is untrained
        losses = train(smoother, y, args.epochs, args.lr)

    _, validation, hidden = draw_set(truth, args.trajectories, VALIDATION_SEED)
    loss = validate(smoother, validation, hidden)
    print(f"Squared error on the hidden measurements of the validation set: {loss:.4f}")
    if args.validate:
        return {"validation": loss}

    # The baseline is the most likely linear model, its process noise included.
    linear = make_model(nn.Linear(2, 2), ts.LearnableCovariance(0.1 * torch.eye(2)))
    ts.fit(linear, y)

    states, held_out, hidden = draw_set(truth, args.trajectories, HELD_OUT_SEED)
    held_out = held_out.masked_fill(hidden, torch.nan)
    with torch.no_grad():
        means = {
            "untrained network": untrained(held_out),
            "fitted linear model": ts.smooth(linear, held_out).mean,
            "trained network": smoother(held_out),
            "true dynamics": ts.smooth(truth, held_out).mean,
        }

    errors = {name: (mean - states).square().mean().sqrt().item() for name, mean in means.items()}
    print(f"State RMSE on {args.trajectories} held-out trajectories")
    for name, error in errors.items():
        print(f"  {name:20} {error:.3f}")
    del means["true dynamics"]
    plot(args.out / "neural_dynamics.png", losses, states, held_out, means)
    return errors


if __name__ == "__main__":
    main()
