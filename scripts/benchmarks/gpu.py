"""Triton's kernels on a device: their agreement with the CPU, and their time beside the peers'."""

import copy
import functools

import torch

import torchsmooth as ts

from . import dynamax_peer, linear, problems
from .report import duration, number, table
from .timing import Bench

PEERS = "triton", "dynamax", "jax", "torch-kf"
ALLOWED = {torch.float64: 1e-6, torch.float32: 1e-2}  # of the largest entry


def _outputs(model, y, lengths, **options) -> list[torch.Tensor]:
    y = y.clone().requires_grad_()
    result = ts.smooth(model, y, lengths=lengths, on_failure="ignore", **options)
    with torch.no_grad():
        cov = result.cov
    slope = torch.autograd.grad(result.mean.square().sum(), y)[0]
    return [x.detach().cpu().double() for x in (result.mean, result.cost, cov, slope)]


def _heavy_tailed(runs, steps):
    model, truth, y = problems.pendulum(runs, steps=steps)
    model.observation_noise = ts.StudentT(0.3, 8)
    return model, truth, y


def agreement(bench: Bench) -> tuple[str, bool]:
    count, steps, rows, agreed = bench.size(100, 2), bench.size(50, 2), [], True
    cases = {
        "pendulum": problems.pendulum,
        "heavy tails": _heavy_tailed,
        "paper": problems.circling,
    }
    for name, make in list(cases.items())[: bench.size(None, 1)]:
        model, _, y = make(count, steps=steps)
        lengths = steps - torch.arange(count) % (steps // 2)
        expected = _outputs(model, y, lengths, compile=False)
        for dtype, allowed in ALLOWED.items():
            placed = bench.place(copy.deepcopy(model), y.to(dtype), lengths)
            pairs = zip(_outputs(*placed, compile="triton"), expected, strict=True)
            gaps = [((a - b).abs().max() / b.abs().max()).item() for a, b in pairs]
            agreed &= (passed := all(gap <= allowed for gap in gaps))
            verdict = "agrees" if passed else "DIFFERS"
            rows.append(
                [name, str(dtype).removeprefix("torch."), *(f"{x:.0e}" for x in gaps), verdict]
            )
    return table(["model", "data", "mean", "cost", "cov", "gradient", ""], rows, labels=2), agreed


def _times(bench: Bench, ours, peers: dict) -> str:
    calls = {
        "torchsmooth, Triton": functools.partial(ours, compile="triton"),
        "torchsmooth, tensor path": functools.partial(ours, compile=False),
    }
    timings = bench.race(calls | peers, budget=30)
    fastest = min(timings[name].warm for name in peers)
    rows = [
        [name, duration(first), duration(warm), number(warm / fastest)]
        for name, (first, warm, _) in timings.items()
    ]
    return table(["", "first call", "warm", "/ fastest peer"], rows)


def run(bench: Bench) -> str:
    checked, agreed = agreement(bench)
    if not agreed:
        raise SystemExit(f"The kernels differ from the CPU:\n\n{checked}")
    count, steps, peer = bench.size(4096, 2), bench.size(500, 2), dynamax_peer.label(bench.device)

    model, _, y = bench.place(*problems.paper(count, seed=42, steps=steps))
    one_pass = dynamax_peer.extended_smoother(problems.paper, model, y)
    converged = functools.partial(ts.smooth, model, y, on_failure="ignore")
    paper = _times(bench, converged, {f"{peer}, one extended pass": one_pass})

    model, _, y, matrices = linear.problem(bench, count, steps)
    peers = {
        peer: dynamax_peer.linear_smoother(model, *matrices[:2], y),
        "torch-kf": functools.partial(linear.with_torch_kf, matrices, y),
    }
    flat = _times(bench, functools.partial(linear.with_torchsmooth, model, y), peers)
    return "\n\n".join(
        [
            f"Largest differences from the CPU's tensor path, over the largest entry:\n\n{checked}",
            f"The paper's problem, {count:,} x {steps} rows, in float64:\n\n{paper}",
            f"A linear model with gaps and covariances, of the same size:\n\n{flat}",
        ]
    )
