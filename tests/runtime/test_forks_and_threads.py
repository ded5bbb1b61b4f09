"""Smoothing and logging in forked workers, in threads, and at the end of a process's life."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from torch.utils.tensorboard import SummaryWriter

import torchsmooth as ts
from tests.api.test_tensorboard import read
from tests.support import WALK_MEAN, WALK_Y, close, tensor, walk
from torchsmooth._compiler.backends.llvm import threads

ROOT = Path(__file__).resolve().parents[2]
forks = pytest.mark.skipif(sys.platform != "linux", reason="forks")


def run(program, *arguments):
    """The words that a new process prints. If it hangs, its workers are ended with it."""
    command = [sys.executable, "-c", program, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = subprocess.Popen(command, cwd=ROOT, text=True, start_new_session=True, **pipes)
    try:
        output, errors = process.communicate(timeout=120)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    assert process.returncode == 0 and "Traceback" not in errors, errors
    return output.split()


@forks
@pytest.mark.parametrize("make_target", [str, SummaryWriter])
def test_workers_log_through_a_used_logger(tmp_path, make_target):
    logger = ts.TensorBoardLogger(make_target(tmp_path))
    smoother = ts.Smoother(walk(), callback=logger, compile=False)
    smoother(WALK_Y)
    loader = torch.utils.data.DataLoader(
        [list(WALK_Y)] * 4, batch_size=None, num_workers=2, collate_fn=smoother, timeout=60
    )
    close(torch.stack(list(loader))[..., 0], WALK_MEAN.expand(4, 3))
    smoother(WALK_Y)
    assert sorted(read(tmp_path)["training/cost"]) == list(range(6))


def test_threads_share_a_logger(tmp_path):
    logger = ts.TensorBoardLogger(tmp_path, every=1)

    def solve(steps):
        return ts.smooth(walk(), [1.0] * steps, callback=logger, compile=False)

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(solve, range(1, 9)))
    tags = read(tmp_path)
    assert sorted(tags["training/cost"].values()) == pytest.approx(
        sorted(result.cost.item() for result in results)
    )
    assert len(tags["solve/cost"]) == sum(len(result.history) for result in results)


def test_no_thread_has_to_start(tmp_path, monkeypatch):
    def refuse(thread):
        refused.append(thread.name)
        raise RuntimeError("can't start new thread")

    refused = []
    with SummaryWriter(tmp_path) as closed:
        logger = ts.TensorBoardLogger(closed)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(threads, "_pool", threads._pool.__wrapped__)
    y = tensor(WALK_Y)[:, None].expand(100_000, 3, 1)
    mean = ts.smooth(walk(), y, compile=True, callback=logger).mean
    close(mean[..., 0], WALK_MEAN.expand(100_000, 3))
    assert "torchsmooth" in refused
    assert list(read(tmp_path)["training/cost"]) == [0]


PREAMBLE = """
import atexit, os, sys, threading, time, torch, torchsmooth as ts
from tests.support import WALK_MEAN, WALK_Y, close, tensor, walk
torch.set_num_threads(2)

def check(label, **options):
    y = tensor(WALK_Y)[:, None].repeat(100_000, 1, 1).requires_grad_()
    result = ts.smooth(walk(), y, **options)
    close(result.mean[-1], WALK_MEAN)
    close(13 * torch.autograd.grad(result.mean[-1, 0], y)[0][-1], [5, 2, 1])
    os.write(1, f"{label} ".encode())
"""


def test_the_first_solve_can_come_after_the_main_thread_has_ended(tmp_path):
    program = """
def late():
    threading.main_thread().join()
    check("thread", callback=ts.TensorBoardLogger(sys.argv[1]))

threading.Thread(target=late).start()
atexit.register(lambda: check("atexit", callback=ts.TensorBoardLogger(sys.argv[1])))
"""
    assert run(PREAMBLE + program, tmp_path) == ["thread", "atexit"]
    assert sorted(read(tmp_path)["training/cost"]) == [0, 1]


@forks
def test_a_fork_after_torchs_threads_and_during_another_threads_work():
    program = """
from torchsmooth._runtime import forks
from torchsmooth._cost.problem import Problem

def fork(label):
    if (child := os.fork()) == 0:
        check(label)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0

def hold(lock):
    with lock:
        held.set()
        time.sleep(0.3)

first = threading.Thread(target=check, args=["parent"])
first.start()
while first.is_alive() and "torch._dynamo" not in sys.modules:  # a first solve imports it
    time.sleep(0.001)
fork("child")
first.join()
check("parent")
for lock in (forks.build_lock, getattr(Problem.live, "lock", forks.build_lock)):
    held = threading.Event()
    threading.Thread(target=hold, args=[lock]).start()
    held.wait()
    fork("child")
check("parent")
print(torch.get_num_threads())
"""
    *labels, threads_left = run(PREAMBLE + program)
    assert (sorted(labels), threads_left) == (["child"] * 3 + ["parent"] * 3, "2")
