"""The paper's problem: a turning target seen from two bearing sensors."""

import numpy as np
import torch

import torchsmooth as ts

DT = 0.01
SENSORS = [[-1.5, 0.5], [1.0, 1.0]]


def make_model(wrap: bool = True) -> ts.StateSpaceModel:
    """The paper itself does not wrap the bearings' residuals."""
    motion = ts.models.CoordinatedTurn(DT)
    return ts.StateSpaceModel(
        motion,
        ts.models.Bearings(SENSORS),
        process_noise=motion.process_noise(acceleration=0.01, turn=0.1),
        observation_noise=0.25,
        prior_mean=[-1.0, -1.0, 0.0, 0.0, 0.0],
        prior_cov=1.0,
        observation_angles=(0, 1) if wrap else (),
    )


def make_data(steps: int, seeds=(42,)) -> tuple[torch.Tensor, torch.Tensor]:
    """True states (seeds, steps + 1, 5) and bearings (seeds, steps + 1, 2); row 0 is not seen."""
    streams = [np.random.RandomState(seed) for seed in seeds]
    rates = torch.tensor(np.stack([1 + 0.1 * stream.randn(steps).cumsum() for stream in streams]))
    errors = torch.tensor(np.stack([0.5 * stream.randn(steps, 2) for stream in streams]))
    # Between rows the target turns at a constant rate, with no other noise.
    turns = rates * DT
    heading = -turns.cumsum(1)
    chords = DT * torch.sinc(turns / (2 * torch.pi)) * torch.exp(1j * (heading + turns / 2))
    position = 0.1 + 0.2j + torch.nn.functional.pad(chords.cumsum(1), (1, 0))
    heading = torch.nn.functional.pad(heading, (1, 0))
    rates = torch.cat([rates[:, :1], rates], 1)
    states = torch.stack([position.real, position.imag, heading.cos(), heading.sin(), rates], -1)
    y = ts.models.Bearings(SENSORS)(states)
    y[:, 0] = torch.nan
    y[:, 1:] += errors
    return states, y
