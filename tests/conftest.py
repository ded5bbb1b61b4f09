import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

ROUTES = {
    "sequential": {"compile": False, "solver": "sequential"},
    "parallel": {"compile": False, "solver": "parallel"},
    "dense": {"compile": False, "solver": "dense"},
    "compiled": {"compile": True},
}

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # or each collection would walk through all that has been imported


@pytest.fixture(autouse=True)
def _same_random_numbers():
    torch.manual_seed(0)


@pytest.fixture(params=ROUTES)
def route(request):
    """Options of `smooth` for each solver on the tensor path, and for the compiled path."""
    return ROUTES[request.param]


@pytest.fixture(params=[False, True], ids=["tensor", "compiled"])
def path(request):
    """Options of `smooth` for each path."""
    return {"compile": request.param}


@pytest.fixture
def data():
    """The folder of real data, which is not part of the project."""
    if not DATA.is_dir():
        pytest.skip("needs the real data in ../shared/data")
    return DATA
