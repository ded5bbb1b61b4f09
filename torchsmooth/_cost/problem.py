"""A checked batch of data with its model, in the one form that the layers above rely on."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .._solvers.linalg import FLAT, diagonal, is_flat, semidefinite_root
from .gaussian import CorrelatedGaussian, Gaussian
from .manifold import Manifold
from .penalty import Penalty
from .rows import Rows, live_rows
from .term import Question, Term
from .terms import Evaluate, Terms, Totals, call


def excess_over(expected: Tensor, cost: Tensor) -> Tensor:
    """How many standard deviations a cost lies above the expected one.

    It is judged as a chi-square, in the cube root that makes that nearly normal.
    """
    expected = expected.clamp_min(0.5)
    variance = 1 / (9 * expected)
    return ((cost / expected) ** (1 / 3) - 1 + variance) / variance.sqrt()


@dataclasses.dataclass(frozen=True)
class Problem:
    """Every tensor starts with an item and a row axis, of size 1 where all share one value.

    Roots are lower triangular, with a zero column for each direction without noise. They carry no
    gradient; the covariances do.
    """

    terms: Terms
    y: Tensor  # (B, T, m); NaN where missing or padded
    inputs: Tensor  # (B or 1, T or 1, p); anything in rows that do not use them
    lengths: Tensor  # (B, 1), int64
    prior_mean: Tensor  # (B or 1, 1, d)
    prior_cov: Tensor  # (B or 1, 1, d, d)
    prior_root: Tensor
    process_cov: Tensor  # (B or 1, T or 1, d, d); row 0 is not used
    process_root: Tensor
    noise_numbers: Tensor  # (B or 1, T or 1, ...): those of the observation's `Penalty`
    constrained: bool  # whether any root has a zero column, which makes a constraint
    learned_correlation: bool  # whether zeros off a root's diagonal may fill in under training
    # The observations' covariance, if it is singular anywhere. The numbers are then a stand-in.
    singular_noise: Tensor | None = None
    flat: tuple[int, ...] = ()  # the components whose prior variance is `FLAT` in some item
    # For rows that are not observed, where `noise_numbers` and `inputs` may hold placeholders:
    noise_function: CapturedFunction | None = None  # the covariance or scale, of a row of inputs
    input_holes: Tensor | None = None  # (B or 1, T, p): where the inputs were NaN, if any is filled
    process_numbers: Tensor | None = None  # (B or 1, T or 1, n, d), for a `CurvedTransition`
    # For `Limits`. The last three are zero until a solve sets them.
    bound_values: Tensor | None = None  # (1, 1, b)
    limit_numbers: Tensor | None = None  # (B, T, 4, n): their `Numbers`
    spread: Tensor | None = None  # (B, T, d): the variances that a barrier is stiff beside
    least_spread: Tensor | None = None  # (B, 1, d): the least of them over the rows

    @property
    def shape(self) -> tuple[int, int, int]:
        """(B, T, d)."""
        return len(self.y), self.y.shape[1], self.prior_mean.shape[2]

    @functools.cached_property
    def live(self) -> Tensor:
        """(B, T): the rows that are not padding."""
        return live_rows(self.lengths[:, 0], self.y.shape[1])

    @functools.cached_property
    def constrained_items(self) -> Tensor:
        """(B,): those with a constraint of their own. No decision may look at a neighbour's."""
        if not self.constrained:
            return torch.zeros_like(self.live[:, 0])
        prior, process = ((diagonal(x) == 0).any(-1) for x in (self.prior_root, self.process_root))
        return prior[:, 0] | (process & self.live).any(1)

    @property
    def space(self) -> Manifold:
        """That of the states."""
        return self.terms.transition.space

    @property
    def penalty(self) -> Penalty:
        """That of the measurements."""
        return self.terms.observation.penalty

    def rows(self, term: Term) -> Rows:
        """Where a term stands."""
        if term.role not in self._rows:
            self._rows[term.role] = term.rows(self.live, self.y)
        return self._rows[term.role]

    @functools.cached_property
    def _rows(self) -> dict[str, Rows]:
        return {}

    def ask(
        self, question: Question, terms: Iterable[Term], evaluate: Evaluate = call, **given: Tensor
    ) -> Totals:
        """The sum of the terms' answers over whole trajectories.

        `given` are the arrays (B, T, d) that the terms read beside the problem's own.
        """

        def read(rows: Rows, name: str) -> Tensor:
            if name == "previous":
                return rows.gather(given["x"], earlier=True)
            return rows.gather(given[name] if name in given else getattr(self, name))

        shares = []
        for term in terms:
            rows = self.rows(term)
            arguments = [read(rows, name) for name in term.reads(question)]
            shares.append((rows, evaluate(term, question, arguments)))
        return Totals(shares)

    def by_row(self, prior: Tensor, process: Tensor) -> Tensor:
        """(B or 1, T, d, d): `prior` in row 0 and `process` in the others."""
        items, steps = max(len(prior), len(process)), self.y.shape[1]
        later = process.expand(items, steps, -1, -1)[:, 1:]
        return torch.cat([prior.expand(items, -1, -1, -1), later], 1)

    def log_normaliser(self) -> Tensor:
        """(B,): what -log p(y | x) holds beside the cost."""
        total = self.ask("log_normaliser", self.terms.all)["loss"].sum(1)
        if not self.flat:
            return total
        count = is_flat(diagonal(self.prior_root)).sum((1, 2), dtype=total.dtype)
        return total - count * math.log(FLAT) / 2

    def observation_cov(self) -> Tensor:
        """Of a Gaussian penalty: variances (B or 1, T or 1, m), or matrices (..., m, m)."""
        if self.singular_noise is not None:
            return self.singular_noise
        numbers = self.noise_numbers
        return numbers if isinstance(self.penalty, CorrelatedGaussian) else numbers[:, :, 0] ** -2

    def given_inputs(self) -> Tensor:
        """`inputs` with all the NaN that the user's had."""
        holes = self.input_holes
        return self.inputs if holes is None else self.inputs.masked_fill(holes, torch.nan)

    def exact_items(self) -> Tensor:
        """(B,): those with a measurement in a row whose covariance is singular."""
        seen, cov = ~self.y.isnan(), self.singular_noise
        if cov is None:
            return torch.zeros_like(seen[:, 0, 0])
        pivots = cov if cov.ndim == 3 else diagonal(semidefinite_root(cov.detach()))
        return ((pivots == 0) & seen).flatten(1).any(1)

    @functools.cached_property
    def expected_cost(self) -> Tensor | None:
        """(B,): the cost at the right minimum if the noise model holds, where that is known."""
        if self.terms.process_noise is not None and self.terms.process_noise.functions:
            return None
        if isinstance(self.penalty, Gaussian):  # the usual case, in few operations
            return (self.y == self.y).sum((1, 2), dtype=self.y.dtype).mul_(0.5)
        if not len(self.noise_numbers):  # an empty batch, with a noise for each item
            return None
        each = self.penalty.expected_loss(self.noise_numbers.detach()[0, :1])
        return None if each is None else ((self.y == self.y) * each).sum((1, 2))

    def excess(self, cost: Tensor) -> Tensor | None:
        """`excess_over` the `expected_cost`, for a `cost` (B,)."""
        return None if self.expected_cost is None else excess_over(self.expected_cost, cost)

    def replace(self, **changes: Any) -> Problem:
        return dataclasses.replace(self, **changes)

    def map(self, function: Callable[[Tensor], Tensor]) -> Problem:
        """The problem with `function` applied to each of its `tensors`."""
        return self.replace(**{name: function(value) for name, value in self.tensors().items()})

    def to(self, dtype: torch.dtype) -> Problem:
        """With its real tensors in this dtype."""
        if self.y.dtype == dtype:
            return self
        return self.map(lambda x: x.to(dtype) if x.is_floating_point() else x)

    def tensors(self) -> dict[str, Tensor]:
        values = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
        return {name: value for name, value in values if isinstance(value, Tensor)}

    def select(self, items: Tensor) -> Problem:
        """The problem of these items (n,). What all items share stays shared."""
        own = {n: x for n, x in self.tensors().items() if len(x) > 1 or n in ("y", "lengths")}
        return self.replace(**{name: x.index_select(0, items) for name, x in own.items()})

    def window(self, items: Tensor, rows: Tensor) -> Problem:
        """These `rows` (n, width) of these `items` (n,). The caller sets lengths and prior."""

        def cut(values: Tensor) -> Tensor:
            if values.shape[1] == 1 and values is not self.y:
                return values if len(values) == 1 else values[items]
            return values.expand(len(self.y), *values.shape[1:])[items[:, None], rows]

        return self.map(cut)

    def with_noise_scaled(self, factor: float) -> Problem:
        """The problem with `factor` times the process covariance."""
        cov, root = self.process_cov * factor, self.process_root * factor**0.5
        return self.replace(process_cov=cov, process_root=root)

    def requires_grad(self) -> bool:
        tensors = any(x.requires_grad for x in self.tensors().values())
        return tensors or any(function.requires_grad() for function in self.terms.functions)
