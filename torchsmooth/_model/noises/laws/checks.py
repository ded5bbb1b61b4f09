"""Check that a law's components are as separate as the gaps in the data need them to be."""

import torch
from torch import Tensor

from ...._capture.function import CapturedFunction
from ...._runtime.pull_backs import vjp


def check_whole_rows(y: Tensor) -> None:
    """Refuse a partly missing row in y (B, T, m), for a law of the whole row."""
    missing = y.isnan()
    if (partly := missing.any(-1) & ~missing.all(-1)).any():
        item, row = partly.nonzero()[0].tolist()
        raise ValueError(
            "y: expected each row to be observed whole or not at all, since the Likelihood's "
            f"distribution is multivariate, got a partly missing row: row {row} of item {item} has "
            f"NaN in columns {missing[item, row].nonzero()[:, 0].tolist()}. Make all of it NaN."
        )


def check_elementwise(log_density: CapturedFunction, z: Tensor, y: Tensor) -> None:
    """Refuse a law whose component i moves with z[j], at or around the valid point z, y (m,).

    Any two components differ in some bit of their index, so pulling back those with a bit set,
    and those with it clear, tries every pair.
    """
    index = torch.arange(len(z), device=z.device)
    bits = torch.stack([(index >> bit) & 1 == 1 for bit in range((len(z) - 1).bit_length())])
    groups = torch.cat([bits, ~bits])
    uneven = 1 + (index + 1).to(z.dtype).sin() / 2  # equal components could hide a dependence
    offsets = (0.0, 0.03, -0.03, 0.7, -0.7, 5.0, -5.0, 40.0, -40.0)
    points = torch.stack([z + offset * uneven for offset in offsets])
    weights = (groups * uneven).repeat(len(points), 1)
    rows = points.repeat_interleave(len(groups), 0)
    inputs = [row[None] for row in log_density.example[2:]]
    with torch.no_grad():
        slopes = vjp(lambda z: log_density(z, y[None], *inputs)[:, 0], rows)[1](weights)[0]
    crossed = (weights == 0) & (slopes != 0) & slopes.isfinite()
    if crossed.any():
        raise ValueError(
            "observation_noise: expected an elementwise distribution, whose component i depends "
            f"on z[i] alone, got one in which z[{int(crossed.nonzero()[0, 1])}] moves another "
            "component. Combine the state's components in `observation`, or make it a law of the "
            "whole row with `torch.distributions.Independent`."
        )
