"""Streams with rotations, limits and process noises that are not Gaussian."""

import pytest
import torch

import torchsmooth as ts
from tests.model.test_rotations import constant, tumbler
from tests.support import close, seeded, tensor, walk


def streamed(model, y, lag, **options):
    smoother = ts.OnlineSmoother(model, lag, **options)
    return [smoother.update(row) for row in y.split(1, dim=-2)][-1]


def test_rotations_leave_the_window_without_a_first_order_error(path):
    loud = tumbler()
    noises = {
        x: getattr(loud, x) * 1e-6 for x in ("process_noise", "observation_noise", "prior_cov")
    }
    model = tumbler(**noises)
    y = model.simulate(5, generator=seeded())[1]
    last, whole = streamed(model, y, 1, **path), ts.smooth(model, y, **path)
    close(last.mean.abs(), whole.mean[-2:].abs(), 1e-7)
    close(last.std * 1e3, whole.std[-2:] * 1e3, 1e-3)


@pytest.mark.parametrize(
    "noise", [ts.StudentT(0.1, 3.0), ts.StateDependent(lambda x: 0.1 + x.square() / 10)]
)
def test_a_row_that_leaves_keeps_its_pull(noise):
    """A last row without a measurement moves nothing, so the fold is made at the minimum."""
    model, y = walk(process_noise=noise, observation_noise=0.05), tensor([0.0, 3.0, 3.1, 3.2])
    smoother = ts.OnlineSmoother(model, 2, compile=False)
    smoother.update(y)
    wanted = ts.smooth(model, torch.cat([y, y[:1] * torch.nan]), compile=False).mean[-3:]
    close(
        smoother.update(y[:1] * torch.nan).mean,
        wanted,
        1e-8 if isinstance(noise, ts.StudentT) else 1e-3,
    )


@pytest.mark.parametrize("limits", [{"bounds": (0, None)}, {"constraints": lambda x: x}])
def test_limits_hold_in_every_window(limits, path):
    y = tensor([[-1.0, -2.0, -3.0], [1.0, 2.0, 3.0]])[..., None]
    last = streamed(walk(**limits), y, 1, **path)
    close(last.mean, [[0.0, 0.0], [23 / 13, 31 / 13]], 1e-8)


def test_rows_wait_until_the_orientation_is_known():
    """One direction is seen at a time, so the first row alone leaves a turn about it open."""
    model = constant(
        observation=lambda q, u: ts.quaternion.rotate(ts.quaternion.inverse(q), u),
        observation_quaternions=[],
        observation_noise=1e-4,
        process_noise=1e-6,
        prior_cov=10.0,
    )
    truth, directions = ts.quaternion.exp([1.0, 2.0, 0.5]), torch.eye(3).double()[[0, 0, 1, 2]]
    y = ts.quaternion.rotate(ts.quaternion.inverse(truth), directions)
    smoother = ts.OnlineSmoother(model, 0, compile=False)
    means = [smoother(*rows) for rows in zip(y.split(1), directions.split(1), strict=True)]
    close(means[-1][0].abs(), truth.abs(), 1e-4)


@pytest.mark.parametrize(
    ("noises", "y"),
    [
        ({"process_noise": 1e-4, "observation_noise": ts.StudentT(0.05, 4)}, [5.0, 0.0, 0.0, 0.0]),
        ({"process_noise": ts.StudentT(0.01, 2), "observation_noise": 0.1}, [0.0] * 6 + [3.0] * 2),
    ],
)
def test_a_window_takes_back_what_it_has_written_off(noises, y):
    model = walk(**noises, prior_cov=100.0)
    last = streamed(model, tensor(y)[:, None], 10, compile=True)
    close(last.mean[-1], [y[-1]], 0.02)
