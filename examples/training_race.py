"""Train one neural model through the smoother and through an unrolled filter, against the clock.

A Van der Pol oscillator is seen through ten noisy, nonlinear outputs. Both methods maximise their
own approximate likelihood, from the same weights and on the same batches. A particle filter, which
neither uses, judges them on held-out series. Each method's learning rate is the best of 0.003,
0.01, 0.03 and 0.1 on a validation set. The clock includes compiling, and stops for the judge.

    python -m examples.training_race
    python -m examples.training_race --validate --lr 0.01  # without the held-out set
"""

import argparse
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torchsmooth as ts

from .neural_dynamics import DT, van_der_pol
from .unrolled_filter import unrolled_log_likelihood

ROWS, OUTPUTS, STATES, WIDTH, BATCH = 50, 10, 3, 32, 16
PROCESS_VARIANCE, NOISE_VARIANCE = 0.01, 0.25
TRAINING_SEED, VALIDATION_SEED, HELD_OUT_SEED = 0, 1, 2
CHECKPOINTS = 8


class Method(NamedTuple):
    log_likelihood: Callable[[ts.StateSpaceModel, Tensor], Tensor]
    lr: float


METHODS = {
    "smoother": Method(lambda m, y: ts.smooth(m, y, on_failure="ignore").log_likelihood, 0.03),
    "unrolled filter": Method(unrolled_log_likelihood, 0.03),
}


def network(*sizes: int) -> nn.Sequential:
    first, hidden, last = sizes
    return nn.Sequential(nn.Linear(first, hidden), nn.Tanh(), nn.Linear(hidden, last))


class Dynamics(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.rate = network(STATES, WIDTH, STATES)

    def forward(self, x: Tensor) -> Tensor:
        return x + DT * self.rate(x)


def make_model(dynamics: nn.Module, decoder: nn.Module, size: int) -> ts.StateSpaceModel:
    noises = PROCESS_VARIANCE, NOISE_VARIANCE
    return ts.StateSpaceModel(dynamics, decoder, *noises, torch.zeros(size), prior_cov=1.0)


def make_truth() -> ts.StateSpaceModel:
    torch.manual_seed(TRAINING_SEED)
    decoder = network(2, 16, OUTPUTS).requires_grad_(False)
    decoder[-1].weight *= 3
    return make_model(ts.discretize(van_der_pol, DT), decoder, 2)


def draw(truth: ts.StateSpaceModel, count: int, seed: int) -> Tensor:
    return truth.simulate(ROWS, count, generator=torch.Generator().manual_seed(seed))[1]


@torch.no_grad()
def particle_score(model: ts.StateSpaceModel, y: Tensor, particles: int) -> float:
    """A bootstrap filter's estimate of -log p(y) for each row, with fixed random numbers."""
    random, total = torch.Generator().manual_seed(0), 0.0
    dynamics, decoder = (torch.func.vmap(part) for part in (model.dynamics, model.observation))
    x = torch.randn(len(y), particles, len(model.prior_mean), generator=random)
    for row in y.unbind(1):
        predicted = decoder(x.flatten(0, 1)).view(len(y), particles, -1)
        law = torch.distributions.Normal(predicted, NOISE_VARIANCE**0.5, validate_args=False)
        log_weights = law.log_prob(row[:, None]).sum(-1).nan_to_num(-1e30, neginf=-1e30)
        total -= (log_weights.logsumexp(1) - math.log(particles)).mean().item()
        kept = torch.multinomial(log_weights.softmax(1), particles, True, generator=random)
        x = dynamics(x.take_along_dim(kept[..., None], 1).flatten(0, 1)).view_as(x)
        x = x + PROCESS_VARIANCE**0.5 * torch.randn(x.shape, generator=random)
    return total / y.shape[1]


def train(
    method: Method, y: Tensor, steps: int, seed: int
) -> Iterator[tuple[float, ts.StateSpaceModel]]:
    """Yield the seconds spent so far and the model, at evenly spaced steps."""
    torch.manual_seed(seed + 1)
    model = make_model(Dynamics(), network(STATES, WIDTH, OUTPUTS), STATES)
    batches = torch.randint(len(y), (steps, BATCH))
    optimiser = torch.optim.Adam(model.parameters(), method.lr)
    schedule, seconds = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps), 0.0
    for stretch in batches.chunk(CHECKPOINTS):
        started = time.perf_counter()
        for batch in stretch:
            optimiser.zero_grad()
            (-method.log_likelihood(model, y[batch]).mean() / ROWS).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimiser.step()
            schedule.step()
        seconds += time.perf_counter() - started
        yield seconds, model


def plot(path: Path, curves: dict[str, list[Tensor]], best: float) -> None:
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    for i, (name, runs) in enumerate(curves.items()):
        for n, run in enumerate(runs):
            axes.plot(*run.T, f"C{i}.-", label=None if n else name)
    axes.axhline(best, color="k", linestyle="--", linewidth=1, label="the true model")
    axes.set(xlabel="training time (s)", ylabel="held-out negative log-likelihood per row")
    axes.set(title="Judged by a particle filter; one line for each seed", xlim=(0, None))
    axes.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    plt.close(figure)


def main(argv: list[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3], help="of the weights")
    parser.add_argument("--particles", type=int, default=2000)
    parser.add_argument("--lr", type=float, help="for both methods")
    parser.add_argument("--validate", action="store_true", help="judge on the validation set")
    parser.add_argument("--out", type=Path, default="out", help="folder for the picture")
    args = parser.parse_args(argv)

    truth = make_truth()
    y = draw(truth, 256, TRAINING_SEED)
    judged = draw(truth, 32, VALIDATION_SEED if args.validate else HELD_OUT_SEED)
    scores = {"true model": particle_score(truth, judged, args.particles)}
    print(f"Negative log-likelihood per row; the true model has {scores['true model']:.3f}")
    curves: dict[str, list[Tensor]] = {name: [] for name in METHODS}
    for seed in args.seeds:
        for name, method in METHODS.items():
            progress = train(method._replace(lr=args.lr or method.lr), y, args.steps, seed)
            curve = [(t, particle_score(model, judged, args.particles)) for t, model in progress]
            curves[name].append(torch.tensor(curve))
            print(f"  seed {seed}, {name:16} {curve[-1][1]:.3f} after {curve[-1][0]:.1f} s")
    if not args.validate:
        plot(args.out / "training_race.png", curves, scores["true model"])
    return scores | {name: torch.stack(x)[:, -1, 1].mean().item() for name, x in curves.items()}


if __name__ == "__main__":
    main()
