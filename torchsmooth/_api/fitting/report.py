"""What `fit` returns."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .errors import Errors, LazyErrors
from .parameters import Parameters

_MOST_LISTED = 64  # entries of one tensor


class Row(NamedTuple):
    """A line of the table."""

    name: str
    estimate: float | None  # None for a tensor that is too large to list
    error: float | None


class Estimates(NamedTuple):
    """What the report needs for `std_error`."""

    parameters: Parameters
    position: Tensor
    errors: LazyErrors


@dataclasses.dataclass(frozen=True)
class FitReport:
    """What `fit` did. `print(report)` shows the estimates with their standard errors.

    A pickled or deep-copied report keeps that table, and has no `std_error`.

    Attributes:
        log_likelihood: summed over the trajectories, at the fitted parameters.
        history: the same, at the start and after each step.
        steps: how many were taken.
        converged: whether a Newton step would gain next to nothing.
        message: why it stopped, and what else is to be known.
    """

    log_likelihood: float
    history: list[float] = dataclasses.field(repr=False)
    steps: int
    converged: bool
    message: str = ""

    def std_error(self, what: Tensor | Callable[[], Tensor]) -> Tensor:
        """The standard errors of a fitted tensor, or of what a function computes from such tensors.

        They come from the observed information, by the delta method, in the shape of `what`. The
        function takes no arguments, and runs with the fitted values in place. An error is inf if
        the data cannot determine that number, and NaN for a variance that goes to zero. With more
        than 64 parameters the first call measures the Hessian, at two gradients for each.
        """
        if (estimates := vars(self).get("_estimates")) is None:
            raise RuntimeError(
                "This report is a copy, which has no hold on the fitted tensors. Its table has "
                "their errors; for others, call fit with steps=0."
            )
        parameters = estimates.parameters
        with torch.inference_mode(False), torch.enable_grad(), parameters.at(estimates.position):
            errors = estimates.errors()
            for i, tensor in enumerate(parameters.tensors):
                if id(what) == id(tensor):
                    found = parameters.split(errors.of_coordinates())[i]
                    return found.to(tensor.dtype).to(tensor.device)
            return errors.of(_computed(what, parameters))

    def __str__(self) -> str:
        head = f"log-likelihood {self.log_likelihood:.10g} after {self.steps} steps"
        lines = [head, *self.message.splitlines()]
        rows = [("", "estimate", "std error"), *map(_cells, vars(self).get("_rows", ()))]
        if len(rows) > 1:
            name, value, error = (max(map(len, column)) for column in zip(*rows, strict=True))
            lines += [
                "",
                *(f"{a:<{name}}  {b:>{value}}  {c:>{error}}".rstrip() for a, b, c in rows),
            ]
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_estimates"}


def with_estimates(report: FitReport, estimates: Estimates, rows: list[Row]) -> FitReport:
    """They are no fields, so `dataclasses.asdict` and `==` see plain numbers only."""
    vars(report).update(_estimates=estimates, _rows=rows)
    return report


def table_of(parameters: Parameters, errors: Errors | None) -> list[Row]:
    """A row for each entry of `Parameters.quantities`."""
    rows = []
    for name, values in parameters.quantities():
        if values.numel() > _MOST_LISTED:
            rows.append(Row(f"{name}, of shape {tuple(values.shape)}", None, None))
            continue
        spread = None if errors is None else errors.of(values.cpu().double())
        for index in np.ndindex(*values.shape):
            label = f"{name}{list(index)}" if values.numel() > 1 else name
            error = None if spread is None else spread[index].item()
            rows.append(Row(label, values[index].item(), error))
    return rows


def _cells(row: Row) -> tuple[str, str, str]:
    estimate = "" if row.estimate is None else f"{row.estimate:.6g}"
    if row.error is None or math.isfinite(row.error):
        return row.name, estimate, "" if row.error is None else f"{row.error:.4g}"
    return row.name, estimate, "at a limit" if math.isnan(row.error) else "undetermined"


def _computed(what: Any, parameters: Parameters) -> Tensor:
    value = what() if callable(what) else what
    if not isinstance(value, Tensor):
        raise TypeError(
            "what: expected a fitted tensor, or a function of no arguments that returns a tensor, "
            f"got {type(value).__name__}"
        )
    reached = value.requires_grad and torch.autograd.grad(
        value.sum(), parameters.tensors, retain_graph=True, allow_unused=True
    )
    if not reached or all(x is None for x in reached):
        raise ValueError(
            "what: expected a fitted tensor, or one that is computed from them with gradients, got "
            f"one of shape {tuple(value.shape)} that depends on none"
        )
    return value
