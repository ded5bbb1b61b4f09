"""The compile cache and the threads, through fresh processes where that matters."""

import os
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import torchsmooth as ts
from tests.support import WALK_MEAN, WALK_Y, close, curved, seeded, walk
from torchsmooth._compiler.backends.llvm import machine_code

ROOT = Path(__file__).resolve().parents[2]
PROGRAM = """
import torchsmooth as ts
def secret_name(x): return x
model = ts.StateSpaceModel(secret_name, secret_name, 1.0, 1.0, [0.0], 1.0)
print(*ts.smooth(model, [1, 2, 3], compile=True).mean.flatten().tolist())
"""


def start(program, cache):
    environment = {**os.environ, "TORCHSMOOTH_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", program]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=environment, cwd=ROOT, text=True, **pipes)


def test_processes_share_a_cache(tmp_path):
    for process in [start(PROGRAM, tmp_path) for _ in range(2)]:
        output, errors = process.communicate()
        assert process.returncode == 0, errors
        close(WALK_MEAN, [float(word) for word in output.split()])
    files = list(tmp_path.iterdir())
    assert files
    for file in files:
        assert re.fullmatch("[0-9a-f]{64}", file.name)
        assert b"secret" not in file.read_bytes()


def load(value, builds):
    """A kernel that writes `value` to its scratch memory; returns what it wrote."""

    def build():
        builds.append(value)
        arguments = "ptr %table, ptr %scratch, i64 %begin, i64 %end"
        return f"define void @kernel({arguments}) {{\nstore i64 {value}, ptr %scratch\nret void\n}}"

    memory = torch.zeros(1, dtype=torch.int64)
    machine_code.load(str(value), build)(b"", memory.data_ptr(), 0, 1)
    return int(memory)


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "swapped"])
def test_a_damaged_file_is_rebuilt(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("TORCHSMOOTH_CACHE_DIR", str(tmp_path))
    builds = []
    assert [load(value, builds) for value in (7, 8, 7, 8)] == [7, 8, 7, 8]
    assert builds == [7, 8]
    files = list(tmp_path.iterdir())
    contents = [file.read_bytes() for file in files]
    for file, own, others in zip(files, contents, contents[::-1], strict=True):
        flipped = own[:100] + bytes([own[100] ^ 1]) + own[101:]
        file.write_bytes(
            {"empty": b"", "cut": own[:-9], "flipped": flipped, "swapped": others}[damage]
        )
    assert [load(value, builds) for value in (7, 8, 7)] == [7, 8, 7]
    assert builds == [7, 8, 7, 8]


def test_a_cache_that_cannot_be_written_is_skipped(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("TORCHSMOOTH_CACHE_DIR", str(tmp_path / "file" / "below"))
    assert load(5, []) == 5


def test_threads_agree_with_one(path):
    model = curved()
    series = model.simulate(100, (4, 30), generator=seeded())[1]
    expected = [ts.smooth(model, y, solver="sequential", **path).mean for y in series]
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda y: ts.smooth(model, y, solver="sequential", **path).mean, series)
        close(torch.stack(list(found)), torch.stack(expected))


def test_the_number_of_threads_changes_nothing():
    model, before = curved(), torch.get_num_threads()
    y = model.simulate(300, (41,), generator=seeded())[1]
    means = []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            means.append(ts.smooth(model, y, compile=True).mean)
    finally:
        torch.set_num_threads(before)
    close(*means, 1e-12)


def smooth_item(y):
    return ts.smooth(walk(), y, compile=True).mean


def test_data_loader_workers():
    smooth_item(torch.zeros(64, 2000, 1))  # the parent has used its threads before the fork
    loader = torch.utils.data.DataLoader(
        [list(WALK_Y)] * 4, batch_size=None, num_workers=2, collate_fn=smooth_item, timeout=120
    )
    close(torch.stack(list(loader))[..., 0], WALK_MEAN.expand(4, 3))


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_an_interrupt_stops_a_long_solve(tmp_path):
    program = """
import signal, torch, torchsmooth as ts
signal.signal(signal.SIGINT, signal.default_int_handler)
model = ts.StateSpaceModel(torch.sin, torch.tanh, 1.0, 1.0, [0.0], 1.0)
y = torch.randn(2000, 2000, 1)
while True:
    ts.smooth(model, y, callback=lambda record: print(flush=True))
"""
    process = start(program, tmp_path)
    try:
        process.stdout.readline()
        time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
    finally:
        process.kill()
