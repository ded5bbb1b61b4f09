"""Show each item's rows at other places than those that its problem has them in."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from .._minimize.history import Record
from .._solvers.linalg import identity
from .posterior import Posterior
from .prediction.prediction import Prediction
from .prediction.predictor import Quantity


class RowShift(NamedTuple):
    """For each of the T rows that are shown of each item, the problem's row."""

    sources: Tensor  # (..., T) in the user's batch shape; -1 for padding

    @classmethod
    def to_the_end(cls, lengths: Tensor, shown: Tensor, shape: tuple[int, ...]) -> RowShift:
        """The last `shown` of each item's `lengths` rows, both (B, 1), with padding before them."""
        ages = torch.arange(int(shown.max()), 0, -1, device=shown.device)
        return cls(torch.where(ages <= shown, lengths - ages, -1).view(*shape, -1))

    def to_the_front(self) -> RowShift:
        """The same rows, with the padding after them."""
        order = (self.sources < 0).to(torch.uint8).argsort(dim=-1, stable=True)
        return RowShift(self.sources.gather(-1, order))

    def __call__(self, values: Tensor, fill: Tensor | float = 0.0) -> Tensor:
        """`values` (..., rows, ...) as they are shown, with `fill` in the padding."""
        axis = self.sources.ndim - 1
        sources = self.sources.view(*self.sources.shape, *[1] * (values.ndim - axis - 1))
        return torch.where(sources < 0, fill, values.take_along_dim(sources.clamp_min(0), axis))

    def between(self, values: Tensor) -> Tensor:
        """The same for what belongs to each row and the next, when the padding comes first."""
        return RowShift(self.sources[..., :-1])(values)

    def for_records(self, callback: Callable[[Record], object]) -> Callable[[Record], object]:
        """A callback that shifts each record's mean for `callback`."""
        return lambda x: callback(dataclasses.replace(x, mean=self(cast("Tensor", x.mean))))


class ShiftedPosterior(Posterior):
    """Another posterior's values, with the usual placeholders in the padding."""

    def __init__(self, inner: Posterior, shift: RowShift) -> None:
        self._inner, self._shift = inner, shift

    @property
    def cov(self) -> Tensor:
        return self._shift(cov := self._inner.cov, identity(cov))

    @property
    def std(self) -> Tensor:
        return self._shift(self._inner.std, 1.0)

    @property
    def cross_cov(self) -> Tensor:
        return self._shift.between(self._inner.cross_cov)

    @property
    def log_likelihood(self) -> Tensor:
        return self._inner.log_likelihood

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        draws = self._inner.sample(n, generator).movedim(0, -1)
        return self._shift(draws).movedim(-1, 0).contiguous()

    def __reduce__(self) -> tuple[Any, ...]:
        return ShiftedPosterior, (self._inner, self._shift)


class ShiftedPrediction(Prediction):
    """The same for a prediction."""

    def __init__(self, inner: Prediction, shift: RowShift) -> None:
        vars(self).update(vars(inner))
        self._shift = shift

    def _get(self, quantity: Quantity) -> Tensor:
        values = super()._get(quantity)
        return self._shift(
            values, identity(values) if quantity == "cov" else float(quantity == "std")
        )
