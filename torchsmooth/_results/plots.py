"""Draw a result with matplotlib, which is imported on first use."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._inputs.arrays import Data, as_tensor
from .._inputs.batch import flatten_batch
from .._inputs.checks import as_indices, within
from .._minimize.status import Status
from .solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AxesArgument = Any  # None, one `Axes`, or any nesting of them
Index = Any  # an integer or one for each batch axis, also as an array

_MOST_ELLIPSES, _MOST_CURVES = 20, 100
_TRUTH = {"color": "0.15", "linestyle": "--", "linewidth": 1.1}
_QUANTITIES = ("cost", "predicted_decrease", "step_size", "damping")


class _Track(NamedTuple):
    """One trajectory, without its padding."""

    mean: np.ndarray  # (T, d)
    cov: np.ndarray | None  # (T, d, d)
    truth: np.ndarray | None  # (T, d); NaN where unknown
    times: np.ndarray  # (T,)
    names: Sequence[str]
    sigmas: float


def plot_states(
    solution: Solution,
    cov: Callable[[], Tensor],
    truth: Data | None,
    item: Index | None,
    components: Sequence[int] | None,
    plane: Sequence[int] | None,
    times: Data | None,
    names: Sequence[str] | None,
    sigmas: float,
    ax: AxesArgument,
) -> AxesArgument:
    """See `Result.plot`; `cov` is called only if the bands need it."""
    _require_matplotlib()
    if plane is not None and components is not None:
        raise ValueError(f"components: expected None with a plane, got {components!r}")
    index = _read_item(item, solution.status.shape)
    track = _read_track(solution, cov, index, truth, times, names, sigmas)
    size = solution.problem.shape[2]
    if plane is None:
        shown = _read_components(
            "components", range(size) if components is None else components, size
        )
        ax, axes = _axes(ax, (1, len(shown)), (len(shown), 1), (7, 1.2 + 1.4 * len(shown)))
        _draw_series(axes, track, shown, "step" if times is None else "time")
    else:
        shown = _read_components("plane", plane, size)
        if len(shown) != 2:
            raise ValueError(f"plane: expected two component indices, got {plane!r}")
        ax, axes = _axes(ax, (1,), (1, 1), (6, 5))
        _draw_plane(axes[0], track, shown)
    if (status := Status(int(solution.status.flatten()[index]))) != Status.CONVERGED:
        axes[0].set_title(f"not converged: {status.name}", loc="left", fontsize="medium")
    return ax


def plot_history(solution: Solution, item: Index | None, ax: AxesArgument) -> AxesArgument:
    """See `Result.plot_convergence`."""
    _require_matplotlib()
    status, taken = _numbers(solution.status).ravel(), _numbers(solution.iterations).ravel()
    if item is None:  # of a large batch, the failures and the slowest
        items = np.lexsort((-taken, status == Status.CONVERGED))
    else:
        items = np.array([_read_item(item, solution.status.shape)])
    items = items[status[items] != Status.NON_FINITE][:_MOST_CURVES]
    ax, axes = _axes(ax, (1, 2, 3, 4), (2, 2), (8, 5.5))
    for axis, name in zip(axes, _QUANTITIES, strict=False):
        values = _numbers(getattr(solution.history, name)).reshape(
            len(solution.history), len(status)
        )
        curves = [values[: int(taken[i]), i] for i in items]
        _draw_history(axis, name, curves, status[items] == Status.CONVERGED)
    if (status[items] != Status.CONVERGED).any():
        handles = {line.get_label(): line for line in axes[0].lines}
        axes[0].legend(handles.values(), handles.keys(), fontsize="small")
    return ax


def _draw_series(axes: list[Axes], track: _Track, components: list[int], unit: str) -> None:
    shared = len(axes) < len(components)
    marker = "o" if len(track.mean) == 1 else None
    for place, i in enumerate(components):
        axis, mean = axes[0 if shared else place], track.mean[:, i]
        label = track.names[i] if shared else "estimate"
        (line,) = axis.plot(track.times, mean, marker=marker, label=label)
        last = not shared or place == len(components) - 1  # one legend entry serves all
        if track.cov is not None:
            half = track.sigmas * np.sqrt(track.cov[:, i, i].clip(0))
            style = {"color": line.get_color(), "alpha": 0.2, "linewidth": 6 if marker else 0}
            label = f"±{track.sigmas:g} std" if last else "_band"
            axis.fill_between(track.times, mean - half, mean + half, label=label, **style)
        if track.truth is not None:
            _draw_truth(axis, track.times, track.truth[:, i], "truth" if last else "_truth")
        axis.set_ylabel("state" if shared else track.names[i])
        axis.margins(x=0.01)
    axes[-1].set_xlabel(unit)
    above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0, "frameon": False}
    axes[0].legend(ncols=4, fontsize="small", **above)


def _draw_plane(axis: Axes, track: _Track, pair: list[int]) -> None:
    from matplotlib.patches import Ellipse

    mean = track.mean[:, pair]
    (line,) = axis.plot(*mean.T, marker="o", markevery=[0], label="estimate")
    if track.cov is not None:
        rows = np.linspace(0, len(mean) - 1, min(len(mean), _MOST_ELLIPSES)).round().astype(int)
        colour = line.get_color()
        for row in rows:
            variances, directions = np.linalg.eigh(track.cov[row][np.ix_(pair, pair)])
            width, height = 2 * track.sigmas * np.sqrt(variances.clip(0))
            angle = math.degrees(math.atan2(directions[1, 0], directions[0, 0]))
            ellipse = Ellipse(tuple(mean[row]), width, height, angle=angle, linewidth=0.6)
            label = "_ellipse" if row else f"{track.sigmas:g} std"
            ellipse.set(facecolor=(colour, 0.1), edgecolor=(colour, 0.45), label=label)
            axis.add_patch(ellipse)
    if track.truth is not None:
        _draw_truth(axis, track.truth[:, pair[0]], track.truth[:, pair[1]], "truth")
    axis.set(xlabel=track.names[pair[0]], ylabel=track.names[pair[1]])
    axis.set_aspect("equal", adjustable="datalim")
    axis.autoscale_view()
    axis.legend(loc="best", fontsize="small")


def _draw_truth(axis: Axes, x: np.ndarray, y: np.ndarray, label: str) -> None:
    known = np.pad(np.isfinite(y), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]  # a line would not show these
    dots = {"marker": ".", "markevery": alone} if alone.any() else {}
    axis.plot(x, y, label=label, **_TRUTH, **dots)


def _draw_history(axis: Axes, name: str, curves: list[np.ndarray], converged: np.ndarray) -> None:
    from matplotlib.ticker import MaxNLocator

    style = {"marker": ".", "linewidth": 1.2, "alpha": max(0.25, max(len(curves), 1) ** -0.3)}
    values = np.concatenate([[], *curves])
    positive = values[values > 0]
    for curve, good in zip(curves, converged, strict=True):
        if name == "predicted_decrease":  # 0 stands for "none", and has no logarithm
            curve = np.where(curve > 0, curve, np.nan)
        label, colour = ("converged", "C0") if good else ("not converged", "C3")
        colours = {} if good and len(curves) == 1 else {"color": colour, "zorder": 2 if good else 3}
        axis.plot(np.arange(1, len(curve) + 1), curve, label=label, **style, **colours)
    wide = len(positive) > 0 and positive.max() > 100 * positive.min()
    if len(positive) and (name == "predicted_decrease" or (wide and values.min() > 0)):
        axis.set_yscale("log")
    elif wide and name == "damping":
        axis.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(positive.min())))
        axis.yaxis.get_major_locator().set_params(numticks=7)
    elif name in ("step_size", "damping"):  # from zero, also where the curve is flat
        axis.update_datalim([(1, 0), (1, values.max(initial=0) or 1)])
        axis.autoscale_view()
    axis.set(xlabel="iteration", ylabel=name.replace("_", " "))
    axis.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def _require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise ImportError("Plots need matplotlib: run `pip install matplotlib`.") from error


def _axes(
    ax: AxesArgument, counts: tuple[int, ...], grid: tuple[int, int], inches: tuple[float, float]
) -> tuple[AxesArgument, list[Axes]]:
    """What to return, and the same as a flat list: the user's axes, or those of a new figure."""
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        figure, ax = pyplot.subplots(*grid, sharex=True, figsize=inches, layout="constrained")
        figure.align_ylabels()
        for axis in figure.axes:
            axis.grid(alpha=0.25)
            axis.tick_params(labelbottom=grid[1] > 1 or axis is figure.axes[-1])
    axes = list(np.array(ax, dtype=object).flat)
    if odd := [axis for axis in axes if not isinstance(axis, Axes)]:
        raise TypeError(f"ax: expected matplotlib axes, got {type(odd[0]).__name__}")
    if len(axes) not in counts:
        wanted = " or ".join(map(str, sorted(set(counts))))
        raise ValueError(f"ax: expected {wanted} axes, got {len(axes)}")
    return ax, axes


def _read_track(
    solution: Solution,
    get_cov: Callable[[], Tensor],
    index: int,
    truth: Data | None,
    times: Data | None,
    names: Sequence[str] | None,
    sigmas: float,
) -> _Track:
    count, steps, size = solution.problem.shape
    if solution.status.flatten()[index] == Status.NON_FINITE:
        cause = Status.NON_FINITE.cause
        raise ValueError(f"item: expected a trajectory with an estimate, got one where {cause}")
    if isinstance(sigmas, bool) or not isinstance(sigmas, numbers.Real):
        raise TypeError(f"sigmas: expected a number, got {sigmas!r}")
    if not 0 <= float(sigmas) < math.inf:
        raise ValueError(f"sigmas: expected a finite number of at least 0, got {sigmas}")
    names = [f"x[{i}]" for i in range(size)] if names is None else names
    if isinstance(names, str) or not hasattr(names, "__len__") or len(names) != size:
        raise ValueError(f"names: expected {size} names, one for each component, got {names!r}")
    times = np.arange(steps) if times is None else times
    times = _numbers(times) if isinstance(times, Tensor) else np.asarray(times)
    if times.shape != (steps,):
        raise ValueError(f"times: expected shape ({steps},), got {times.shape}")

    length = int(solution.problem.lengths[index])
    mean = _numbers(solution.x[index, :length].to(solution.dtype))
    cov = _numbers(get_cov().reshape(count, steps, size, size)[index, :length]) if sigmas else None
    if truth is not None:
        truth = _read_truth(truth, (*solution.status.shape, steps, size), index)[:length]
        if not (space := solution.problem.space).is_flat:  # draw it on the estimate's own turn
            estimate = torch.from_numpy(mean)
            truth = space.plus(estimate, space.minus(torch.from_numpy(truth), estimate)).numpy()
    return _Track(mean, cov, truth, times[:length], list(names), float(sigmas))


def _read_truth(truth: Data | None, shape: tuple[int, ...], index: int) -> np.ndarray:
    """One item's (T, d), with NaN for the components that were left out."""
    values, (steps, size) = as_tensor("truth", truth), shape[-2:]
    values = values.unsqueeze(-1) if values.ndim == 1 else values
    if values.ndim < 2 or values.shape[-2] != steps or values.shape[-1] > size:
        raise ValueError(
            f"truth: expected shape (..., {steps}, {size}), or its leading columns, "
            f"got {tuple(values.shape)}"
        )
    values = flatten_batch("truth", values, tuple(shape[:-2]), 2)
    own = _numbers(values[index % len(values)])
    return np.pad(own, ((0, 0), (0, size - own.shape[1])), constant_values=np.nan)


def _read_item(item: Index | None, shape: torch.Size) -> int:
    """The place in the flattened batch."""
    wanted = f"item: expected one index for each axis of the batch shape {tuple(shape)}"
    indices = [0] * len(shape) if item is None else item
    indices = indices.tolist() if hasattr(indices, "tolist") else indices
    indices = indices if isinstance(indices, list | tuple) else [indices]
    if any(isinstance(i, bool) or not isinstance(i, numbers.Integral) for i in indices):
        raise TypeError(f"{wanted}, got {item!r}")
    pairs = list(zip(indices, shape, strict=False))
    if len(indices) != len(shape) or any(not -size <= i < size for i, size in pairs):
        raise ValueError(f"{wanted}, got {item!r}" if shape.numel() else f"{wanted}, got no items")
    return int(np.arange(shape.numel()).reshape(shape)[tuple(indices)])


def _read_components(name: str, value: Sequence[int], size: int) -> list[int]:
    indices = as_indices(name, value)
    if not within(name, indices, size):
        raise ValueError(f"{name}: expected at least one component, got {value!r}")
    return [i % size for i in indices]


def _numbers(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()
