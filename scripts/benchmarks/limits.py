"""How near one sweep comes to what one core can compute, and can move through memory."""

import torch

from torchsmooth._api.surroundings import enter
from torchsmooth._compiler.backends.llvm import polynomials
from torchsmooth._engines import sweeps
from torchsmooth._engines.point import Point, Step
from torchsmooth._engines.route import choose_route
from torchsmooth._solvers import sequential
from torchsmooth._solvers.quadratic import Quadratic

from . import problems
from .report import number, table
from .timing import Bench

PEERS = ()
_FLOPS = "add", "sub", "mul", "div", "sqrt", *polynomials.POLYNOMIALS
_MATRIX, _COPIED = 1024, 2**24


def _fused(count: int):
    """A call, and its operations and bytes. Values kept between the passes stay in the cache."""
    model, truth, y = problems.paper(count, seed=42)
    with enter(model, y, None, None) as call:
        engine = choose_route(call.problem, "auto", True).engine
    point, mask = Point(truth, torch.zeros_like(truth)), torch.ones(count, dtype=torch.bool)
    step, rows = Step(point), y[..., 0].numel()
    bodies = engine._kernel((sweeps.propose, "newton", False))._loops.schedule().bodies
    flops = polynomials.work(node for body in bodies for node in body if node.op in _FLOPS)
    return lambda: engine.propose(point, mask, "newton", step), flops * rows, 8 * (4 * 5 + 2) * rows


def _dense(size: int, steps: int = 500):
    F, L, W = torch.randn(3, 1, steps, size, size, dtype=torch.float64) / size
    eye, vector = torch.eye(size), torch.ones(1, steps, size, dtype=torch.float64)
    problem = Quadratic(F, L.tril() + eye, vector, W @ W.mT, vector, False)
    return (
        lambda: sequential.solve(problem),
        11 * size**3 * steps,
        8 * (3 * size + 4) * size * steps,
    )


def run(bench: Bench) -> str:
    threads, count = torch.get_num_threads(), bench.size(256, 4)
    matrix, (source, target) = (
        torch.randn(_MATRIX, _MATRIX).double(),
        torch.ones(2, _COPIED).double(),
    )
    cases = {
        "fused Newton sweep, d = 5, one trajectory": _fused(1),
        f"the same, {count} trajectories": _fused(count),
        "sweep on matrix products, d = 40, dense": _dense(40),
    }
    torch.set_num_threads(1)
    try:
        peaks = {"product": lambda: matrix @ matrix, "copy": lambda: target.copy_(source)}
        timings = bench.race(peaks | {name: call for name, (call, *_) in cases.items()})
    finally:
        torch.set_num_threads(threads)
    most_flops, most_bytes = (
        2 * _MATRIX**3 / timings["product"].warm,
        16 * _COPIED / timings["copy"].warm,
    )
    rows = []
    for name, (_, flops, moved) in cases.items():
        flops, moved = flops / timings[name].warm, moved / timings[name].warm
        rows.append([name, number(flops / 1e9), f"{flops / most_flops:.0%}"])
        rows[-1] += [number(moved / 1e9), f"{moved / most_bytes:.0%}"]
    return (
        f"On one thread, where torch's float64 matrix product reaches {number(most_flops / 1e9)} "
        f"GFLOPS and a large copy moves {number(most_bytes / 1e9)} GB/s. Bytes are those of a "
        "sweep's arguments and results.\n\n"
        + table(["", "GFLOPS", "of the product's", "GB/s", "of the copy's"], rows)
    )
