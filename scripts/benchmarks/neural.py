"""A training step of neural models, beside the unrolled extended filter."""

import functools
import statistics

import torch

from . import child, networks
from .report import duration, number, share, table
from .timing import Bench

PEERS = ()
SEEDS = 11, 12, 13  # the solver was tuned on seeds below 10


def _row(bench: Bench, size: int, width: int, trained: bool, seeds: tuple[int, ...]) -> list:
    ours, theirs = [], []
    for seed in seeds:
        y = networks.make_data(size, width, seed, bench.size(32, 4), bench.size(100, 10))
        model, y = bench.place(networks.make_model(size, width, seed), y)
        if trained:
            networks.train_unrolled(model, y, bench.size(60, 2))
        steps = networks.step, networks.unrolled_step
        timings = bench.race({x: functools.partial(x, model, y) for x in steps})
        ours.append(timings[networks.step])
        theirs.append(timings[networks.unrolled_step])
    ratios = [a.warm / b.warm for a, b in zip(ours, theirs, strict=True)]
    converged, iterations = map(torch.cat, zip(*(x.output for x in ours), strict=True))
    return [
        f"d = {size}, width {width}, {'trained' if trained else 'untrained'}",
        *(duration(statistics.median(x.warm for x in timings)) for timings in (ours, theirs)),
        number(statistics.median(ratios)),
        ", ".join(map(number, ratios)),
        f"{iterations.mean():.1f} ({iterations.max():.0f})",
        share(converged),
    ]


def _outputs(bench: Bench) -> str:
    cases = {
        outputs: bench.place(
            networks.make_model(8, 64, SEEDS[0], outputs),
            networks.make_data(8, 64, SEEDS[0], 8, bench.size(50, 5), outputs=outputs),
        )
        for outputs in (bench.size(4096, 40), bench.size(12288, 120))
    }
    timings = bench.race({m: functools.partial(networks.step, *x) for m, x in cases.items()})
    fewest = timings[min(timings)].warm
    rows = [
        [f"{m:,}", duration(warm), number(warm / fewest), f"{found[1].mean():.1f}", share(found[0])]
        for m, (_, warm, found) in timings.items()
    ]
    return table(["outputs", "step", "growth", "iterations", "converged"], rows)


def run(bench: Bench) -> str:
    seeds, largest = SEEDS[: bench.size(3, 1)], (bench.size(32, 8), bench.size(256, 64))
    shapes = [((8, 64), seeds), ((16, 128), seeds), (largest, seeds[:1])]
    rows = [_row(bench, *x, trained, own) for x, own in shapes for trained in (False, True)]
    header = ["model", "step", "unrolled filter", "ratio", "by seed", "iterations (most)"]
    peak = child.measure("network_memory", bench.device, *largest, seeds[0])["peak"]
    return (
        f"{table([*header, 'converged'], rows)}\n\n"
        f"The largest model's untrained step peaks at {peak / 1e6:,.0f} MB, torch included. "
        f"With a wide decoder, on 8 series of 50 steps with d = 8:\n\n{_outputs(bench)}"
    )
