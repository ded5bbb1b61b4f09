"""Navigate through a gap in GPS with an IMU, from an unknown first orientation, and learn by
gradient how a compass is mounted. The flight is simulated."""

import argparse
import math
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure

import torchsmooth as ts
from torchsmooth import quaternion

DT, ROWS_A_FIX, FIX_STD = 0.02, 10, 1.0
GYROSCOPE, ACCELEROMETER = 1e-6, 1e-3  # spectral densities
PRIOR_STD = [10.0] * 3 + [10.0] * 3 + [math.pi] * 3  # of position, velocity and orientation
AT_REST = [0.0] * 6 + [1.0, 0.0, 0.0, 0.0]
NORTH, COMPASS_STD = (0.0, 0.4, -0.9), 0.02  # the magnetic field


class Flight(NamedTuple):
    truth: torch.Tensor  # (count, T, 10)
    readings: torch.Tensor  # (count, T, 6), of the IMU
    fixes: torch.Tensor  # (count, T, 3); NaN between them, and in the gap


def make_model(observation=lambda x: x[:3], noise=FIX_STD**2) -> ts.StateSpaceModel:
    imu = ts.models.InertialNavigation(DT)
    process_noise = imu.process_noise(GYROSCOPE, ACCELEROMETER)
    prior_cov = [std**2 for std in PRIOR_STD]
    return ts.StateSpaceModel(
        imu, observation, process_noise, noise, AT_REST, prior_cov, state_quaternions=[6]
    )


def fly(count: int, steps: int, seed: int, spin: float = 1.0) -> Flight:
    """Figures of eight, tumbling at about `spin` rad/s, from random orientations."""
    generator = torch.Generator().manual_seed(seed)

    def randn(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    imu, times = ts.models.InertialNavigation(DT), DT * torch.arange(steps).double()[:, None]
    pace, size = torch.tensor([0.2, 0.4, 0.3]), torch.tensor([40.0, 15.0, 3.0])
    acceleration = -size * pace**2 * (pace * times).sin()
    rates = spin * (times * (0.5 + 0.2 * randn(count, 1, 3)) + 3 * randn(count, 1, 3)).sin()
    orientation = torch.nn.functional.normalize(randn(count, 4), dim=1)
    states = [torch.cat([0 * randn(count, 3), (size * pace).expand(count, 3), orientation], 1)]
    readings = torch.cat([rates, torch.zeros_like(rates)], -1)
    for k in range(1, steps):
        to_body = quaternion.inverse(states[-1][:, 6:])
        readings[:, k, 3:] = quaternion.rotate(to_body, acceleration[k] - imu.gravity)
        states.append(imu(states[-1], readings[:, k]))
    truth = torch.stack(states, 1)
    errors = torch.tensor([GYROSCOPE] * 3 + [ACCELEROMETER] * 3).div(DT).sqrt()
    fixes, rows = truth[..., :3] + FIX_STD * randn(count, steps, 3), torch.arange(steps)
    fixes[:, (rows % ROWS_A_FIX != 0) | ((rows > 0.45 * steps) & (rows < 0.7 * steps))] = torch.nan
    return Flight(truth, readings + errors * randn(count, steps, 6), fixes)


def degrees_between(a, b):
    return quaternion.log(quaternion.multiply(quaternion.inverse(a), b)).norm(dim=-1).rad2deg()


def learn_mounting(flight: Flight, mounting):
    """The rotation vector from a compass's frame to the body's, by maximum likelihood."""

    def compass(orientation, turn):
        to_compass = quaternion.inverse(quaternion.multiply(orientation, quaternion.exp(turn)))
        return quaternion.rotate(to_compass, NORTH)

    field = compass(flight.truth[..., 6:], mounting)
    field += COMPASS_STD * torch.randn(field.shape, generator=torch.Generator().manual_seed(0))
    learned = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    noise = [FIX_STD**2] * 3 + [COMPASS_STD**2] * 3
    model = make_model(lambda x: torch.cat([x[:3], compass(x[6:], learned)]), noise)
    ts.fit(model, torch.cat([flight.fixes, field], -1), flight.readings, parameters=[learned])
    return learned.detach()


def draw(flight: Flight, result, file: Path) -> None:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    truth, mean = flight.truth[0], result.mean[0]
    left.plot(*flight.fixes[0, :, :2].T, ".", color="0.6", markersize=4, label="GPS")
    left.plot(*mean[:, :2].T, label="smoothed")
    left.plot(*truth[:, :2].T, "k--", linewidth=1, label="truth")
    left.set(xlabel="east [m]", ylabel="north [m]", aspect=1)
    left.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    times = DT * torch.arange(len(mean))
    right.axvspan(0.45 * times[-1], 0.7 * times[-1], color="0.92", label="no GPS")
    right.plot(times, degrees_between(mean[:, 6:], truth[:, 6:]), label="error")
    right.plot(times, result.std[0, :, 6:].norm(dim=-1).rad2deg(), "k:", label="predicted")
    right.set(xlabel="time [s]", ylabel="orientation [degrees]", ylim=(0, None))
    right.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=110, bbox_inches="tight")
    print(f"Saved {file}")


def main(argv=None) -> dict:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default="out", help="folder for the picture")
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    flight = fly(1, args.steps, args.seed)
    result = ts.smooth(make_model(), flight.fixes, flight.readings)
    angles = degrees_between(result.mean[..., 6:], flight.truth[..., 6:])
    first = degrees_between(torch.tensor(AT_REST[6:]), flight.truth[0, 0, 6:])
    figures = {
        "metres": (result.mean - flight.truth)[..., :3].square().sum(-1).mean().sqrt().item(),
        "degrees": angles.square().mean().sqrt().item(),
    }
    print(f"{result}\nThe prior's orientation is {first:.0f} degrees off.")
    print(f"RMSE: {figures['metres']:.2f} m and {figures['degrees']:.2f} degrees")
    draw(flight, result, args.out / "inertial.png")
    mounting = torch.tensor([0.1, -0.2, 0.3], dtype=torch.float64)
    figures["mounting"] = (learn_mounting(flight, mounting) - mounting).norm().rad2deg().item()
    print(f"The compass's mounting, 21 degrees, is learned to {figures['mounting']:.2f} degrees.")
    return figures


if __name__ == "__main__":
    main()
