"""Two real robot runs, from no starting guess."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchsmooth as ts
from examples import plaza2


def test_plaza2(path):
    run = plaza2.load()
    result = ts.smooth(plaza2.make_model(run), run.ranges / plaza2.RANGE_SCALE, run.inputs, **path)
    assert result.converged
    assert result.cost.item() == pytest.approx(862.8344, abs=1e-4)
    assert plaza2.rmse(run, result.mean.numpy()) == pytest.approx(0.204, abs=5e-4)


def test_lost_in_the_woods(data, path):
    steps = pd.read_csv(data / "lost_in_the_woods" / "steps.csv")
    landmarks = pd.read_csv(data / "lost_in_the_woods" / "landmarks.csv")
    east, north = torch.tensor(landmarks[["x", "y"]].to_numpy()).T
    truth = steps[["x_true", "y_true", "th_true"]].to_numpy()
    ahead = 0.219016  # from the robot's centre to its laser

    def drive(x, u):
        return x + 0.1 * torch.stack([u[0] * x[2].cos(), u[0] * x[2].sin(), u[1]])

    def laser(x):
        dx, dy = east - x[0] - ahead * x[2].cos(), north - x[1] - ahead * x[2].sin()
        return torch.cat([torch.hypot(dx, dy), torch.atan2(dy, dx) - x[2]])

    model = ts.StateSpaceModel(
        drive,
        laser,
        process_noise=[4.4e-5, 4.4e-5, 8.2e-5],
        observation_noise=[9.0e-4] * 17 + [6.7e-4] * 17,
        prior_mean=truth[0],
        prior_cov=[1.0, 1.0, 0.1],
        observation_angles=range(17, 34),
    )
    result = ts.smooth(model, steps.loc[:, "r1":"b17"], steps[["v", "om"]], **path)

    error = (result.mean.numpy() - truth)[steps.true_valid == 1, :2]
    assert result.converged
    assert result.cost.item() == pytest.approx(39247.5455, abs=1e-4)
    assert np.sqrt(np.square(error).sum(1).mean()) == pytest.approx(0.0283, abs=5e-5)
