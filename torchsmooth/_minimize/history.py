"""What a solve did, by iteration."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, overload

import torch
from torch import Tensor

from .._cost.problem import Problem
from .status import Status


class Progress(NamedTuple):
    """One iteration as the loop reports it: the tensors of a `Record`, each (B,)."""

    cost: Tensor
    predicted_decrease: Tensor
    step_size: Tensor
    damping: Tensor
    status: Tensor
    iterations: Tensor


class Log(Sequence[Progress]):
    """The iterations of a `Loop`, put together from its `log` when they are asked for.

    Args:
        table: the loop's `log`.
        moves, status, iterations: (B,), as they are after the last iteration.
        any_allowed: whether iterations were; then there is one even if no item has moved.
        final: (B,), the status to show for the last iteration, if not `status`.
    """

    def __init__(
        self,
        table: Tensor,
        moves: Tensor,
        status: Tensor,
        iterations: Tensor,
        any_allowed: bool,
        final: Tensor | None = None,
    ) -> None:
        self._table, self._moves, self._status, self._iterations = table, moves, status, iterations
        self._any_allowed, self._final = any_allowed, final

    def ending_in(self, final: Tensor) -> "Log":
        parts = self._table, self._moves, self._status, self._iterations, self._any_allowed
        return Log(*parts, final)

    @functools.cached_property
    def _length(self) -> int:
        return max(int(self._any_allowed), int(self._moves.max()) if len(self._moves) else 0)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: Any) -> Any:
        number = range(1, len(self) + 1)[index]
        if number < len(self) or self._final is None:
            return self.after(number)
        return self.after(number)._replace(status=self._final)

    def after(self, number: int) -> Progress:
        """That iteration. An item that had stopped keeps its last values, with a step size of 0."""
        rows = self._moves.clamp_max(number)[:, None, None].expand(-1, 1, 4)
        cost, predicted, step_size, damping = self._table.gather(1, rows)[:, 0].unbind(1)
        status = self._status.masked_fill(self._moves > number, Status.RUNNING)
        moved, iterations = self._moves >= number, self._iterations.clamp_max(number)
        return Progress(cost, predicted, step_size * moved, damping, status, iterations)


class Failures(NamedTuple):
    """What explains the failures of a finished solve, over all its B items.

    The tensors are the solve's own, without copies and without a graph, and NaN is left in them.
    """

    progress: list[Progress]  # of each iteration
    evidence: Tensor  # (B, 3): see `Ending`
    x: Tensor  # (B, T, d)
    y: Tensor  # (B, T, m)
    inputs: Tensor  # (B or 1, T or 1, p)
    lengths: Tensor  # (B, 1)
    prior_mean: Tensor  # (B or 1, 1, d)
    weights: dict[str, list[Tensor]]  # what each of the model's functions reads, by its name

    @classmethod
    def of(cls, problem: Problem, progress: list[Progress], evidence: Tensor, x: Tensor) -> Self:
        weights = {f.name: [w.detach() for w in f.captured] for f in problem.terms.functions}
        data = problem.y.detach(), problem.inputs.detach(), problem.lengths
        return cls(progress, evidence, x.detach(), *data, problem.prior_mean.detach(), weights)


@dataclasses.dataclass(frozen=True)
class Record:
    """One iteration, as a `callback` gets it. Tensors are `(...)`, one entry for each trajectory.

    A trajectory that has stopped keeps its last values, with a step size of 0. With several starts
    it is the best so far, and the rows of a long forecast are zero until the last record.

    Attributes:
        iteration: its number, from 1.
        cost: after the step.
        predicted_decrease: of the step; 0 where no positive definite model gave one.
        step_size: the share of the step that was taken.
        damping: what was added to the Hessian.
        status: `Status.RUNNING` until a trajectory stops.
        iterations: how many each has taken so far.
        mean: `(..., T, d)`, the iterate. A callback gets it, and `history` does not keep it.
    """

    iteration: int
    cost: Tensor
    predicted_decrease: Tensor
    step_size: Tensor
    damping: Tensor
    status: Tensor
    iterations: Tensor
    mean: Tensor | None = None
    # For the TensorBoard logger, in a callback's last record if any trajectory failed. It travels
    # here so that it also reaches a logger that is called from the user's own callback.
    failures: Failures | None = dataclasses.field(default=None, repr=False, compare=False)

    @property
    def converged(self) -> Tensor:
        """Flags `(...)`."""
        return self.status == Status.CONVERGED

    @property
    def last(self) -> bool:
        """Whether the solve ends with this iteration."""
        return not (self.status == Status.RUNNING).any()


def present(values: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """A finite copy of per-item values (B, ...) in the user's batch shape and dtype."""
    real = values.is_floating_point()
    copy = values.to(dtype).nan_to_num(0.0, 0.0, 0.0) if real else values.clone()
    return copy.contiguous().view((*shape, *values.shape[1:]))


class History(Sequence[Record]):
    """The `Record` of each iteration; `history[i]` is one.

    `cost`, `predicted_decrease`, `step_size` and `damping` stack theirs to `(iterations, ...)`.
    """

    def __init__(
        self,
        entries: Sequence[Progress],
        shape: tuple[int, ...],
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        """A view of `entries`, which may still grow, in the user's batch shape and dtype."""
        self._entries, self._shape = entries, shape
        self._like = torch.empty(0, *shape, dtype=dtype, device=device)

    def __len__(self) -> int:
        return len(self._entries)

    @overload
    def __getitem__(self, index: int) -> Record: ...

    @overload
    def __getitem__(self, index: slice) -> list[Record]: ...

    def __getitem__(self, index: int | slice) -> Record | list[Record]:
        position = range(len(self))[index]
        if isinstance(position, range):
            return [self[i] for i in position]
        parts = (present(x, self._shape, self._like.dtype) for x in self._entries[position])
        cost, decrease, step_size, damping, status, iterations = parts
        return Record(position + 1, cost, decrease, step_size, damping, status, iterations)

    def __repr__(self) -> str:
        return f"History({len(self)} iterations of cost, predicted_decrease, step_size, damping)"

    def _stack(self, name: str) -> Tensor:
        return torch.stack([getattr(record, name) for record in self]) if self else self._like

    cost = functools.cached_property(lambda self: self._stack("cost"))
    predicted_decrease = functools.cached_property(lambda self: self._stack("predicted_decrease"))
    step_size = functools.cached_property(lambda self: self._stack("step_size"))
    damping = functools.cached_property(lambda self: self._stack("damping"))
