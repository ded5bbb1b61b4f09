"""`fit` on real series, against published estimates. `pytest -rP` shows the fitted values."""

import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.datasets import nile
from torch import nn

import torchsmooth as ts


def test_nile():
    """Durbin and Koopman's local level model."""
    y = nile.load_pandas().data.volume
    Q, R = ts.LearnableCovariance(y.var()), ts.LearnableCovariance(y.var())
    report = ts.fit(ts.StateSpaceModel(nn.Identity(), nn.Identity(), Q, R, [0.0], 1e12), y)
    print(f"R = {R.matrix.item():.1f}, Q = {Q.matrix.item():.2f}, {report}")
    assert report.converged
    assert R.matrix.item() == pytest.approx(15099, rel=0.01)
    assert Q.matrix.item() == pytest.approx(1469, rel=0.01)


@pytest.mark.slow
def test_seatbelts(data):
    """Counts of van drivers killed. The state is a level, then 11 season effects and the law's."""
    table = pd.read_csv(data / "seatbelts" / "seatbelts.csv")
    months = np.eye(12)[table.month - 1]
    regressors = np.column_stack([np.ones(len(table)), months[:, :11] - months[:, 11:], table.law])

    class LevelNoise(nn.Module):
        def __init__(self):
            super().__init__()
            self.level = ts.LearnableCovariance(0.1**2)

        def forward(self, u):
            return nn.functional.pad(self.level.matrix[0], (0, 12))

    noise = LevelNoise()
    counts = ts.Likelihood(lambda z: torch.distributions.Poisson(z.exp()))
    model = ts.StateSpaceModel(
        nn.Identity(), lambda x, u: (u @ x)[None], noise, counts, [0.0] * 13, 100.0
    )
    report = ts.fit(model, table.VanKilled, regressors)
    result = ts.smooth(model, table.VanKilled, regressors)

    law, spread = result.mean[-1, -1].item(), result.std[-1, -1].item()
    level = noise.level.matrix.sqrt().item()
    print(f"law = {law:.4f} (sd {spread:.3f}), level sd = {level:.5f}, {report}")
    assert report.converged
    assert law == pytest.approx(-0.28, abs=0.01)
    assert spread == pytest.approx(0.148, abs=0.005)
    assert level == pytest.approx(0.0245, rel=0.03)


class LotkaVolterra(nn.Module):
    """The drift of the logarithms of (hare, lynx)."""

    def __init__(self, rates):
        super().__init__()
        self.log_rates = nn.Parameter(torch.tensor(rates, dtype=torch.float64).log())

    def forward(self, x):
        (alpha, beta, gamma, delta), (hare, lynx) = self.log_rates.exp(), x.exp()
        return torch.stack([alpha - beta * lynx, delta * hare - gamma])


def test_lynx_hare(data):
    """Carpenter's Stan case study, with no process noise."""
    y = np.log(pd.read_csv(data / "lynx_hare" / "lynx_hare.csv")[["hare", "lynx"]].to_numpy())
    # The likelihood has other maxima. Start from small ten-year cycles about the mean counts.
    (hare, lynx), frequency = np.exp(y).mean(0), 2 * np.pi / 10
    drift = LotkaVolterra(frequency / np.array([1, lynx, 1, hare]))
    dynamics, noise = ts.discretize(drift, 1.0, substeps=2), ts.LearnableCovariance([0.25, 0.25])
    report = ts.fit(ts.StateSpaceModel(dynamics, nn.Identity(), 0.0, noise, y[0], 1.0), y)
    rates = drift.log_rates.exp().tolist()
    print(f"rates = {np.round(rates, 4)}, {report}")
    assert report.converged
    assert rates == pytest.approx([0.55, 0.028, 0.80, 0.024], rel=0.1)
