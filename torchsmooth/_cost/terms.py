"""The terms of one problem, and the sum of their answers over whole trajectories."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

from torch import Tensor

from .._capture.function import CapturedFunction
from .curved_links import CurvedTransition
from .limits import Limits
from .links import Prior, Transition
from .observation import Observation
from .process import ProcessNoise
from .rows import Rows
from .term import EARLIER, Question, Share, Term

# Puts a question to a term, given the flat rows that it reads.
Evaluate = Callable[[Term, Question, list[Tensor]], Share]


class Terms(NamedTuple):
    """All terms of a problem. Engines treat them by group, and know none by its kind."""

    prior: Prior
    transition: Transition
    observation: Observation
    limits: Limits | None = None

    @property
    def all(self) -> tuple[Term, ...]:
        return *self.links, *self.measurements

    @property
    def links(self) -> tuple[Term, ...]:
        """Those that give the residuals, each in its own rows."""
        return self.prior, self.transition

    @property
    def measurements(self) -> tuple[Term, ...]:
        """Those that give a loss of one row's state."""
        return self.observation, *self.limit_terms

    @property
    def limit_terms(self) -> tuple[Term, ...]:
        return () if self.limits is None else (self.limits,)

    @property
    def is_curved(self) -> bool:
        """Whether the links give a `frame`."""
        return isinstance(self.transition, CurvedTransition)

    @property
    def process_noise(self) -> ProcessNoise | None:
        """None if it is Gaussian, with the problem's own covariance."""
        return self.transition.noise if isinstance(self.transition, CurvedTransition) else None

    @property
    def is_plain(self) -> bool:
        """Whether it has no limits and no rotations, and only Gaussian process noise."""
        return not (self.is_curved or self.limits or self.observation.penalty.space.rotations)

    @property
    def functions(self) -> tuple[CapturedFunction, ...]:
        return tuple(function for term in self.all for function in term.functions)

    @property
    def captured(self) -> list[Tensor]:
        """The real tensors that the functions read, in the order that `replacing` takes."""
        return [tensor for function in self.functions for tensor in function.captured]

    @property
    def has_network(self) -> bool:
        """Whether the time goes into a network's layers, and not into scalar formulas."""
        return self.transition.dynamics.is_network or self.observation.function.is_network

    @property
    def computation(self) -> Hashable:
        return tuple(term.computation for term in self.all)

    def replacing(self, tensors: Iterator[Tensor]) -> Terms:
        replaced: dict[str, Any] = {term.role: term.replacing(tensors) for term in self.all}
        return self._replace(**replaced)


class Totals:
    """The sums (B, T, ...) of several terms' shares, by name; zero in rows that no term reaches.

    A sum is put together when it is asked for, since most callers want only some.
    """

    def __init__(self, shares: list[tuple[Rows, Share]]) -> None:
        self._shares = shares

    def get(self, name: str) -> Tensor | None:
        """None if no term has such a share."""
        total = None
        for rows, share in self._shares:
            for key in (name, EARLIER + name):
                if key in share:
                    placed = rows.scatter(share[key], earlier=key != name)
                    total = placed if total is None else total + placed
        return total

    def __getitem__(self, name: str) -> Tensor:
        if (total := self.get(name)) is None:
            raise KeyError(name)
        return total


def call(term: Term, question: Question, rows: list[Tensor]) -> Share:
    """The plainest `Evaluate`."""
    return term.formula(question)(term, *rows)
