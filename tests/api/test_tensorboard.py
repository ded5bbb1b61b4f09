import copy
import io
import pickle
import shutil
import subprocess
import sys
from collections import defaultdict

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from torch.utils.tensorboard import SummaryWriter

import torchsmooth as ts
from tests.support import few_steps, walk

Y = 2 * torch.randn(3, 8, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def make_model():
    return ts.StateSpaceModel(torch.sin, torch.nn.Identity(), 0.3, 0.5, [0.0, 0.0], 1.0)


def solve(logger, y=Y, **options):
    options = {"compile": False, "on_failure": "ignore", **options}
    return ts.smooth(make_model(), y, callback=logger, **options)


def read(folder):
    """{tag: {step: value}}, from files in which no tag may repeat a step."""
    tags = defaultdict(dict)
    for file in sorted(folder.glob("*tfevents*")):
        for event in LegacyEventFileLoader(str(file)).Load():
            for value in event.summary.value:
                assert event.step not in tags[value.tag], f"{value.tag} repeats a step"
                tags[value.tag][event.step] = getattr(value, value.WhichOneof("value"))
    return dict(tags)


def series(tags, name):
    return [value for _, value in sorted(tags[name].items())]


def close_to(values):
    return pytest.approx([float(x) for x in values], rel=1e-6, abs=1e-7)


@pytest.fixture(scope="module")
def records():
    """Those of one solve, to replay as a long training run."""
    found = []
    solve(found.append, Y[0], max_iterations=2)
    return found


def replay(logger, records, solves=1):
    for record in records * solves:
        logger(record)


def test_a_solve_is_on_disk_by_iteration_without_closing(tmp_path):
    result = solve(ts.TensorBoardLogger(tmp_path), method="newton-tr")
    tags, history = read(tmp_path), result.history
    assert list(tags["solve/cost"]) == list(range(1, len(history) + 1))
    assert series(tags, "solve/cost") == close_to(history.cost.mean(1))
    assert series(tags, "solve/share_converged") == close_to(
        record.converged.double().mean() for record in history
    )
    assert result.iterations.unique().numel() > 1
    for record in history:
        step, running = record.iteration, result.iterations >= record.iteration
        logged = [tags[f"solve/{name}"][step] for name in ("damping", "step_size")]
        assert logged == close_to(
            [record.damping[running].mean(), record.step_size[running].mean()]
        )
        decrease = record.predicted_decrease[running].log10().mean()
        assert [tags["solve/log10_predicted_decrease"][step]] == close_to([decrease])
        spread = tags["spread/cost"][step]
        assert [spread.min, spread.max] == close_to(record.cost.aminmax())
        assert sum(spread.bucket) == spread.num == 3
    assert series(tags, "training/iterations") == close_to([result.iterations.double().mean()])
    assert tags["training/most_iterations"] == {0: result.iterations.max()}
    assert tags["training/failures"] == {0: 0}


def test_the_picture_shows_the_trajectory_without_its_padding(tmp_path):
    image = pytest.importorskip("PIL.Image")
    model = ts.StateSpaceModel(torch.nn.Identity(), torch.nn.Identity(), 1.0, 1e-4, [0.0], 1e4)
    logger = ts.TensorBoardLogger(tmp_path)
    ts.smooth(model, torch.arange(1.0, 11).double(), lengths=6, callback=logger, compile=False)
    png = series(read(tmp_path), "solve/trajectory")[-1].encoded_image_string
    pixels = np.array(image.open(io.BytesIO(png)).convert("RGB"))
    down, across = np.nonzero((pixels == (0x1F, 0x77, 0xB4)).all(-1))
    assert np.corrcoef(across, down)[0, 1] < -0.999  # a straight, rising line
    assert np.ptp(across) > 0.8 * pixels.shape[1]


def test_importing_the_package_loads_neither_tensorboard_nor_matplotlib():
    script = "import sys, torchsmooth; print({'tensorboard', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_pictures_need_no_matplotlib(tmp_path, records, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    replay(ts.TensorBoardLogger(tmp_path), records)
    assert series(read(tmp_path), "solve/trajectory")[0].encoded_image_string[1:4] == b"PNG"


@pytest.mark.parametrize(("every", "detailed"), [(None, 12), (1, 35), (20, 2)])
def test_a_long_run_logs_every_solve_and_details_a_few(tmp_path, records, every, detailed):
    replay(ts.TensorBoardLogger(tmp_path, every=every), records, 35)
    tags = read(tmp_path)
    assert tags["training/iterations"] == dict.fromkeys(range(35), 2)
    assert tags["training/failures"] == dict.fromkeys(range(35), 1)
    assert len(tags["solve/cost"]) == 2 * detailed
    assert len([tag for tag in tags if not tag.startswith("failures/")]) == 10


def test_the_step_can_be_set_but_never_repeats(tmp_path, records):
    logger = ts.TensorBoardLogger(tmp_path)
    for step in (10, 10, 3, 50):
        logger.step = step
        replay(logger, records)
    assert list(read(tmp_path)["training/iterations"]) == [10, 11, 12, 50]
    assert logger.step == 51


def test_loggers_on_one_directory_share_their_steps_until_it_is_deleted(tmp_path, records):
    folder = tmp_path / "run"
    for _ in range(3):
        replay(ts.TensorBoardLogger(folder), records)
    assert list(read(folder)["training/iterations"]) == [0, 1, 2]
    shutil.rmtree(folder)
    replay(ts.TensorBoardLogger(folder), records)
    assert list(read(folder)["training/iterations"]) == [0]


def test_closing_leaves_a_users_writer_open_and_is_not_final(tmp_path, records):
    with SummaryWriter(tmp_path) as writer:
        with ts.TensorBoardLogger(writer) as logger:
            replay(logger, records)
        assert writer.file_writer is not None
    with ts.TensorBoardLogger(str(tmp_path)) as logger:
        replay(logger, records)
    logger.close()
    replay(logger, records)
    assert sorted(read(tmp_path)["training/iterations"]) == [0, 1, 2]
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("make_target", [str, SummaryWriter])
def test_a_smoother_with_a_logger_survives_copying(tmp_path, make_target):
    logger = ts.TensorBoardLogger(make_target(tmp_path))
    smoother = ts.Smoother(make_model(), callback=logger, compile=False)
    mean = smoother(Y[0])
    for twin in (copy.deepcopy(smoother), pickle.loads(pickle.dumps(smoother)), smoother):
        assert torch.allclose(twin(Y[0]), mean, rtol=0, atol=1e-12)
    assert sorted(read(tmp_path)["training/iterations"]) == [0, 1, 2, 3]


def test_a_checkpoint_carries_the_steps_to_a_new_process(tmp_path, records, monkeypatch):
    with ts.TensorBoardLogger(tmp_path) as logger:
        replay(logger, records, 2)
    saved = pickle.dumps(logger)
    monkeypatch.setattr("torchsmooth._api.tensorboard.events._RUNS", {})
    replay(pickle.loads(saved), records)
    assert sorted(read(tmp_path)["training/iterations"]) == [0, 1, 2]


def test_failed_items_are_counted_and_left_out_of_the_means(tmp_path):
    y = Y.clone()
    y[0, 3] = torch.inf
    logger = ts.TensorBoardLogger(tmp_path)
    result = solve(logger, y)
    solve(logger, y[:1])
    solve(logger, y[:0])
    tags = read(tmp_path)
    assert tags["training/failures"] == {0: 1, 1: 1, 2: 0}
    assert series(tags, "solve/cost") == close_to(result.history.cost[:, 1:].mean(1))
    assert series(tags, "training/cost") == close_to([result.cost[1:].mean()])
    assert len(result.history) in tags["solve/trajectory"]


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (Y[:, :1], {}),
        (Y[0].expand(2, 2, -1, -1).float(), {}),
        (Y * 0, {}),
        (Y, {"starts": 2}),
        (Y, {"method": "eks"}),
    ],
    ids=["one row", "equal items", "zeros", "starts", "eks"],
)
def test_unusual_solves(tmp_path, y, options):
    result = solve(ts.TensorBoardLogger(tmp_path), y, **options)
    tags = read(tmp_path)
    assert series(tags, "training/cost") == close_to([result.cost.mean()])
    assert len(result.history) in tags["solve/trajectory"]


def test_bad_arguments(tmp_path):
    (tmp_path / "file").touch()
    for target, error in ((None, TypeError), ("", ValueError), (tmp_path / "file", ValueError)):
        with pytest.raises(error, match=r"log_dir_or_writer: expected .*, got"):
            ts.TensorBoardLogger(target)
    with pytest.raises(ValueError, match="every: expected at least 1, got 0"):
        ts.TensorBoardLogger(tmp_path, every=0)
    with pytest.raises(TypeError, match=r"step: expected an integer, got 0\.5"):
        ts.TensorBoardLogger(tmp_path).step = 0.5
    with pytest.raises(TypeError, match=r"writer: expected .*, got int"):
        ts.fit(walk(process_noise=ts.LearnableCovariance(1.0)), [1.0], writer=3)


@few_steps
def test_fit_logs_the_likelihood_and_the_parameters(tmp_path):
    torch.manual_seed(0)
    process = ts.LearnableCovariance([[1.0, 0.3], [0.3, 2.0]])
    noise, sensor = ts.LearnableCovariance(0.5), torch.nn.Linear(2, 9).double()
    sensor.bias.requires_grad_(False)
    model = ts.StateSpaceModel(torch.nn.Identity(), sensor, process, noise, [0.0, 0.0], 1.0)
    y = torch.randn(6, 9, dtype=torch.float64)
    first = ts.fit(model, y, steps=1, writer=tmp_path)
    with SummaryWriter(tmp_path) as writer:
        second = ts.fit(model, y, steps=1, writer=writer)
        assert writer.file_writer is not None
        tags = read(tmp_path)
    assert series(tags, "fit/log_likelihood") == close_to(first.history + second.history)
    matrix = process.matrix.detach()
    ends = {
        "observation_noise.variance": (0.5, noise.matrix.item()),
        "process_noise.variance_0": (1, matrix[0, 0]),
        "process_noise.variance_1": (2, matrix[1, 1]),
        "process_noise.correlation": (0.3 / 2**0.5, matrix[0, 1] / matrix.diag().prod().sqrt()),
    }
    for name, expected in ends.items():
        assert series(tags, f"parameters/{name}")[::3] == close_to(expected)
    weights = series(tags, "parameters/observation.weight")[-1]
    assert [weights.num, weights.max] == close_to([18, sensor.weight.max().item()])
    assert len(tags) == 6
