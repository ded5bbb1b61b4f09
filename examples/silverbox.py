"""Identify the Silverbox benchmark with a black-box neural model, and score it in free run.

The Silverbox is an electronic circuit with one input and one output voltage. The model knows none
of its physics: it is a linear map plus a small network, starts from a linear fit, and maximises the
smoother's likelihood of short windows of the training record. The end of that record is kept for
validation, and every setting was chosen on it. A free run sees a record's inputs and its first 50
outputs, and is scored after them.

    python -m examples.silverbox SNLS80mV.csv

The file has a header and the columns V1 (input, V) and V2 (output, V): 131,072 rows at 610.35 Hz.
Data, not included: T. Wigren and J. Schoukens, "Three free data sets for development and
benchmarking in nonlinear system identification", ECC 2013.
"""

import argparse
import math
import time
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torchsmooth as ts

ROWS, RATE, SEEN = 131_072, 610.35, 50
# The split of the nonlinear-benchmarks package, whose training record is the first two together.
TRAINING = slice(40_650, 97_520)
SCORED = {
    "validation": slice(97_520, 105_712),
    "test: multisine": slice(105_712, 127_400),
    "test: arrow, within the training range": slice(100, 32_100),
    "test: whole arrow": slice(100, 40_575),
}
STATES, LAGS, WIDTH, WINDOW = 3, 4, 12, 128


class Dynamics(nn.Module):
    """The next state, from the state and the last inputs: a linear map plus a small network."""

    def __init__(self) -> None:
        super().__init__()
        self.linear = nn.Linear(STATES + LAGS, STATES)
        # Newton steps use second derivatives, so the activation is a smooth one.
        self.network = nn.Sequential(
            nn.Linear(STATES + LAGS, WIDTH), nn.Tanh(), nn.Linear(WIDTH, STATES, bias=False)
        )
        nn.init.zeros_(self.network[-1].weight)

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        both = torch.cat([x, u])
        return self.linear(both) + 0.3 * self.network(both)


def load(path: Path) -> Tensor:
    """The input and the output (ROWS, 2), in volts."""
    rows = []
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        header = file.readline(200).strip()
        if header.replace('"', "").replace(" ", "").rstrip(",") != "V1,V2":
            raise ValueError(f"expected the header V1,V2, got {header[:40]!r}")
        for number, line in enumerate(file, start=2):
            if not (text := line.strip().rstrip(",")):
                continue
            try:
                u, y = (float(cell.strip('" ')) for cell in text.split(","))
            except ValueError:
                u = y = math.nan
            if not (abs(u) < 1 and abs(y) < 1):
                raise ValueError(
                    f"line {number}: expected two voltages between -1 and 1, got {text[:40]!r}"
                )
            rows.append((u, y))
    if len(rows) != ROWS:
        raise ValueError(f"expected the {ROWS:,} rows of SNLS80mV.csv, got {len(rows):,}")
    volts = torch.tensor(rows, dtype=torch.float64)
    if (volts[TRAINING].diff(dim=0) == 0).all(0).any():
        raise ValueError("expected V1 and V2 to vary in the training record, got a constant")
    return volts


def lagged(series: Tensor, count: int) -> Tensor:
    """From (T, 1) to (T, count): each row and those before it, with zeros before the first."""
    return nn.functional.pad(series[:, 0], (count - 1, 0)).unfold(0, count, 1).flip(-1)


def make_model(y: Tensor, inputs: Tensor) -> ts.StateSpaceModel:
    """A model that starts as the least-squares linear one, whose state is the last outputs."""
    known = torch.cat([lagged(y, STATES)[:-1], inputs[1:]], dim=1)[STATES:]
    weights = torch.linalg.lstsq(known, y[1 + STATES :], driver="gelsd").solution
    dynamics = Dynamics().double()
    with torch.no_grad():
        dynamics.linear.weight.copy_(torch.cat([weights.T, torch.eye(STATES - 1, STATES + LAGS)]))
        dynamics.linear.bias.zero_()
    return ts.StateSpaceModel(
        dynamics,
        observation=lambda x: x[:1],
        process_noise=ts.LearnableCovariance(1e-3),
        observation_noise=1e-6,  # held, since the likelihood would drive it to zero
        prior_mean=[0.0] * STATES,
        prior_cov=4.0,
    ).double()


def loudest_windows(y: Tensor, inputs: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The windows with the highest peaks: large outputs are rare, and the hardest to predict."""
    y, inputs = (rows.unfold(0, WINDOW, WINDOW).mT for rows in (y, inputs))
    chosen = y.abs().amax((1, 2)).argsort(descending=True, stable=True)[:count]
    return y[chosen], inputs[chosen]


def train(model: ts.StateSpaceModel, y: Tensor, inputs: Tensor, steps: int) -> Iterator[float]:
    """Train in place by BFGS, and yield each step's negative log-likelihood per row.

    The loss is very badly conditioned. With so few parameters the whole inverse Hessian can be
    kept, which gets much further here than the L-BFGS of `ts.fit`.
    """
    smoother = ts.Smoother(model, max_iterations=20, on_failure="ignore")
    parameters = list(smoother.parameters())

    def solve(position: Tensor, init: Tensor | str) -> tuple[Tensor, Tensor]:
        vector_to_parameters(position, parameters)
        result = smoother.smooth(y, inputs, init=init)
        if not result.converged.all():  # away from a minimum, the likelihood can be too good
            return torch.tensor(math.inf), result.mean.detach()
        # The exact Hessian can be singular, where the likelihood has a pole that draws the search.
        likelihood = result.posterior("gauss-newton").log_likelihood
        return -likelihood.sum() / y.numel(), result.mean.detach()

    position = parameters_to_vector(parameters).detach()
    loss, mean = solve(position, "auto")
    if not loss.isfinite():
        raise ts.SmoothingError("the smoother does not converge for the starting model")
    gradient = parameters_to_vector(torch.autograd.grad(loss, parameters))
    inverse = torch.eye(len(position), dtype=position.dtype)
    for _ in range(steps):
        move = -inverse @ gradient
        move /= move.norm().clamp(min=1)
        for _ in range(20):  # shorten the move until it gains enough
            new_loss, new_mean = solve(position + move, mean)
            if new_loss < loss + 1e-4 * gradient @ move:
                break
            move *= 0.3
        else:  # nothing more is to be gained
            vector_to_parameters(position, parameters)
            return
        new_gradient = parameters_to_vector(torch.autograd.grad(new_loss, parameters))
        change = new_gradient - gradient
        if (curvature := move @ change) > 0:
            left = torch.eye(len(move)) - move.outer(change) / curvature
            inverse = left @ inverse @ left.T + move.outer(move) / curvature
        position, loss, mean, gradient = position + move, new_loss, new_mean, new_gradient
        yield loss.item()


@torch.no_grad()
def free_run(model: ts.StateSpaceModel, first: Tensor, inputs: Tensor) -> Tensor:
    """The outputs (T, 1), from the first few and the inputs: missing rows are a forecast."""
    y = nn.functional.pad(first, (0, 0, 0, len(inputs) - len(first)), value=math.nan)
    return ts.smooth(model, y, inputs).mean[:, :1]


def plot(path: Path, measured: dict[str, Tensor], errors: dict[str, Tensor]) -> None:
    names = ["test: multisine", "test: whole arrow"]
    figure, axes = plt.subplots(2, 2, figsize=(10, 5), sharex="col", layout="constrained")
    for (top, bottom), name in zip(axes.T, names, strict=True):
        seconds = (SEEN + torch.arange(len(errors[name]))) / RATE
        top.plot(seconds, measured[name], color="0.7", linewidth=0.5, label="measured")
        top.plot(seconds, errors[name], "C3", linewidth=0.5, label="free-run error")
        top.set(title=f"{name}, RMSE {rms(errors[name]):.3f} mV", ylabel="output (mV)")
        bottom.plot(seconds, errors[name], "C3", linewidth=0.5)
        bottom.set(xlabel="time (s)", ylabel="error, enlarged (mV)")
        bottom.grid(alpha=0.3)
    axes[0, 1].legend(loc="upper left", frameon=False)
    figure.savefig(path, dpi=100)
    plt.close(figure)


def rms(error: Tensor) -> float:
    return error.square().mean().sqrt().item()


def main(argv: list[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the benchmark's file SNLS80mV.csv")
    parser.add_argument("--steps", type=int, default=1000, help="the most steps of training")
    parser.add_argument("--windows", type=int, default=128, help=f"of {WINDOW} rows, to train on")
    parser.add_argument("--seed", type=int, default=0, help="of the network's first weights")
    parser.add_argument("--out", type=Path, default="out", help="folder for the picture")
    args = parser.parse_args(argv)
    if args.steps < 0 or args.windows < 1:
        parser.error("expected --steps of at least 0 and --windows of at least 1")
    try:
        volts = load(args.data)
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"{error.filename}: {error.strerror}")
    except ValueError as error:
        parser.error(f"{args.data}: {error}")

    scale, offset = torch.std_mean(volts[TRAINING], dim=0)
    u, y = ((volts - offset) / scale).split(1, dim=1)
    inputs = lagged(u, LAGS)

    torch.manual_seed(args.seed)
    started, step = time.process_time(), 0
    model = make_model(y[TRAINING], inputs[TRAINING])
    windows = loudest_windows(y[TRAINING], inputs[TRAINING], args.windows)
    for step, loss in enumerate(train(model, *windows, args.steps), start=1):
        if step % 100 == 0:
            print(f"step {step:4}: negative log-likelihood per row {loss:.4f}", flush=True)
    print(f"Trained for {step} steps in {time.process_time() - started:.0f} CPU seconds")

    print("Free-run RMSE")
    measured, errors = {}, {}
    for name, rows in SCORED.items():
        predicted = free_run(model, y[rows][:SEEN], inputs[rows]) * scale[1] + offset[1]
        measured[name] = 1000 * volts[rows][SEEN:, 1]
        errors[name] = 1000 * predicted[SEEN:, 0] - measured[name]
        print(f"  {name:40} {rms(errors[name]):.3f} mV")
    plot(args.out / "silverbox.png", measured, errors)
    return {name: rms(error) for name, error in errors.items()}


if __name__ == "__main__":
    main()
