"""Bounds on a reactor and an obstacle on a track, beside IPOPT through CasADi."""

import casadi
import numpy as np
import torch

import torchsmooth as ts
from examples import constraints as example

from .report import duration, number, table
from .timing import Bench

PEERS = ("casadi",)
STEPS, SEED = 100, 7


def reactor_step(x):
    def drift(x):
        return casadi.vertcat(*example.rates(*casadi.vertsplit(x)))

    dt, k1 = example.REACTOR_DT, drift(x)
    k2 = drift(x + dt / 2 * k1)
    k3 = drift(x + dt / 2 * k2)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + drift(x + dt * k3))


def track_step(x):
    return casadi.vertcat(x[:2] + example.TRACK_DT * x[2:], x[2:])


class Ipopt:
    """One problem with y as its parameter, and exact sparse derivatives. `seen` (T,) are flags."""

    def __init__(self, model, step, observe, seen, margin=None, **options):
        size, columns = (
            len(model.prior_mean),
            observe(casadi.SX.zeros(len(model.prior_mean))).numel(),
        )
        x, y = casadi.SX.sym("x", size, len(seen)), casadi.SX.sym("y", columns, len(seen))
        noise = model.process_noise() if callable(model.process_noise) else model.process_noise
        weight = np.linalg.inv(noise.numpy() if noise.ndim else noise.item() * np.eye(size))
        cost = casadi.sumsqr(x[:, 0] - model.prior_mean.numpy()) / model.prior_cov.item()
        for k, is_seen in enumerate(seen):
            if k:
                cost += casadi.bilin(weight, jump := x[:, k] - step(x[:, k - 1]), jump)
            if is_seen:
                cost += casadi.sumsqr(y[:, k] - observe(x[:, k])) / model.observation_noise.item()
        problem = {"x": casadi.vec(x), "p": casadi.vec(y), "f": cost / 2}
        self.limits = {"lbx": 0} if margin is None else {"lbg": 0}
        if margin is not None:
            problem["g"] = margin(x[0, :], x[1, :]).T
        # By default it relaxes the limits, and ends a little beyond them.
        ipopt = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0, **options}
        self.solver = casadi.nlpsol("peer", "ipopt", problem, {"ipopt": ipopt, "print_time": False})

    def __call__(self, y, starts):
        """The cost of each item; inf where it fails."""
        costs = []
        for data, start in zip(y.nan_to_num(0.0).numpy(), starts.numpy(), strict=True):
            cost = float(self.solver(x0=start.ravel(), p=data.ravel(), **self.limits)["f"])
            costs.append(cost if self.solver.stats()["success"] else np.inf)
        return torch.tensor(costs, dtype=torch.float64)


def cases(count: int, steps: int = STEPS, seed: int = SEED) -> dict:
    """By name: the model, y, the model without limits, and the arguments of `Ipopt`."""
    readings, fixes = (
        make(count, steps, seed)[1] for make in (example.reactor_data, example.track_data)
    )

    def observe(x):
        return casadi.vertcat(*example.readings(*casadi.vertsplit(x)))

    around = example.track(constraints=lambda x: example.clearance(x[0], x[1]))
    seen = ~fixes[0, :, 0].isnan()
    return {
        "reactor": (
            example.reactor(bounds=(0, None)),
            readings,
            example.reactor(),
            (reactor_step, observe, [True] * steps),
        ),
        "obstacle": (
            around,
            fixes,
            example.track(),
            (track_step, lambda x: x[:2], seen, example.clearance),
        ),
    }


def run(bench: Bench) -> str:
    rows = []
    for name, (model, y, free, peer) in cases(count := bench.size(64, 2)).items():
        starts = ts.smooth(free, y).mean
        peers = {x: Ipopt(model, *peer, mu_strategy=x) for x in ("monotone", "adaptive")}
        problem = bench.place(model, y)
        calls = {x: lambda one=one, y=y, starts=starts: one(y, starts) for x, one in peers.items()}
        timings = bench.race({"ours": lambda problem=problem: ts.smooth(*problem), **calls})
        ours, best = timings.pop("ours"), min(timings.values(), key=lambda timing: timing.warm)
        gap = ours.output.cost.cpu() - torch.stack([x.output for x in timings.values()]).amin(0)
        counts = [int(x.sum()) for x in (gap.abs() <= 1e-5, gap < -1e-5, gap > 1e-5)]
        times = duration(ours.first), duration(ours.warm), duration(best.warm)
        iterations = int(ours.output.iterations.median())
        rows.append([name, *times, number(best.warm / ours.warm), iterations, *counts])
    header = ["", "first call", "warm", "IPOPT", "times faster", "iterations"]
    header += ["same cost to 1e-5", "lower", "higher"]
    note = (
        "IPOPT solves them in turn, from the answers without limits. Neither those nor building "
        "its problem is timed, and it gets the faster of two barrier strategies and the lower cost."
    )
    return f"{count} series of {STEPS} steps. {note}\n\n{table(header, rows)}"
