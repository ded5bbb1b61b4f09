"""Plaza2 row by row, beside gtsam's two fixed-lag smoothers on its native factors."""

import functools
import gc
import itertools

import gtsam
import numpy as np
import torch

import torchsmooth as ts
from examples import plaza2

from .report import duration, number, table
from .timing import Bench

PEERS = ("gtsam",)
TURN = 100  # rows that a contender takes at a time, so that a noisy machine slows all alike


def ours(bench: Bench, run: plaza2.Run, y, lag: int, streams: tuple[int, ...] = ()):
    """Yields each update's seconds, and the oldest position in the (first) window."""
    y = torch.tensor(y)
    if streams:  # each has errors of its own, so that they need different work
        noise = torch.randn(*streams, *y.shape, generator=torch.Generator().manual_seed(0))
        y = y + 0.5 * plaza2.RANGE_STD * noise
    model, y, inputs = bench.place(plaza2.make_model(run), y, torch.tensor(run.inputs))
    smoother = ts.OnlineSmoother(model, lag, compile=True)
    for rows in zip(y.split(1, -2), inputs.split(1), strict=True):
        seconds, result = bench.once(functools.partial(smoother.update, *rows))
        yield seconds, result.mean[..., 0, :2].reshape(-1, 2)[0].tolist()


def theirs(bench: Bench, run: plaza2.Run, y, lag: int, incremental: bool):
    """The same. Beacons are variables that a prior pins down.

    The batch smoother is fastest with four of them. The incremental one is over twice as fast with
    a new one for each range, since beacons that stay tie the whole window together.
    """
    if incremental:
        params = gtsam.ISAM2Params()
        params.findUnusedFactorSlots = True  # or its graph grows with the stream
        params.enablePartialRelinearizationCheck = True
        smoother = gtsam.IncrementalFixedLagSmoother(lag, params)
    else:
        smoother = gtsam.BatchFixedLagSmoother(lag, gtsam.LevenbergMarquardtParams())
    prior, odometry, ranging, pinned = (
        gtsam.noiseModel.Diagonal.Sigmas(np.atleast_1d(std))
        for std in (plaza2.PRIOR_STD, plaza2.ODOMETRY_STD, plaza2.RANGE_STD, [1e-6, 1e-6])
    )
    pose, keys = gtsam.Pose2(*run.dead_reckoning[0]), {}

    def update(k, *news):
        smoother.update(*news)
        return smoother.calculateEstimatePose2(k)

    for k, (distance, turn, *place) in enumerate(run.inputs):
        graph, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
        if k:
            step = gtsam.Pose2(distance * np.cos(turn / 2), distance * np.sin(turn / 2), turn)
            graph.add(gtsam.BetweenFactorPose2(k - 1, k, step, odometry))
            pose = pose.compose(step)
        else:
            graph.add(gtsam.PriorFactorPose2(0, pose, prior))
        start.insert(k, pose)
        keys = {} if incremental else keys
        if np.isfinite(y[k, 0]):
            if tuple(place) not in keys:
                keys[tuple(place)] = key = len(y) + k
                start.insert(key, np.array(place))
                graph.add(gtsam.PriorFactorPoint2(key, np.array(place), pinned))
            graph.add(gtsam.RangeFactor2D(k, keys[tuple(place)], y[k, 0], ranging))
        stamps = dict.fromkeys([k, *keys.values()], float(k))
        seconds, pose = bench.once(functools.partial(update, k, graph, start, stamps))
        yield seconds, smoother.calculateEstimatePose2(max(k - lag, 0)).translation()


def run(bench: Bench) -> str:
    data, lag = plaza2.load(bench.size(None, 150)), bench.size(200, 20)
    y, streams = data.ranges / plaza2.RANGE_SCALE, bench.size(1000, 10)
    first = next(updates := ours(bench, data, y, lag))[0]
    list(updates)  # compiles all that this run needs
    contenders = {
        "torchsmooth": ours(bench, data, y, lag),
        "gtsam, batch": theirs(bench, data, y, lag, incremental=False),
        "gtsam, incremental": theirs(bench, data, y, lag, incremental=True),
    }
    found = {name: [] for name in contenders}
    gc.freeze()  # or a collection of all that other sections have imported lands in some update
    for _ in range(0, len(y), TURN):
        for name, updates in contenders.items():
            found[name] += itertools.islice(updates, TURN)
    gc.unfreeze()

    def error(positions) -> str:
        misses = np.asarray(positions)[: len(y) - lag, :2] - data.gps[: len(y) - lag]
        return f"{np.sqrt(np.square(misses).sum(1).mean()):.3f}"

    rows = []
    for name, updates in found.items():
        seconds, positions = zip(*updates[lag:], strict=True)
        rows.append([name, duration(np.median(seconds)), duration(max(seconds)), error(positions)])
    whole = ts.smooth(plaza2.make_model(data), y, data.inputs).mean
    rows.append(["`smooth` on all rows", "", "", error(whole)])
    crowd = itertools.islice(ours(bench, data, y, lag, (streams,)), lag + 50, lag + 250)
    each = np.median([seconds for seconds, _ in crowd])
    return (
        f"{len(y):,} updates of one row with a lag of {lag}. Times are those with a full window, "
        "and the error is that of the rows as they leave it. Building gtsam's factors is not "
        "timed, and it is asked for the newest pose only. All run after `gc.freeze()`.\n\n"
        f"{table(['', 'median update', 'worst update', 'RMSE [m]'], rows)}\n\n"
        f"{streams:,} streams at once take {duration(each)} an update, or "
        f"{number(1e6 * each / streams)} µs for each. The first update of all, which compiles, "
        f"takes {duration(first)}."
    )
