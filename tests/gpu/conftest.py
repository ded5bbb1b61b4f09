"""Triton's kernels run in its interpreter here, where each operation of a row takes a moment."""

import pytest

from torchsmooth._engines import code_store


@pytest.fixture
def launches():
    """Switches the interpreter on, and lists the launches."""
    pytest.importorskip("triton")
    from scripts.benchmarks.ahead_of_time import interpreted

    with interpreted() as seen:
        yield seen


@pytest.fixture
def trusting(launches, monkeypatch):
    """The same without the check of a first use, which has its own tests and takes long."""
    monkeypatch.setattr("torchsmooth._engines.device.check_on_sample", lambda *_: None)
    yield launches
    code_store._shelf.cache_clear()


@pytest.fixture
def new_process():
    """No verdict on a kernel is known before, or kept after."""
    code_store._shelf.cache_clear()
    yield
    code_store._shelf.cache_clear()
