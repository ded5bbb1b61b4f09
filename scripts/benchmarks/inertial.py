"""An IMU with GPS fixes and a gap in them, beside gtsam's own IMU factors."""

import functools

import gtsam
import numpy as np
import torch
from gtsam.symbol_shorthand import B, X

import torchsmooth as ts
from examples import inertial

from .report import duration, number, table
from .timing import Bench

PEERS = ("gtsam",)


def nav_state(x):
    return gtsam.NavState(gtsam.Rot3.Quaternion(*x[6:]), x[:3], x[3:6])


def factor_graph(readings, fixes, rows):
    """With a state in these rows, between which the readings are preintegrated."""
    params, eye = gtsam.PreintegrationParams.MakeSharedU(9.81), np.eye(3)
    params.setGyroscopeCovariance(inertial.GYROSCOPE * eye)
    params.setAccelerometerCovariance(inertial.ACCELEROMETER * eye)
    # What white acceleration adds to the position, beyond a constant one in each step.
    params.setIntegrationCovariance(inertial.ACCELEROMETER * inertial.DT**2 / 12 * eye)
    graph, no_bias, noise = (
        gtsam.NonlinearFactorGraph(),
        gtsam.imuBias.ConstantBias(),
        gtsam.noiseModel,
    )
    graph.add(gtsam.PriorFactorConstantBias(B(0), no_bias, noise.Isotropic.Sigma(6, 1e-9)))
    prior = noise.Diagonal.Sigmas(np.roll(inertial.PRIOR_STD, 3))
    graph.add(gtsam.PriorFactorNavState(X(0), nav_state(np.array(inertial.AT_REST)), prior))
    integrated = gtsam.PreintegratedImuMeasurements(params, no_bias)
    for before, k in zip([None, *rows], rows, strict=False):
        if before is not None:
            integrated.resetIntegration()
            for reading in readings[before + 1 : k + 1]:
                integrated.integrateMeasurement(reading[3:], reading[:3], inertial.DT)
            graph.add(gtsam.ImuFactor2(X(before), X(k), B(0), integrated))
        if np.isfinite(fixes[k, 0]):
            graph.add(gtsam.GPSFactor2(X(k), fixes[k], noise.Isotropic.Sigma(3, inertial.FIX_STD)))
    return graph


def optimise(graph, start, ordering):
    """The fastest setting that works: the multifrontal solver finds a long chain indeterminate."""
    params = gtsam.GaussNewtonParams()
    params.setOrdering(ordering)
    params.setLinearSolverType("SEQUENTIAL_CHOLESKY")
    optimiser = gtsam.GaussNewtonOptimizer(graph, start, params)
    return optimiser.optimize(), optimiser.iterations()


def peer(flight: inertial.Flight, rows: list[int], states):
    """What solves the flight's first item, from these states (T, 10)."""
    graph = factor_graph(flight.readings[0].numpy(), flight.fixes[0].numpy(), rows)
    start, ordering = gtsam.Values(), gtsam.Ordering()
    for k in rows:
        start.insert(X(k), nav_state(states[k].numpy()))
        ordering.push_back(X(k))
    start.insert(B(0), gtsam.imuBias.ConstantBias())
    ordering.push_back(B(0))
    return functools.partial(optimise, graph, start, ordering)


def differences(values, rows: list[int], mean) -> tuple[float, float]:
    """The largest between gtsam's answer and `mean` (T, 10), in metres and in degrees."""
    states = [values.atNavState(X(k)) for k in rows]
    positions = torch.tensor(np.array([state.position() for state in states]))
    turns = [state.attitude().toQuaternion() for state in states]
    turns = torch.tensor([[q.w(), q.x(), q.y(), q.z()] for q in turns], dtype=mean.dtype)
    metres = (positions - mean[rows, :3]).norm(dim=1).max().item()
    return metres, inertial.degrees_between(turns, mean[rows, 6:]).max().item()


def run(bench: Bench) -> str:
    flight = inertial.fly(1, steps := bench.size(6000, 300), seed=7)
    model, reckoned = inertial.make_model(), [flight.truth[0, 0]]
    for reading in flight.readings[0, 1:]:
        reckoned.append(model.dynamics(reckoned[-1], reading))
    start = torch.stack(reckoned)
    *problem, init = bench.place(model, flight.fixes[0], flight.readings[0], start)
    kept = {
        "gtsam": list(range(steps)),
        "gtsam, with a state only at each fix": (~flight.fixes[0, :, 0].isnan())
        .nonzero()[:, 0]
        .tolist(),
    }
    calls = {
        "torchsmooth": lambda: ts.smooth(*problem, init=init),
        "torchsmooth, from no guess": lambda: ts.smooth(*problem),
        **{name: peer(flight, rows, start) for name, rows in kept.items()},
    }
    timings, table_rows = bench.race(calls), []
    mean = timings["torchsmooth, from no guess"].output.mean.cpu()
    for name, (first, warm, output) in timings.items():
        gaps = ["", ""]
        if name in kept:
            gaps = [f"{x:.1g}" for x in differences(output[0], kept[name], mean)]
        iterations = output[1] if name in kept else int(output.iterations)
        times = duration(first), duration(warm), number(timings["gtsam"].warm / warm)
        table_rows.append([name, *times, iterations, *gaps])
    header = ["", "first call", "warm", "times faster", "iterations", "off ours [m]", "[degrees]"]
    note = (
        "The start is dead reckoning from the true first state. Preintegrating the readings, and "
        "building gtsam's graph, is not timed."
    )
    return f"{steps:,} rows, a fix in every tenth. {note}\n\n{table(header, table_rows)}"
