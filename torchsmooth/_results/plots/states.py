"""Draw one trajectory: its states over time or in a plane, or its outputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ..._inputs.arrays import Data
from ..._inputs.checks import check_choice
from ..._minimize.status import Status
from ..solution import Solution
from .arguments import AxesArgument, Index, get_axes, read_components, read_item, require_matplotlib
from .measurements import as_outputs, with_measurements
from .track import Track, read_names, read_track

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ELLIPSES = 20
_TRUTH = {"color": "0.15", "linestyle": "--", "linewidth": 1.1}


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
    measurements: bool,
    outputs: bool,
) -> AxesArgument:
    """See `Result.plot`; `cov` is called only if the bands need it."""
    require_matplotlib()
    check_choice("measurements", measurements, (True, False))
    check_choice("outputs", outputs, (True, False))
    if plane is not None and components is not None:
        raise ValueError(f"components: expected None with a plane, got {components!r}")
    if plane is not None and outputs:
        raise ValueError(f"plane: expected None with outputs=True, got {plane!r}")
    if outputs and not solution.has_model:
        raise ValueError(
            "outputs: expected False for a copied result, which has no model, got True"
        )
    problem, index = solution.problem, read_item(item, solution.status.shape)
    track = read_track(solution, cov, index, truth, times, None if outputs else names, sigmas)
    if outputs:
        track = as_outputs(track, problem, index, read_names(names, "y", problem.y.shape[2]))
    size = track.mean.shape[1]
    if plane is None:
        shown = read_components(
            "components", range(size) if components is None else components, size
        )
    elif len(shown := read_components("plane", plane, size)) != 2:
        raise ValueError(f"plane: expected two component indices, got {plane!r}")
    if not measurements:
        track = track._replace(measured=())
    elif not outputs and solution.has_model:
        track = with_measurements(track, problem, index, sorted(set(shown)))
    if plane is None:
        ax, axes = get_axes(ax, (1, len(shown)), (len(shown), 1), (7, 1.2 + 1.4 * len(shown)))
        _draw_series(axes, track, shown, "output" if outputs else "state")
        axes[-1].set_xlabel("step" if times is None else "time")
    else:
        ax, axes = get_axes(ax, (1,), (1, 1), (6, 5))
        _draw_plane(axes[0], track, shown)
    if (status := Status(int(solution.status.flatten()[index]))) != Status.CONVERGED:
        above_legend = {"pad": 24} if plane is None else {}
        title = f"not converged: {status.name}"
        axes[0].set_title(title, loc="left", fontsize="medium", **above_legend)
    return ax


def _draw_series(axes: list[Axes], track: Track, components: list[int], kind: str) -> None:
    shared = len(axes) < len(components)
    marker = "o" if len(track.mean) == 1 else None
    for place, i in enumerate(components):
        axis = axes[0 if shared else place]
        label = track.names[i] if shared else "estimate"
        (line,) = axis.plot(track.times, track.mean[:, i], marker=marker, label=label)
        if track.low is not None and track.high is not None:
            style = {"color": line.get_color(), "alpha": 0.2, "linewidth": 6 if marker else 0}
            edges = track.low[:, i], track.high[:, i]
            axis.fill_between(track.times, *edges, label=f"±{track.sigmas:g} std", **style)
        if track.truth is not None:
            _draw_truth(axis, track.times, track.truth[:, i], "truth")
        for values in (values for component, values in track.measured if component == i):
            _draw_measured(axis, track.times, values, line.get_color() if shared else "C1")
        axis.set_ylabel(kind if shared else track.names[i])
        axis.margins(x=0.01)
    if track.used < len(track.mean):
        span = track.times[max(track.used - 1, 0)], track.times[-1]
        for axis in axes:
            axis.axvspan(*span, color="0.5", alpha=0.15, linewidth=0, zorder=0, label="forecast")
    above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0, "frameon": False}
    # One entry serves all panels, of which the first need not be a measured one.
    entries = {
        label: handle
        for axis in axes
        for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    axes[0].legend(entries.values(), entries.keys(), ncols=5, fontsize="small", **above)


def _draw_plane(axis: Axes, track: Track, pair: list[int]) -> None:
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
    if track.used < len(mean):
        axis.plot(*mean[max(track.used - 1, 0) :].T, color="C4", linewidth=2.5, label="forecast")
    across, up = ([values for i, values in track.measured if i == wanted] for wanted in pair)
    if across and up:  # of several sensors for each, the first with the first, and so on
        count = min(len(across), len(up))
        _draw_measured(axis, np.concatenate(across[:count]), np.concatenate(up[:count]), "C1")
    axis.set(xlabel=track.names[pair[0]], ylabel=track.names[pair[1]])
    axis.set_aspect("equal", adjustable="datalim")
    axis.autoscale_view()
    axis.legend(loc="best", fontsize="small")


def _draw_measured(axis: Axes, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    area = float(np.clip(1500 / max(np.isfinite(y).sum(), 1), 3, 14))  # many dots hide the band
    axis.scatter(x, y, area, color=colour, alpha=0.8, linewidths=0, label="measured", zorder=1.5)


def _draw_truth(axis: Axes, x: np.ndarray, y: np.ndarray, label: str) -> None:
    known = np.pad(np.isfinite(y), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]  # a line would not show these
    dots = {"marker": ".", "markevery": alone} if alone.any() else {}
    axis.plot(x, y, label=label, **_TRUTH, **dots)
