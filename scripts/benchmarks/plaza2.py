"""The real Plaza2 run, beside gtsam's Levenberg-Marquardt on its native factors."""

import functools

import gtsam
import numpy as np
import torch

import torchsmooth as ts
from examples import plaza2

from .report import duration, number, table
from .timing import Bench

PEERS = ("gtsam",)


def factor_graph(run: plaza2.Run, y):
    """The graph, and dead reckoning as its start. Beacons are variables that a prior pins down."""
    graph, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
    prior, odometry, ranging, pinned = (
        gtsam.noiseModel.Diagonal.Sigmas(np.atleast_1d(std))
        for std in (plaza2.PRIOR_STD, plaza2.ODOMETRY_STD, plaza2.RANGE_STD, [1e-6, 1e-6])
    )
    keys = {tuple(place): len(y) + i for i, place in enumerate(run.beacons)}
    for place, key in keys.items():
        start.insert(key, np.array(place))
        graph.add(gtsam.PriorFactorPoint2(key, np.array(place), pinned))
    graph.add(gtsam.PriorFactorPose2(0, gtsam.Pose2(*run.dead_reckoning[0]), prior))
    for k, (distance, turn, *place) in enumerate(run.inputs):
        start.insert(k, gtsam.Pose2(*run.dead_reckoning[k]))
        if k:
            step = gtsam.Pose2(distance * np.cos(turn / 2), distance * np.sin(turn / 2), turn)
            graph.add(gtsam.BetweenFactorPose2(k - 1, k, step, odometry))
        if np.isfinite(y[k, 0]):
            graph.add(gtsam.RangeFactor2D(k, keys[tuple(place)], y[k, 0], ranging))
    return graph, start


def levenberg_marquardt(graph, start, solver: str, ordering):
    params = gtsam.LevenbergMarquardtParams()
    params.setLinearSolverType(f"{solver.upper()}_CHOLESKY")
    params.setOrdering(ordering)
    optimiser = gtsam.LevenbergMarquardtOptimizer(graph, start, params)
    return optimiser.optimize(), optimiser.iterations()


def run(bench: Bench) -> str:
    data = plaza2.load(bench.size(None, 500))
    y = data.ranges / plaza2.RANGE_SCALE
    graph, start = factor_graph(data, y)
    problem = bench.place(plaza2.make_model(data), torch.tensor(y), torch.tensor(data.inputs))
    calls = {"torchsmooth": lambda: ts.smooth(*problem)}
    ordering = gtsam.Ordering.ColamdNonlinearFactorGraph(graph)
    for solver in "multifrontal", "sequential":
        peer = functools.partial(levenberg_marquardt, graph, start, solver, ordering)
        calls[f"gtsam, {solver} Cholesky"] = peer
    timings, rows = bench.race(calls), []
    fastest = min(timing.warm for name, timing in timings.items() if name != "torchsmooth")
    for name, (first, warm, output) in timings.items():
        if name == "torchsmooth":
            poses, cost, iterations = output.mean.numpy(force=True), output.cost, output.iterations
        else:
            values, iterations = output
            poses, cost = gtsam.utilities.extractPose2(values), graph.error(values)
        times = duration(first), duration(warm), number(warm / fastest)
        rows.append(
            [name, *times, f"{cost:.4f}", f"{plaza2.rmse(data, poses):.3f}", int(iterations)]
        )
    header = ["", "first call", "warm", "/ faster gtsam", "cost", "RMSE [m]", "iterations"]
    note = "gtsam starts from dead reckoning; building its graph and its ordering is not timed."
    return f"{len(y):,} steps. {note}\n\n{table(header, rows)}"
