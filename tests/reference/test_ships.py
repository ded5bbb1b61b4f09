"""74 real ships in one call: unequal lengths, irregular times, and one fix 3,600 km off.

`pytest -rP` shows the errors against the speeds that the ships reported, which no model sees.
"""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.utils.rnn import pad_sequence

import torchsmooth as ts

VARIANCE = 15.0  # m^2
KNOT = 1852 / 3600  # m/s
NOISES = {"Student-t": ts.StudentT(VARIANCE**0.5, 4), "Huber": ts.Huber(VARIANCE**0.5, 1.345)}


@pytest.fixture
def ships(data):
    """Fixes (74, T, 2), time steps (74, T, 1), speeds (74, T), all padded with NaN; lengths."""
    table = pd.read_csv(data / "ais_solent" / "tracks.csv")
    table["dt"] = table.groupby("track").t.diff()
    columns = ["east", "north", "dt", "sog_knots"]
    tracks = [torch.tensor(track[columns].to_numpy()) for _, track in table.groupby("track")]
    padded = pad_sequence(tracks, batch_first=True, padding_value=np.nan)
    return padded[..., :2], padded[..., 2:3], padded[..., 3], [len(track) for track in tracks]


def smooth(noise, y, dt, lengths, **options):
    motion = ts.models.ConstantVelocity(lambda u: u[0])
    model = ts.StateSpaceModel(
        motion, lambda x: x[:2], motion.process_noise(0.5), noise, [0.0] * 4, [1e8, 1e8, 1e2, 1e2]
    )
    return ts.smooth(model, y, dt, lengths=lengths, **options)


def speed_errors(result, reported):
    """The RMSE and the median absolute error, in knots."""
    error = (result.mean[..., 2:].norm(dim=-1) / KNOT - reported).abs()
    return error.square().nanmean().sqrt().item(), error.nanmedian().item()


@pytest.mark.parametrize("name", NOISES)
def test_a_far_fix_barely_moves_its_track(ships, name, path):
    y, dt, reported, lengths = ships
    ((ship, row),) = (y.norm(dim=-1) > 1e6).nonzero().tolist()
    cleaned = y.clone()
    cleaned[ship, row] = torch.nan

    robust = smooth(NOISES[name], y, dt, lengths, **path)
    without = smooth(NOISES[name], cleaned[ship], dt[ship], lengths[ship], **path)
    gaussian = smooth(VARIANCE, y, dt, lengths, **path)
    gaussian_without = smooth(VARIANCE, cleaned, dt, lengths, **path)

    shift = (robust.mean[ship] - without.mean)[:, :2].norm(dim=-1).max().item()
    results = {name: robust, "Gaussian": gaussian, "Gaussian without the fix": gaussian_without}
    errors = {label: speed_errors(result, reported) for label, result in results.items()}
    print(f"The far fix moves its track by {shift:.3g} m")
    for label, (rmse, median) in errors.items():
        print(f"{label}: speed RMSE {rmse:.3f} knots, median error {median:.3f}")
    assert robust.converged.tolist() == [True] * 74
    assert shift < 1e-3 if name == "Student-t" else shift == pytest.approx(28, abs=0.5)
    assert errors[name][0] == pytest.approx(0.67, abs=0.005)
    assert errors["Gaussian"][0] == pytest.approx(4385, abs=0.5)
    assert errors["Gaussian without the fix"][0] == pytest.approx(0.68, abs=0.005)
