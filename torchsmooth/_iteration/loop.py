"""The one loop that runs every method, on every path."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from .convergence import settle
from .directions import Direction
from .methods import Method
from .negligible import constrain_negligible
from .run import Run
from .status import Status
from .step_rules import StepRule


class Progress(NamedTuple):
    """One iteration, with an entry (B,) for each item."""

    cost: Tensor
    predicted_decrease: Tensor
    step_size: Tensor
    damping: Tensor
    status: Tensor
    iterations: Tensor


def iterate(run: Run, method: Method, max_iterations: int) -> None:
    """Iterate until every item has stopped."""
    for _ in iterations(run, method.direction(run), method.rule(run), max_iterations):
        pass


def iterations(
    run: Run, direction: Direction, rule: StepRule, max_iterations: int
) -> Iterator[Progress]:
    """Yield after each iteration, until every item has stopped.

    The step that certifies a minimum is taken too, and counts only if it is an item's first.
    """
    run.iterations = run.iterations + run.active * min(max_iterations, 1)
    _propose(run, direction)
    settle(run, direction, may_move=max_iterations > 0)
    for iteration in range(1, max_iterations + 1):
        run.iterations = run.iterations.masked_fill(run.active, iteration)
        predicted, damping = run.step.decrease.clone(), run.damping
        if (stuck := rule.take()) is not run.nobody:
            run.stop(stuck & run.active & ~direction.has_another_try(), Status.STALLED)
        _propose(run, direction)
        settle(run, direction, may_move=True)
        if iteration == max_iterations:
            run.stop(run.active, Status.MAX_ITERATIONS)
        yield Progress(run.cost, predicted, run.size, damping, run.status, run.iterations)
        if not run.active.any():
            break
    run.stop(run.active, Status.MAX_ITERATIONS)


def _propose(run: Run, direction: Direction) -> None:
    direction.propose(run.active)
    if (changed := constrain_negligible(run)) is not run.nobody:
        direction.propose(changed)
