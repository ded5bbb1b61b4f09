"""Draw the course of a solve by iteration, and name the items that failed."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._minimize.status import Status
from ..report import name_item
from ..solution import Solution
from .arguments import AxesArgument, Index, as_numbers, get_axes, read_item, require_matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES, _MOST_NAMES = 100, 4
_QUANTITIES = ("cost", "predicted_decrease", "step_size", "damping")
_OWN_COLOURS = ("C3", "C1", "C4", "C5", "C6", "C8")  # of the first failed items

Style = dict[str, Any]  # keywords of `Axes.plot`


def plot_history(solution: Solution, item: Index | None, ax: AxesArgument) -> AxesArgument:
    """See `Result.plot_convergence`."""
    require_matplotlib()
    status, taken = as_numbers(solution.status).ravel(), as_numbers(solution.iterations).ravel()
    if item is None:  # of a large batch, the failures and the slowest
        items = np.lexsort((-taken, status == Status.CONVERGED))
    else:
        items = np.array([read_item(item, solution.status.shape)])
    styles = _styles(items, status, solution.status.shape)
    drawn = items[status[items] != Status.NON_FINITE][:_MOST_CURVES]
    own_figure = ax is None
    ax, axes = get_axes(ax, (1, 2, 3, 4), (2, 2), (8, 5.5))
    for axis, name in zip(axes, _QUANTITIES, strict=False):
        values = as_numbers(getattr(solution.history, name)).reshape(
            len(solution.history), len(status)
        )
        curves = [values[: int(taken[i]), i] for i in drawn]
        _draw_history(axis, name, curves, [styles[i] for i in drawn])
    if (status[items] != Status.CONVERGED).any():
        from matplotlib.lines import Line2D

        by_label = {style["label"]: style for style in styles.values()}
        handles = [Line2D([], [], **style | {"alpha": 1}) for style in by_label.values()]
        if own_figure:
            where = {"loc": "outside upper center", "ncols": 2, "frameon": False}
            axes[0].figure.legend(handles=handles, fontsize="small", **where)
        else:
            axes[0].legend(handles=handles, fontsize="small")
    return ax


def _styles(items: np.ndarray, status: np.ndarray, shape: tuple[int, ...]) -> dict[int, Style]:
    """For each of `items`: a colour and a label of its own, or those of the rest of its status."""
    styles: dict[int, Style] = {}
    failed = items[~np.isin(status[items], (Status.CONVERGED, Status.NON_FINITE))]
    for i, colour in zip(failed, _OWN_COLOURS, strict=False):
        label = _label(Status(int(status[i])), [i], shape)
        styles[i] = {"label": label, "color": colour, "alpha": 1, "zorder": 4}
    for kind in reversed(Status):
        rest = sorted(i for i in items[status[items] == kind] if i not in styles)
        if kind == Status.CONVERGED:
            style: Style = {"label": "converged"} | ({"color": "C0"} if len(items) > 1 else {})
        elif kind == Status.NON_FINITE:
            style = {"label": f"{_label(kind, rest, shape)} (no curve)", "linestyle": "none"}
        else:
            style = {"label": _label(kind, rest, shape), "color": "0.2", "zorder": 3}
        styles |= dict.fromkeys(rest, style)
    return styles


def _label(kind: Status, items: list[int], shape: tuple[int, ...]) -> str:
    if not shape:
        return kind.name
    names = ", ".join(name_item(i, shape) for i in items[:_MOST_NAMES])
    more = f" and {len(items) - _MOST_NAMES} more" * (len(items) > _MOST_NAMES)
    return f"item{'s' * (len(items) > 1)} {names}{more}: {kind.name}"


def _draw_history(axis: Axes, name: str, curves: list[np.ndarray], styles: list[Style]) -> None:
    from matplotlib.ticker import MaxNLocator

    common = {"marker": ".", "linewidth": 1.2, "alpha": max(0.25, max(len(curves), 1) ** -0.3)}
    values = np.concatenate([[], *curves])
    positive = values[values > 0]
    for curve, style in zip(curves, styles, strict=True):
        if name == "predicted_decrease":  # 0 stands for "none", and has no logarithm
            curve = np.where(curve > 0, curve, np.nan)
        axis.plot(np.arange(1, len(curve) + 1), curve, **common | style)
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
