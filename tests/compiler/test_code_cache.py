"""The cache runs only what is intact, private and linkable, and stays within its size."""

import hashlib
import os

import pytest
import torch

import torchsmooth as ts
from tests.compiler.test_machine_code import load
from tests.support import WALK_MEAN, WALK_Y, close, walk
from torchsmooth._compiler.backends.llvm import machine_code
from torchsmooth._runtime import warning
from torchsmooth._solvers import sequential
from torchsmooth._solvers.loops import build

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX files and modes")
HEADER = "define void @kernel(ptr %table, ptr %scratch, i64 %begin, i64 %end)"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHSMOOTH_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def is_rebuilt(value):
    builds = []
    assert load(value, builds) == value
    return bool(builds)


def make_huge(file):
    file.touch()
    os.truncate(file, 2**40)


REPLACEMENTS = {
    "directory": lambda file, intact: file.mkdir(),
    "fifo": lambda file, intact: os.mkfifo(file),
    "link": lambda file, intact: file.symlink_to(intact),
    "loop": lambda file, intact: file.symlink_to(file),
    "huge": lambda file, intact: make_huge(file),
    "writable by all": lambda file, intact: intact.rename(file).chmod(0o606),
    "writable by a group": lambda file, intact: intact.rename(file).chmod(0o660),
}


@pytest.mark.parametrize("kind", REPLACEMENTS)
def test_what_is_not_a_private_file_is_replaced(cache, kind):
    assert is_rebuilt(7)
    (file,) = cache.iterdir()
    REPLACEMENTS[kind](file, file.rename(cache.parent / file.name))
    assert [is_rebuilt(7), is_rebuilt(7)] == [True, False]


@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_a_folder_that_others_can_write_is_not_used(cache, mode, caplog):
    assert is_rebuilt(7)
    cache.chmod(mode)
    assert is_rebuilt(7) and is_rebuilt(8)
    assert len(list(cache.iterdir())) == 1
    assert caplog.text.count("another user can write") == 1
    cache.chmod(0o755)
    assert not is_rebuilt(7)


@pytest.mark.parametrize("part", ["folder", "file"])
def test_what_another_user_owns_is_not_used(cache, monkeypatch, part):
    assert is_rebuilt(7)
    if os.geteuid() == 0:
        os.chown(cache if part == "folder" else next(cache.iterdir()), 12345, -1)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert is_rebuilt(7)


def test_files_of_the_first_format_are_not_loaded(cache):
    name = hashlib.sha256(repr((machine_code._host(), "7")).encode()).hexdigest()
    cache.mkdir(mode=0o700)
    (cache / name).write_bytes(hashlib.sha256(name.encode() + b"\ncode").digest() + b"\ncode")
    assert is_rebuilt(7)


def test_the_least_recently_used_files_go_and_only_ours(cache, monkeypatch):
    for value in range(8):
        assert is_rebuilt(value)
    theirs = [cache / "notes.txt", cache / ("a" * 64)]
    abandoned = cache / f"{'b' * 64}.x1_y.draft"
    for file in (*theirs, abandoned):
        file.write_bytes(b"x" * 100)
    for file in cache.iterdir():
        os.utime(file, (0, 0))
    assert not is_rebuilt(0)
    monkeypatch.setenv("TORCHSMOOTH_CACHE_MB", "0.012")  # room for two blocks after an eviction
    assert is_rebuilt(8)
    assert all(file.exists() for file in theirs)
    assert len(list(cache.iterdir())) == 4
    assert [is_rebuilt(value) for value in (0, 8, 1)] == [False, False, True]


@pytest.mark.parametrize("setting", ["", "many", "nan", "inf", "-1"])
def test_a_senseless_limit_is_ignored(cache, monkeypatch, setting):
    monkeypatch.setenv("TORCHSMOOTH_CACHE_MB", setting)
    assert [is_rebuilt(7), is_rebuilt(7)] == [True, False]


@pytest.mark.parametrize(
    ("ir", "reason"),
    [
        (f"declare void @absent()\n{HEADER} {{\ncall void @absent()\nret void\n}}", "absent"),
        ("define void @other() {\nret void\n}", "no function kernel"),
        ("nonsense", "RuntimeError"),
    ],
)
def test_code_that_cannot_be_linked_is_neither_run_nor_kept(cache, ir, reason):
    with pytest.raises(machine_code.UnavailableError, match=reason):
        machine_code.load(ir, lambda: ir)
    assert not cache.exists()


def test_cached_code_whose_symbol_has_gone_is_rebuilt(cache):
    assert is_rebuilt(7)
    (file,) = cache.iterdir()
    content = b"absent" + file.read_bytes()[32:]
    file.write_bytes(hashlib.sha256(file.name.encode() + content).digest() + content)
    assert [is_rebuilt(7), is_rebuilt(7)] == [True, False]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_without_llvm_the_parallel_solver_stands_in(cache, monkeypatch, dtype):
    def broken(*arguments):
        raise ImportError("llvmlite needs another libc")

    monkeypatch.setattr(build, "optimised_ir", broken)
    monkeypatch.setattr(sequential, "_kernel", sequential._kernel.__wrapped__)
    y = torch.tensor(WALK_Y, dtype=dtype, requires_grad=True)
    monkeypatch.setattr(warning, "_slow_path_reasons", [])
    with pytest.warns(RuntimeWarning, match="llvmlite needs another libc"):
        result = ts.smooth(walk(), y, solver="sequential", compile=False)
    assert result.mean.dtype == result.cov.dtype == dtype
    close(result.mean, WALK_MEAN, 1e-6, dtype=dtype)
    close(13 * result.cov, [5, 6, 8], 1e-5, dtype=dtype)
    close(13 * torch.autograd.grad(result.mean[0], y)[0], [5, 2, 1], 1e-5, dtype=dtype)
