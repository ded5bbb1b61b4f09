"""The report of one solve's failures, in the Markdown of TensorBoard's Text tab."""

import numpy as np
import torch
from torch import Tensor

from ..._minimize.ending import describe_evidence
from ..._minimize.history import Failures, Record
from ..._minimize.status import Status
from ..._results.report import name_item

_EXPLAINED, _NAMED = 8, 200  # items of each status: in the table, and by index below it


def write(
    record: Record,
    failures: Failures,
    ranked: dict[Status, np.ndarray],
    drawn: int,
    where: str,
    unreported: int,
) -> str:
    """The items come first and the advice last, since the tab shows only a few lines at once.

    Args:
        record, failures: the solve's last record, and its `failures`.
        ranked: for each status its places in the flat batch, the worst first.
        drawn: the place of the item in the pictures.
        where: the training step, in words.
        unreported: how many solves with failures had no report since the last one.
    """
    shape, failed = record.status.shape, sum(map(len, ranked.values()))
    counts = ", ".join(f"{len(places)} `{kind.name}`" for kind, places in ranked.items())
    head = f"**{failed} of {shape.numel()} trajectories did not converge at {where}:** {counts}."
    if shape:
        head += f" The pictures show item {name_item(drawn, shape)}."
    if unreported:
        head += f" Solves with failures since the last report, only counted: {unreported}."
    table = ["| item | status | iterations | cost | why |", "|---|---|---|---|---|"]
    notes = []
    for kind, places in ranked.items():
        table += [_row(record, failures, int(place), kind) for place in places[:_EXPLAINED]]
        notes.append(f"**`{kind.name}`**: {kind.cause}. {kind.remedy}")
        if len(rest := np.sort(places[_EXPLAINED:])):
            names = ", ".join(name_item(place, shape) for place in rest[:_NAMED])
            more = f" and {len(rest) - _NAMED} more" * (len(rest) > _NAMED)
            notes.append(f"Its other items: {names}{more}.")
    weights = _broken_weights(failures) if Status.NON_FINITE in ranked else []
    return "\n\n".join([head, *weights, "\n".join(table), *notes])


def _row(record: Record, failures: Failures, item: int, kind: Status) -> str:
    why = describe_evidence(failures.evidence[item])
    if kind == Status.NON_FINITE:
        why = "; ".join([why, *_broken_rows(failures, item)])
    name = name_item(item, record.status.shape) if record.status.ndim else "the only one"
    taken, cost = int(record.iterations.flatten()[item]), float(failures.progress[-1].cost[item])
    return f"| {name} | `{kind.name}` | {taken} | {cost:.6g} | {why} |"


def _broken_rows(failures: Failures, item: int) -> list[str]:
    """Where the item's data are too large or, if they are not, where its states break down."""
    length = int(failures.lengths[item])
    y, x = failures.y[item, :length], failures.x[item, :length]
    inputs = failures.inputs[item % len(failures.inputs), :length]
    # NaN in the data marks what is missing or unused.
    found = _first("y", y, y.isinf()) + _first("inputs", inputs, inputs.isinf())
    if not failures.prior_mean[item % len(failures.prior_mean)].isfinite().all():
        found.append("its prior is not finite")
    overflowing = _first("y", y, y.square().isinf())
    return found or overflowing or _first("the state", x, ~x.isfinite())


def _first(name: str, values: Tensor, broken: Tensor) -> list[str]:
    """A phrase on the first of `values` (T, n) that is `broken`, if any is."""
    return [
        f"{name} is {float(values[row, column])} at row {row}, column {column}"
        for row, column in broken.nonzero()[:1].tolist()
    ]


def _broken_weights(failures: Failures) -> list[str]:
    """After a training step has diverged every item fails, and none of them is to blame."""
    return [
        f"**The model's `{name}` reads a parameter or another tensor that holds NaN.**"
        for name, weights in failures.weights.items()
        if any(weight.isnan().any() for weight in weights if weight.layout == torch.strided)
    ]
