"""The terms of one problem, and the sum of their answers over whole trajectories."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

from torch import Tensor

from .._capture.function import CapturedFunction
from .links import Prior, Transition
from .observation import Observation
from .rows import Rows
from .term import EARLIER, Question, Share, Term

# Puts a question to a term, given the flat rows that it reads.
Evaluate = Callable[[Term, Question, list[Tensor]], Share]


class Terms(NamedTuple):
    """All terms of a problem. Engines treat them by group, and know none by its kind."""

    prior: Prior
    transition: Transition
    observation: Observation

    @property
    def links(self) -> tuple[Term, ...]:
        """Those that give the residuals, each in its own rows."""
        return self.prior, self.transition

    @property
    def measurements(self) -> tuple[Term, ...]:
        """Those that give a loss of one row's state."""
        return (self.observation,)

    @property
    def functions(self) -> tuple[CapturedFunction, ...]:
        return tuple(function for term in self for function in term.functions)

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
        return tuple(term.computation for term in self)

    def replacing(self, tensors: Iterator[Tensor]) -> Terms:
        return Terms(
            self.prior, self.transition.replacing(tensors), self.observation.replacing(tensors)
        )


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
