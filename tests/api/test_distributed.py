"""A `Smoother` under `DistributedDataParallel` gets the gradients of one process."""

import os
import socket
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torchsmooth as ts
from tests.api.test_tensorboard import read, solve

RANKS = 2


class Swing(nn.Module):
    def __init__(self):
        super().__init__()
        self.stiffness = nn.Parameter(torch.tensor(3.0))

    def forward(self, x):
        return x + 0.1 * torch.stack([x[1], -self.stiffness * x[0].sin() - x[1]])


def make_smoother(compile):
    torch.manual_seed(0)
    model = ts.StateSpaceModel(
        Swing(),
        nn.Linear(2, 2),
        process_noise=ts.LearnableCovariance([0.01, 0.05]),
        observation_noise=ts.LearnableCovariance(0.1),
        prior_mean=nn.Parameter(torch.zeros(2)),
        prior_cov=1.0,
    )
    solver = "sequential" if compile else "parallel"
    return ts.Smoother(model.double(), compile=compile, solver=solver, on_failure="raise")


def make_shards():
    """Measurements (ranks, 3, 20, 2): the first shard is nearly linear, the second far from it."""
    generator = torch.Generator().manual_seed(1)
    y = torch.randn(RANKS, 3, 20, 2, generator=generator, dtype=torch.float64)
    y[0] *= 0.01
    y[1] = 3 * y[1] + 2
    y[1, :, 5:9] = torch.nan
    return y


def train(layer, y):
    """The gradients of two steps, since a wrapper that lost count fails only on the second."""
    optimiser, gradients = torch.optim.SGD(layer.parameters(), lr=1e-3), []
    for _ in range(2):
        optimiser.zero_grad()
        layer(y).square().mean().backward()
        gradients.append(torch.cat([p.grad.flatten() for p in layer.parameters()]))
        optimiser.step()
    return torch.stack(gradients)


def work(rank, folder):
    store, logger = (folder / "store").as_uri(), ts.TensorBoardLogger(folder / "runs")
    dist.init_process_group("gloo", store, timedelta(minutes=3), world_size=RANKS, rank=rank)
    y, outcome = make_shards()[rank], {}
    for compile in (False, True):
        smoother = make_smoother(compile)
        iterations = int(smoother.smooth(y).iterations.max())
        outcome[compile] = iterations, train(DistributedDataParallel(smoother), y)
    torch.save(outcome, folder / f"{rank}.pt")
    solve(logger, y[: rank + 1], max_iterations=1, tolerance=0)
    dist.barrier()
    dist.destroy_process_group()
    solve(logger, y[:0])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("ranks")


@pytest.fixture(scope="module")
def outcomes(folder):
    """What each rank found on each path."""
    if not (dist.is_available() and dist.is_gloo_available()):
        pytest.skip("needs gloo")
    loopback = next(name for _, name in socket.if_nameindex() if name in ("lo", "lo0"))
    env = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "tests.api.test_distributed", folder]
    root = Path(__file__).parents[2]
    workers = [subprocess.Popen([*command, str(rank)], cwd=root, env=env) for rank in range(RANKS)]
    try:
        for worker in workers:
            assert worker.wait(timeout=300) == 0
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    return [torch.load(folder / f"{rank}.pt") for rank in range(RANKS)]


def test_ranks_with_different_iteration_counts_get_the_gradients_of_one_process(outcomes, path):
    compile = path["compile"]
    (few, first), (many, second) = (outcome[compile] for outcome in outcomes)
    assert few < many

    expected = train(make_smoother(compile), make_shards().flatten(0, 1))
    assert expected.abs().min() > 1e-6
    assert torch.equal(first, second)
    torch.testing.assert_close(first, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.usefixtures("outcomes")
def test_a_logger_that_outlives_the_process_group_keeps_the_ranks_apart(folder):
    assert read(folder / "runs")["training/failures"] == {0: 1, 1: 0}
    assert read(folder / "runs" / "rank1")["training/failures"] == {0: 2, 1: 0}


if __name__ == "__main__":
    work(int(sys.argv[2]), Path(sys.argv[1]))
