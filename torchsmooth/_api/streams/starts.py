"""Where the solve of a window begins."""

import torch
from torch import Tensor

from ..._engines.engine import Engine
from ..._minimize.outliers import against_gaussian, has_tails
from ..._minimize.start import starting_points
from ..._runtime.small import is_true
from .state import appended, rows_from

_SURPRISING = 1.5  # for one Gaussian measurement, an error of two standard deviations


def extended(engine: Engine, x: Tensor, lengths: Tensor | None, new_rows: int) -> Tensor:
    """The last solution x (B, T, d), with the prediction of the first new row in all of them.

    `engine` has the old and the new rows. `lengths` (B, 1) are those of x, unless all are T.
    """
    problem, steps, inputs = engine.problem, x.shape[1], engine.problem.inputs
    if not steps:
        return problem.space.inside(problem.prior_mean).expand(-1, new_rows, -1)
    x = x if x.dtype is problem.y.dtype else x.to(problem.y.dtype)
    if lengths is None:
        last, row = x.select(1, -1), inputs.select(1, min(steps, inputs.shape[1] - 1))
    else:
        first = problem.space.inside(problem.prior_mean[:, 0])
        last = rows_from(x, lengths - 1, 1)[:, 0].where(lengths > 0, first)
        row = rows_from(inputs.expand(len(x), -1, -1), lengths, 1)[:, 0]
    new = _next_states(engine, last, row).unsqueeze(1)
    return appended(x, new if new_rows == 1 else new.expand(-1, new_rows, -1), lengths, 0)


def _next_states(engine: Engine, last: Tensor, inputs: Tensor) -> Tensor:
    """(B, d): where the dynamics take the `last` states (B, d), under these inputs (B or 1, p)."""
    term, space = engine.problem.terms.transition, engine.problem.space
    given = {"previous": last, "inputs": inputs}
    rows = [given[name] for name in term.reads("predict")]
    found = engine.evaluate(term, "predict", rows)["prediction"]
    # Dynamics that wrap an angle must not make the trajectory jump.
    return found if space.is_flat else space.plus(last, space.minus(found, last))


def start_of(engine: Engine, x: Tensor, is_warm: Tensor, new_rows: int, starts: int) -> Tensor:
    """The start (B, T, d) for a window, as a tensor of its own.

    Args:
        x: the window's part of `extended`, which ends in the `new_rows`.
        is_warm: (B, 1). The other streams start as `smooth` would.
        starts: that option of `smooth`.
    """
    problem, x = engine.problem, x.clone(memory_format=torch.contiguous_format)
    if new_rows > 1 and len(items := is_warm.nonzero()[:, 0]):
        # The new rows follow their own data. The window's prior says roughly how far they may.
        rows = problem.lengths[items] - new_rows + torch.arange(new_rows, device=x.device)
        tail = problem.window(items, rows).replace(
            lengths=torch.full_like(rows[:, :1], new_rows),
            prior_mean=x[items[:, None], rows[:, :1]],
        )
        x[items[:, None], rows] = _from_nothing(engine.on(tail), 1)
    if has_tails(problem):
        # The last solution has written off what it did not believe, and would never look again.
        for some, part in engine.parts(is_warm[:, 0] & _are_surprising(engine, x, new_rows)):
            x[some] = against_gaussian(part, lambda _, own=x[some]: own.clone())  # type: ignore[misc]
    if not is_true(is_warm):
        items = (~is_warm).nonzero()[:, 0]
        x[items] = _from_nothing(engine.on(problem.select(items)), starts)
    return x


def _are_surprising(engine: Engine, x: Tensor, new_rows: int) -> Tensor:
    """(B,): whether the loss of a new row at x is well above what noise usually gives."""
    problem = engine.problem
    loss = engine.inspect.ask("cost", (problem.terms.observation,), x=x)["loss"]
    seen = (~problem.y.isnan()).sum(2)
    is_new = torch.arange(x.shape[1], device=x.device) >= problem.lengths - new_rows
    return (is_new & (loss > seen / 2 + _SURPRISING * seen.sqrt())).any(1)


def _from_nothing(engine: Engine, starts: int) -> Tensor:
    """The last of so many starts, since the solve adds the others to a given one."""
    return starting_points(engine, starts)[-1]
