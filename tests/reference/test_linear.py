"""Linear Gaussian models, against statsmodels and the KFAS results that it ships."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels
import torch
from numpy.testing import assert_allclose
from statsmodels.datasets import macrodata
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import torchsmooth as ts

RESULTS = Path(statsmodels.__file__).parent / "tsa" / "statespace" / "tests" / "results"


def affine(matrix, offset=(0.0, 0.0, 0.0)):
    matrix, offset = (torch.tensor(x, dtype=torch.float64) for x in (matrix, offset))
    return lambda x: matrix @ x + offset


def test_one_step_is_the_rts_smoother(route):
    random = np.random.default_rng(0)
    F, H = 0.5 * random.normal(size=(3, 3)), random.normal(size=(2, 3))
    Q, R, P0 = (
        a @ a.T + 0.1 * np.eye(len(a)) for a in map(random.random, [(3, 3), (2, 2), (3, 3)])
    )
    m0, y = random.normal(size=3), random.normal(size=(40, 2))
    y[[0, 7, 8, -1]], y[3, 0], y[20:24, 1] = np.nan, np.nan, np.nan
    peer = KalmanSmoother(
        2, 3, design=H, obs_cov=R, transition=F, selection=np.eye(3), state_cov=Q, tolerance=0
    )
    peer.bind(y)
    peer.initialize_known(m0, P0)
    expected = peer.smooth()

    model = ts.StateSpaceModel(affine(F), affine(H, (0.0, 0.0)), Q, R, m0, P0)
    result = ts.smooth(model, y, init=10 * random.normal(size=(40, 3)), max_iterations=1, **route)

    assert result.converged and result.iterations == 1
    assert_allclose(result.mean, expected.smoothed_state.T, atol=1e-10)
    assert_allclose(result.cov, expected.smoothed_state_cov.T, atol=1e-10)
    # statsmodels stores Cov(x[k+1], x[k]) with time last, so `.T` gives Cov(x[k], x[k+1]).
    assert_allclose(result.cross_cov, expected.smoothed_state_autocov.T[:-1], atol=1e-10)
    assert result.log_likelihood.item() == pytest.approx(expected.llf_obs.sum(), abs=1e-9)


def with_gaps(y):
    y[:50, 0] = y[19:70, 1] = y[39:90, 2] = y[119:130, ::2] = np.nan
    return y


def random_walk(levels):
    model = ts.StateSpaceModel(affine(np.eye(3)), affine(np.eye(3)), 1.0, 1.0, [0.0] * 3, 1e6)
    return model, with_gaps(np.diff(levels, axis=0))


def autoregression(levels):
    F = [
        [-0.1119908792, 0.8441841604, 0.0238725303],
        [0.2629347724, 0.4996718412, -0.0173023305],
        [-3.2192369082, 4.1536028244, 0.4514379215],
    ]
    Q = [
        [0.0000640649, 0.0000388496, 0.0002148769],
        [0.0000388496, 0.0000572802, 0.000001555],
        [0.0002148769, 0.000001555, 0.0017088585],
    ]
    model = ts.StateSpaceModel(affine(F), affine(np.eye(3)), Q, np.diag(Q), [0.0] * 3, 1e6)
    return model, np.diff(np.log(levels), axis=0)


def intercepts(levels):
    f, h = affine(np.eye(3), (4, 5, 6)), affine(np.eye(3), (1, 2, 3))
    model = ts.StateSpaceModel(f, h, 1.0, 1.0, [0.0] * 3, 1e6)
    return model, with_gaps(levels / levels.std(0, ddof=1))


@pytest.mark.parametrize(
    ("case", "file", "log_likelihood", "last_digit"),
    [
        (random_walk, "results_smoothing_R.csv", -205310.9767, 1e-4),
        (autoregression, "results_smoothing2_R.csv", 1695.34872, 1e-5),
        (intercepts, "results_intercepts_R.csv", -7924.03893566, 1e-8),
    ],
)
def test_kfas(case, file, log_likelihood, last_digit, route):
    levels = macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]].to_numpy()
    expected = pd.read_csv(RESULTS / file)

    result = ts.smooth(*case(levels), **route)

    assert_allclose(result.mean, expected.filter(like="alphahat"), rtol=0, atol=1e-7)
    # KFAS itself loses digits in the first rows, to the wide prior.
    assert_allclose(result.cov.det()[:3], expected.detV[:3], rtol=1e-5)
    assert_allclose(result.cov.det()[3:], expected.detV[3:], rtol=1e-8)
    assert result.log_likelihood.item() == pytest.approx(log_likelihood, rel=0, abs=last_digit)
