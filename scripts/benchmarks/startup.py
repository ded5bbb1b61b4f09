"""The wait for the first solve in a new process."""

import tempfile

from . import child
from .report import duration, number, table
from .timing import Bench

PEERS = "dynamax", "jax"


def run(bench: Bench) -> str:
    path, rounds = "compiled" if bench.device.type == "cpu" else "tensor", []
    for _ in range(bench.size(3, 1)):
        found = {}
        with tempfile.TemporaryDirectory() as cache:
            for state in "empty cache (a new machine)", "a later process":
                found[f"torchsmooth, {path} path, {state}"] = child.measure(
                    "first_solve", bench.device, path, TORCHSMOOTH_CACHE_DIR=cache
                )
        found["dynamax, one extended pass"] = child.measure("first_solve", bench.device, "dynamax")
        rounds.append(found)
    medians = {name: sorted(x[name]["seconds"] for x in rounds)[len(rounds) // 2] for name in found}
    peer = medians["dynamax, one extended pass"]
    rows = [
        [name, duration(seconds), number(seconds / peer), f"{found[name]['cost']:,.3f}"]
        for name, seconds in medians.items()
    ]
    header = ["", "first solve", "/ dynamax", "cost"]
    return f"The paper's problem, T = 500; imports are not timed.\n\n{table(header, rows)}"
