"""Turning targets, against the stored output of three other programs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import torchsmooth as ts
from examples import bearings
from tests.reference import textbook


def read(file):
    return np.genfromtxt(file, delimiter=",", skip_header=1)


@pytest.mark.parametrize(
    ("steps", "first", "least"),
    [(500, 1955.723502, 497.882942637), (1500, 12402.285101, 1523.884576)],
)
def test_the_papers_minimum(data, path, steps, first, least):
    y, _, expected = np.split(read(data / "paper_bearings" / f"steps_{steps}.csv"), [2, 7], axis=1)
    model, options = bearings.make_model(wrap=False), {"init": np.zeros_like(expected), **path}

    start = ts.smooth(model, y, max_iterations=0, on_failure="ignore", **options)
    result = ts.smooth(model, y, method="newton-tr", **options)

    assert start.cost.item() == pytest.approx(first, abs=1e-6)
    assert result.cost.item() == pytest.approx(least, abs=1e-6)
    # At T = 1500 the stored iterate is 1.6e-5 short of the minimum, so finish it too.
    assert_allclose(result.mean, expected, atol=2e-5)
    assert_allclose(result.mean, ts.smooth(model, y, init=expected, **path).mean, atol=1e-9)


@pytest.mark.parametrize("steps", [500, 1500])
def test_the_example_draws_the_papers_data(data, steps):
    stored = read(data / "paper_bearings" / f"steps_{steps}.csv")
    (states,), (y,) = bearings.make_data(steps)
    assert_allclose(y, stored[:, :2], atol=1e-6)
    assert_allclose(states, stored[:, 2:7], atol=1e-6)


class TestMatlab:
    """Särkkä and Svensson's iterated smoothers, on two ranges."""

    LEAST_COST = 1039.5694951748 / 2

    @pytest.fixture
    def folder(self, data):
        return data / "ref_lm_ieks_matlab"

    @pytest.fixture
    def problem(self, folder):
        motion = ts.models.CoordinatedTurn(bearings.DT)
        model = ts.StateSpaceModel(
            motion,
            ts.models.Ranges(bearings.SENSORS),
            process_noise=motion.process_noise(acceleration=0.01, turn=10.0),
            observation_noise=0.25,
            prior_mean=[0.0, 0.0, 1.0, 0.0, 0.0],
            prior_cov=[0.1, 0.1, 1.0, 1.0, 1.0],
        )
        return model, read(folder / "measurements.csv")[:, :2]

    @pytest.mark.parametrize("method", ["auto", "gauss-newton"])
    def test_minimum_from_zeros(self, folder, problem, path, method):
        result = ts.smooth(*problem, init=np.zeros((500, 5)), method=method, **path)
        assert result.cost.item() == pytest.approx(self.LEAST_COST, abs=1e-7)
        # The stored iterate is itself 1.7e-5 from the minimum.
        assert_allclose(result.mean, read(folder / "smoothed_gn_iter10.csv"), atol=3e-5)

    def test_minimum_from_eight_starts(self, problem, path):
        result = ts.smooth(*problem, starts=8, **path)
        assert result.cost.item() == pytest.approx(self.LEAST_COST, abs=1e-7)

    def test_extended_smoother(self, folder, problem, path):
        result = ts.smooth(*problem, method="eks", **path)
        # A textbook smoother in float64 is 4e-7 from the stored one as well.
        assert_allclose(result.mean, read(folder / "smoothed_eks.csv"), atol=5e-7)


class TestParsmooth:
    """Its files leave out the first state, which is not observed."""

    @pytest.fixture
    def folder(self, data):
        return data / "ref_parsmooth_bearings"

    @pytest.fixture
    def problem(self, folder):
        y = np.vstack([[np.nan, np.nan], read(folder / "measurements.csv")])
        return bearings.make_model(wrap=False), y

    def test_minimum_and_its_gauss_newton_covariances(self, folder, problem, path):
        mean, cov = np.split(read(folder / "smoothed_ieks.csv"), [5], axis=1)
        result = ts.smooth(*problem, **path)
        assert result.cost.item() == pytest.approx(1978.74433856 / 2, abs=1e-7)
        # The stored iterate is itself 1.2e-5 from the minimum.
        assert_allclose(result.mean[1:], mean, atol=2e-5)
        found = result.posterior("gauss-newton").cov
        _, expected = textbook.smoother_pass(*problem, textbook.taylor, result.mean, found)
        assert_allclose(found, expected, atol=1e-11)
        # The stored covariances leave the textbook's in the early rows, by up to 1.6e-4.
        assert_allclose(found[1:].flatten(1), cov, atol=2e-4)
        assert_allclose(found[501:].flatten(1), cov[500:], atol=1e-7)

    def test_posterior_linearisation_finds_a_fixed_point(self, problem, path):
        result = ts.smooth(*problem, method="ipls", **path)
        mean, cov = textbook.smoother_pass(*problem, textbook.cubature, result.mean, result.cov)
        assert_allclose(result.mean, mean, atol=1e-6)
        assert_allclose(result.cov, cov, atol=1e-6)

    def test_posterior_linearisation_circles_the_stored_result(self, folder, problem):
        """The stored result is no fixed point: near it the textbook iteration cycles too."""
        stored, records = read(folder / "smoothed_icks.csv")[:, :5], []
        options = {"init": np.vstack([stored[:1], stored]), "on_failure": "ignore"}
        start = ts.smooth(*problem, max_iterations=0, **options)
        result = ts.smooth(
            *problem, method="ipls", max_iterations=10, callback=records.append, **options
        )

        marginals = start.mean, start.posterior("gauss-newton").cov
        for record in records:
            marginals = textbook.smoother_pass(*problem, textbook.cubature, *marginals)
            assert_allclose(record.mean, marginals[0], atol=1e-6)
        gaps = [abs(record.mean[1:].numpy() - stored).max() for record in records]
        print("Distance from the stored means, by iteration:", *(f"{x:.1e}" for x in gaps))
        assert result.status == ts.Status.MAX_ITERATIONS
        # It comes close and leaves again; on which iteration is no property of the method.
        close_at = next(i for i, gap in enumerate(gaps) if gap < 0.01)
        assert max(gaps[close_at:]) > 0.1
