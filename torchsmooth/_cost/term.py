"""What a term of the cost is, and the questions that engines ask of one."""

from __future__ import annotations

import abc
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar, Literal, Self

from torch import Tensor

from .._capture.function import CapturedFunction
from .rows import Rows

Curvature = Literal["newton", "gauss_newton", "reweighted"]
LimitsQuestion = Literal["margins", "follow", "gauge", "restage"]
Question = (
    Curvature
    | LimitsQuestion
    | Literal["predict", "cost", "for_filter", "missed", "lagrangian", "log_normaliser"]
)

# What a term contributes at N rows, by name. Letters are those of `Quadratic`.
#
#   prediction  (N, d) or (N, m)  the value of the term's function
#   residual    (N, d)            e, which the row's process noise or prior turns into a cost
#   jacobian    (N, d, d)         F
#   loss        (N,)              a cost of the term's own
#   gradient    (N, d)            g
#   curvature   (N, d, d)         W
#   rounding    (N, 2)            what a relative error eps adds to `loss`, over eps^2 and over eps
#
# With `EARLIER` before its name, a contribution goes to the row before.
Share = dict[str, Tensor]
EARLIER = "earlier_"


class Term(abc.ABC):
    """One kind of summand of the cost, which stands at some rows and may reach one row back.

    Each `Question` is a method in plain torch that maps flat rows to a `Share`. One engine calls
    it and the other traces it, so it may not branch on values. The names of its arguments say
    what it reads. The first has N rows; the problem's arrays may have one row, shared by all.

        x, previous     (N, d)  the state, and that of the row before
        costate         (N, d)  the multiplier of this row's residual
        origin, change  (N, d)  for `missed`: x is `change` away from `origin`
        inputs, y, noise_numbers, ...   the arrays of `Problem` with these names

    Derivatives are by a change of the state, but those of `lagrangian` by the state's own numbers.
    """

    role: ClassVar[str]  # its field in `Terms`
    part: ClassVar[str]  # the model's part that messages name

    @abc.abstractmethod
    def rows(self, live: Tensor, y: Tensor) -> Rows:
        """Where it stands, given the rows (B, T) that are not padding and the data (B, T, m)."""

    @abc.abstractmethod
    def predict(self, *rows: Any, **named: Any) -> Share:
        """`prediction`."""

    @abc.abstractmethod
    def cost(self, *rows: Any, **named: Any) -> Share:
        """`residual` or `loss`, without derivatives."""

    @abc.abstractmethod
    def gauss_newton(self, *rows: Any, **named: Any) -> Share:
        """Its share of a `Quadratic` whose curvature is never negative."""

    @abc.abstractmethod
    def for_filter(self, *rows: Any, **named: Any) -> Share:
        """`gauss_newton`, whose `residual` and `rounding` may be left out."""

    @abc.abstractmethod
    def newton(self, *rows: Any, **named: Any) -> Share:
        """Its share of the `Quadratic` with the Lagrangian's own Hessian."""

    @abc.abstractmethod
    def missed(self, *rows: Any, **named: Any) -> Share:
        """After a step to x: `residual`, or the `gradient` of what the linearisation missed."""

    @abc.abstractmethod
    def lagrangian(self, *rows: Any, **named: Any) -> Share:
        """`cost`, and the `gradient` in the states of loss + costate . residual."""

    def log_normaliser(self, *rows: Any, **named: Any) -> Share:
        """`loss`: what -log p holds beside the cost.

        A Gaussian residual has none, since the sweep's determinant is relative to its noise.
        """
        return {}

    @property
    def functions(self) -> tuple[CapturedFunction, ...]:
        """The user's functions that it calls."""
        return ()

    @property
    @abc.abstractmethod
    def computation(self) -> Hashable:
        """Equal for terms that differ only in the values of captured tensors."""

    def replacing(self, tensors: Iterator[Tensor]) -> Self:
        """See `CapturedFunction.replacing`; the order is that of `functions`."""
        return self

    def reads(self, question: Question) -> tuple[str, ...]:
        """The names of the arguments of that method."""
        return _arguments(self.formula(question))

    def formula(self, question: Question) -> Callable[..., Share]:
        """The unbound method, which is the same object for questions with the same answer."""
        kind = type(self)
        is_own = question != "reweighted" or hasattr(kind, question)  # see `CurvedTransition`
        return getattr(kind, question if is_own else "gauss_newton")


@functools.cache
def _arguments(method: Callable[..., Share]) -> tuple[str, ...]:
    parameters = list(inspect.signature(method).parameters.values())[1:]
    return tuple(p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD)
