"""TensorBoard says which trajectories failed and why, and keeps ranks apart."""

import gc
import io
import pickle
import re
import weakref

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.tensorboard import SummaryWriter

import torchsmooth as ts
from tests.api.test_tensorboard import Y, make_model, read, replay, solve

REPORT = "failures/report/text_summary"
PICTURES = [f"failures/worst_{name}" for name in ("convergence", "measurements", "trajectory")]
BLUE, RED = (0x1F, 0x77, 0xB4), (0xD6, 0x27, 0x28)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def report(tags, step=0):
    return tags[REPORT][step].string_val[0].decode()


def table(text):
    """The rows of a report, each as [item, status, iterations, cost, why]."""
    rows = [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("| ")]
    return [[cell.strip("`") for cell in row] for row in rows[1:]]


def pixels(image, colour):
    """The rows and columns that have this colour."""
    rgb = np.array(Image.open(io.BytesIO(image.encoded_image_string)).convert("RGB"))
    return np.nonzero((rgb == colour).all(-1))


def recorded(y, **options):
    records = []
    solve(records.append, y, **options)
    return records


@pytest.fixture(scope="module")
def good():
    return recorded(Y[0] * 0)


@pytest.fixture(scope="module")
def slow():
    return recorded(Y, max_iterations=1)


@pytest.fixture(scope="module")
def broken():
    """One item that is not finite, and two that run out of iterations."""
    y = Y.clone()
    y[1, 2] = torch.inf
    return recorded(y, max_iterations=1)


@pytest.mark.parametrize("make_target", [str, SummaryWriter])
def test_a_thinned_out_solve_names_and_explains_its_failures(tmp_path, good, make_target, path):
    logger = ts.TensorBoardLogger(make_target(tmp_path))
    replay(logger, good, 12)
    y = torch.zeros(2, 3, 8, 2).double()
    y[0, 1], y[1, 0], y[1, 2, 5, 1] = Y[0], Y[1], -torch.inf
    logger.step = 70
    result = solve(lambda record: logger(record), y, max_iterations=1, **path)
    tags = read(tmp_path)
    assert len(tags["solve/cost"]) == 10 * len(good)
    assert tags["failures/NON_FINITE"] == {11: 0, 70: 1}
    assert tags["failures/MAX_ITERATIONS"] == {11: 0, 70: 2}
    assert all(list(tags[tag]) == [70] for tag in (REPORT, *PICTURES))
    text = report(tags, 70)
    assert "3 of 6 trajectories did not converge at step 70" in text
    assert "The pictures show item (1, 2)" in text
    assert ts.Status.MAX_ITERATIONS.remedy in text
    first, *others = table(text)
    assert first[:2] == ["(1, 2)", "NON_FINITE"] and "y is -inf at row 5, column 1" in first[4]
    assert {row[0]: float(row[3]) for row in others} == pytest.approx(
        {str(item): result.cost[item].item() for item in ((0, 1), (1, 0))}, rel=1e-5
    )
    decreases = [float(re.search(r"decrease of (\S+),", row[4])[1]) for row in others]
    assert decreases[0] > decreases[1] > 0
    across = pixels(tags["failures/worst_measurements"][70], RED)[1]
    assert across.mean() / 640 == pytest.approx(0.05 + 0.9 * 5 / 7, abs=0.01)


def test_the_pictures_are_those_of_the_worst_item_without_its_padding(tmp_path):
    model = ts.StateSpaceModel(lambda x: x, lambda x: x**3 + x, 1.0, 1e-2, [0.0], 1e2)
    y = torch.stack([torch.zeros(10), torch.ones(10), -torch.arange(5.0, 15)]).double()[..., None]
    options = {"init": 0.0, "max_iterations": 3, "on_failure": "ignore", "compile": False}
    ts.smooth(model, y, lengths=[10, 10, 6], callback=ts.TensorBoardLogger(tmp_path), **options)
    tags = read(tmp_path)
    assert "show item 2" in report(tags)
    for tag in PICTURES[1:]:
        down, across = pixels(tags[tag][0], BLUE)
        assert np.corrcoef(across, down)[0, 1] > 0.9  # falling
        assert np.ptp(across) > 0.8 * 640
    down, across = pixels(tags["failures/worst_convergence"][0], BLUE)
    cost = down < 135
    assert np.corrcoef(across[cost], down[cost])[0, 1] > 0.7


def test_a_run_without_failures_has_no_such_tags(tmp_path, good):
    replay(ts.TensorBoardLogger(tmp_path), good, 3)
    assert not [tag for tag in read(tmp_path) if tag.startswith("failures/")]
    assert good[-1].failures is None


def test_constant_failures_are_reported_at_a_bounded_rate_and_hide_no_other(tmp_path, slow, broken):
    logger = ts.TensorBoardLogger(tmp_path)
    replay(logger, slow, 150)
    logger = pickle.loads(pickle.dumps(logger))
    replay(logger, broken)
    replay(logger, slow, 60)
    tags = read(tmp_path)
    assert all(list(tags[tag]) == [*range(10), 100, 150, 200] for tag in (REPORT, *PICTURES))
    assert "only counted: 90." in report(tags, 100)
    assert tags["failures/MAX_ITERATIONS"] == dict.fromkeys(range(211), 3) | {150: 2}
    assert tags["failures/NON_FINITE"] == {149: 0, 150: 1, 151: 0}


def test_every_adds_to_the_reports(tmp_path, slow):
    replay(ts.TensorBoardLogger(tmp_path, every=7), slow, 25)
    assert list(read(tmp_path)[REPORT]) == [*range(10), 14, 21]


def test_two_loggers_on_one_directory_write_no_step_twice(tmp_path, good, slow):
    one, other = ts.TensorBoardLogger(tmp_path), ts.TensorBoardLogger(tmp_path)
    for logger, records in ((one, good), (other, slow), (one, slow)):
        replay(logger, records)
    assert read(tmp_path)["failures/MAX_ITERATIONS"] == {1: 3, 2: 3}


def test_a_failure_that_is_found_after_the_last_iteration(tmp_path):
    model = ts.StateSpaceModel(lambda x: x * x + 2, lambda x: x, 0.1, 0.1, [1.0], 1.0)
    y = torch.tensor([1.0, 3.0] + [torch.nan] * 30).double()
    with pytest.raises(ts.SmoothingError, match="NON_FINITE"):
        logger = ts.TensorBoardLogger(tmp_path)
        ts.smooth(model, y, callback=logger, compile=False, on_failure="raise")
    tags = read(tmp_path)
    assert tags["training/failures"] == tags["failures/NON_FINITE"] == {0: 1}
    assert re.search("the forecast reaches .*; the state is .* at row 1", report(tags))
    assert len(pixels(tags["failures/worst_trajectory"][0], RED)[0])


def test_a_diverged_network_is_blamed_and_no_graph_is_kept(tmp_path):
    network, logger, records = torch.nn.Linear(2, 2), ts.TensorBoardLogger(tmp_path), []
    network.weight.data[0, 0] = torch.nan
    model = ts.StateSpaceModel(network, lambda x: x, 0.3, 0.5, [0.0, 0.0], 1.0)
    y = torch.randn(1000, 4, 2, requires_grad=True).exp()
    graph = weakref.ref(y)

    def callback(record):
        logger(record)
        records.append(record)

    ts.smooth(model, y, callback=callback, compile=False, on_failure="ignore")
    del y
    gc.collect()
    assert graph() is None
    text = report(read(tmp_path))
    assert "`dynamics` reads a parameter" in text and "`observation` reads" not in text
    assert len(table(text)) == 8 and "206, 207 and 792 more." in text


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (Y[0, :1] * torch.inf, {}),
        pytest.param(Y * 1e150, {}, marks=pytest.mark.slow),
        (Y * 1e300, {}),
        pytest.param(Y.float() * 1e18, {}, marks=pytest.mark.slow),
        (Y.float() * 1e30, {"starts": 2}),
        (Y, {"method": "newton-tr", "starts": 2}),
        (torch.cat([Y, Y / 0]), {"method": "eks"}),
    ],
    ids=["one row", "huge", "overflow", "huge float32", "overflow float32", "starts", "eks"],
)
def test_counts_are_the_results_whatever_the_numbers(tmp_path, y, options):
    result = solve(ts.TensorBoardLogger(tmp_path), y, max_iterations=2, **options)
    tags, failed = read(tmp_path), result.status[~result.converged].tolist()
    assert len(table(report(tags))) == len(failed)
    for code in set(failed):
        assert tags[f"failures/{ts.Status(code).name}"] == {0: failed.count(code)}


@pytest.mark.parametrize("make_target", [str, SummaryWriter])
def test_ranks_of_torchrun_have_their_own_folders(tmp_path, good, slow, make_target, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "3")
    monkeypatch.setenv("RANK", "0")
    replay(ts.TensorBoardLogger(make_target(tmp_path)), good)
    monkeypatch.setenv("RANK", "1")
    replay(logger := ts.TensorBoardLogger(make_target(tmp_path)), slow)
    checkpoint = pickle.dumps(logger)
    monkeypatch.setenv("RANK", "2")
    replay(pickle.loads(checkpoint), slow)
    monkeypatch.delenv("RANK")
    replay(pickle.loads(checkpoint), good)
    assert read(tmp_path)["training/failures"] == {0: 0, 1: 0}
    assert read(tmp_path / "rank1")["training/failures"] == {0: 3}
    assert "at step 1 of rank 2" in report(read(tmp_path / "rank2"), 1)


def test_a_fit_goes_to_its_rank(tmp_path, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("RANK", "1")
    model = make_model()
    model.observation_noise = ts.LearnableCovariance(0.5)
    ts.fit(model, Y[0], writer=tmp_path)
    assert not read(tmp_path) and "fit/log_likelihood" in read(tmp_path / "rank1")


@pytest.mark.parametrize("variables", [{"RANK": "1"}, {"RANK": "high", "WORLD_SIZE": "2"}])
def test_a_stray_variable_makes_no_rank(tmp_path, good, variables, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    replay(ts.TensorBoardLogger(tmp_path), good)
    assert [file.is_file() for file in tmp_path.iterdir()] == [True]


def test_a_broken_prior_and_an_overflowing_row_are_named(tmp_path):
    model = ts.StateSpaceModel(lambda x: x, lambda x: x, 1.0, 1.0, [0.0], 1.0)
    y, prior = torch.ones(3, 4, 1), (torch.tensor([[0.0], [torch.nan], [0.0]]), 1.0)
    y[2, 3] = 1e30
    options = {"compile": False, "on_failure": "ignore", "max_iterations": 2}
    ts.smooth(model, y, prior=prior, callback=ts.TensorBoardLogger(tmp_path), **options)
    text = report(read(tmp_path))
    assert re.search(r"\| 1 \|.*its prior is not finite", text)
    assert re.search(r"\| 2 \|.*y is 1\S*e\+30 at row 3", text)
