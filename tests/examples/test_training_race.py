"""The race between two ways to train, and its two independent filters."""

import pytest
import torch
from torch import nn

pytest.importorskip("matplotlib")

import matplotlib.pyplot as plt

import torchsmooth as ts
from examples import training_race as race
from examples.unrolled_filter import unrolled_log_likelihood


def test_both_filters_find_a_linear_models_likelihood():
    model = race.make_model(nn.Linear(2, 2), nn.Linear(2, 3), 2).requires_grad_(False)
    y = race.draw(model, 4, seed=0)
    exact = ts.smooth(model, y).log_likelihood
    torch.testing.assert_close(unrolled_log_likelihood(model, y), exact, rtol=1e-5, atol=0)
    assert abs(race.particle_score(model, y, 4000) + exact.mean() / race.ROWS) < 3e-3


@pytest.mark.slow
def test_both_methods_learn(tmp_path, monkeypatch):
    plt.switch_backend("Agg")
    monkeypatch.setattr(race, "ROWS", 12)
    first, last = (
        race.main([f"--steps={steps}", "--seeds=1", "--particles=200", f"--out={tmp_path}"])
        for steps in (1, 40)
    )
    for name in race.METHODS:
        assert last["true model"] < last[name] < (first[name] + last["true model"]) / 2
    assert plt.imread(tmp_path / "training_race.png")[..., :3].std() > 0.05
