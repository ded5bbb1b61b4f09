"""The terms' answers from an `Expansion` of their function, for networks on the tensor path."""

import abc
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from .._capture.probes import irregular
from .._layerwise.network import Expansion
from .._solvers.linalg import times
from .curved_links import CurvedTransition
from .joint import JointObservation, never_negative
from .links import Transition
from .observation import Observation, has_rotations
from .term import Share, Term
from .varying import VaryingObservation

# From states (N, d), the other arguments of `Layered.function`, and the order of derivatives.
Expand = Callable[[Tensor, Sequence[Tensor], int], Expansion]


class Layered(abc.ABC):
    """Answers a term's questions as the term does, given an `Expand` before what the term reads."""

    kind: Hashable  # what `function` computes beside the user's own

    @abc.abstractmethod
    def function(self, state: Tensor, *rows: Tensor) -> Tensor:
        """What is expanded, (N, n): the part of the term that has derivatives."""

    @abc.abstractmethod
    def examples(self, read: dict[str, Tensor]) -> list[Tensor]:
        """Harmless arguments of one row for `function`, like the arrays that were `read`."""


class LayeredTransition(Layered):
    def __init__(self, term: Transition) -> None:
        self.term, self.kind = term, term.role

    def function(self, state: Tensor, *rows: Tensor) -> Tensor:
        return self.term.predict(state, *rows)["prediction"]

    def examples(self, read: dict[str, Tensor]) -> list[Tensor]:
        return _state_and_inputs(self.term.dynamics.example, read)

    def cost(self, expand: Expand, x: Tensor, previous: Tensor, inputs: Tensor) -> Share:
        return self._residual(expand(previous, [inputs], 0), x)

    missed = cost

    def gauss_newton(self, expand: Expand, x: Tensor, previous: Tensor, inputs: Tensor) -> Share:
        f = expand(previous, [inputs], 1)
        return self._residual(f, x) | {"jacobian": f.jacobian(), "prediction": f.value}

    def for_filter(self, expand: Expand, x: Tensor, previous: Tensor, inputs: Tensor) -> Share:
        f = expand(previous, [inputs], 1)
        return {"jacobian": f.jacobian(), "prediction": f.value}

    def newton(
        self, expand: Expand, x: Tensor, previous: Tensor, inputs: Tensor, costate: Tensor
    ) -> Share:
        f = expand(previous, [inputs], 2)
        derivatives = {"jacobian": f.jacobian(), "earlier_curvature": f.curvature(-costate)}
        return self._residual(f, x) | derivatives

    def lagrangian(
        self, expand: Expand, x: Tensor, previous: Tensor, inputs: Tensor, costate: Tensor
    ) -> Share:
        f = expand(previous, [inputs], 1)
        return self._residual(f, x) | {"earlier_gradient": f.slope.pull(-costate)}

    def _residual(self, f: Expansion, x: Tensor) -> Share:
        return {"residual": self.term.space.minus(x, f.value)}


class LayeredCurvedTransition(LayeredTransition):
    """For a `ProcessNoise`: the term's own answer with f's tangent for f, plus f's curvature."""

    def cost(
        self, expand: Expand, x: Tensor, previous: Tensor, inputs: Tensor, *rows: Tensor
    ) -> Share:
        value = expand(previous, [inputs], 0).value
        return self._with(lambda *_: value).cost(x, previous, inputs, *rows)

    missed = cost

    def gauss_newton(self, expand: Expand, *rows: Tensor) -> Share:
        return self._tangent(expand, 1, rows)[0].gauss_newton(*rows)

    def for_filter(self, expand: Expand, *rows: Tensor) -> Share:
        return self._tangent(expand, 1, rows)[0].for_filter(*rows)

    def lagrangian(self, expand: Expand, *rows: Tensor) -> Share:
        return self._tangent(expand, 1, rows)[0].lagrangian(*rows)

    def newton(self, expand: Expand, *rows: Tensor) -> Share:
        term, f = self._tangent(expand, 2, rows)
        share, costate = term.newton(*rows), rows[-1].unsqueeze(-1)
        pull = torch.linalg.solve_triangular(share["frame"].mT, costate, upper=True).squeeze(-1)
        return share | {"earlier_curvature": share["earlier_curvature"] + f.curvature(-pull)}

    def _tangent(
        self, expand: Expand, order: int, rows: Sequence[Tensor]
    ) -> tuple[CurvedTransition, Expansion]:
        _, previous, inputs, *_ = rows
        f = expand(previous, [inputs], order)
        jacobian = f.jacobian()
        return self._with(lambda state, _: f.value + times(jacobian, state - previous)), f

    def _with(self, dynamics: Any) -> CurvedTransition:
        return dataclasses.replace(cast("CurvedTransition", self.term), dynamics=dynamics)


class LayeredObservation(Layered):
    """What is expanded is the penalty's residual. `rows` are inputs, y and the noise's numbers."""

    def __init__(self, term: Observation) -> None:
        self.term, self.penalty = term, term.penalty
        self.kind = type(term.penalty), term.penalty.space

    def function(self, state: Tensor, *rows: Tensor) -> Tensor:
        return self.term.residual_function(*rows)(state)

    def examples(self, read: dict[str, Tensor]) -> list[Tensor]:
        y, numbers = irregular(read["y"][:1]), read["noise_numbers"][:1]
        return [*_state_and_inputs(self.term.function.example, read), y, numbers]

    def cost(self, expand: Expand, x: Tensor, *rows: Tensor) -> Share:
        return {"loss": self.penalty.loss(expand(x, rows, 0).value, *rows[1:]).sum(-1)}

    def gauss_newton(self, expand: Expand, x: Tensor, *rows: Tensor) -> Share:
        r = expand(x, rows, 1)
        return self._first_order(r, rows) | {"rounding": self.term.rounding(r.value, *rows[1:])}

    def for_filter(self, expand: Expand, x: Tensor, *rows: Tensor) -> Share:
        return self._first_order(expand(x, rows, 1), rows)

    def newton(self, expand: Expand, x: Tensor, *rows: Tensor) -> Share:
        r = expand(x, rows, 2)
        at = r.value, *rows[1:]
        slope = self.penalty.slope(*at)
        return {
            "gradient": r.slope.pull(slope),
            "curvature": r.curvature(slope, outer=self.penalty.second_derivative(*at)),
            "rounding": self.term.rounding(*at),
        }

    def missed(
        self, expand: Expand, x: Tensor, origin: Tensor, change: Tensor, *rows: Tensor
    ) -> Share:
        r = expand(origin, rows, 1)
        error = expand(x, rows, 0).value - r.value - r.slope.push(change)
        return {"gradient": r.slope.pull(self.penalty.weight(r.value, *rows[1:]) * error)}

    def lagrangian(self, expand: Expand, x: Tensor, *rows: Tensor) -> Share:
        r = expand(x, rows, 1)
        at = r.value, *rows[1:]
        gradient = r.slope.pull(self.penalty.slope(*at))
        return {"loss": self.penalty.loss(*at).sum(-1), "gradient": gradient}

    def _first_order(self, r: Expansion, rows: Sequence[Tensor]) -> Share:
        at = r.value, *rows[1:]
        return {
            "gradient": r.slope.pull(self.penalty.slope(*at)),
            "curvature": r.slope.gram(self.penalty.weight(*at)),
        }


class LayeredJointObservation(LayeredObservation):
    """The penalty's Hessian is a full matrix, so it needs the Jacobian as one too."""

    term: JointObservation

    def newton(self, expand: Expand, x: Tensor, *rows: Tensor) -> Share:
        r = expand(x, rows, 2)
        at = r.value, *rows[1:]
        gradient, curvature = self.term.through(r.jacobian(), *at)
        return {
            "gradient": gradient,
            "curvature": curvature + r.curvature(self.penalty.slope(*at)),
            "rounding": self.term.rounding(*at),
        }

    def missed(
        self, expand: Expand, x: Tensor, origin: Tensor, change: Tensor, *rows: Tensor
    ) -> Share:
        r = expand(origin, rows, 1)
        error = expand(x, rows, 0).value - r.value - r.slope.push(change)
        return {"gradient": r.slope.pull(self.term.bend(error, r.value, *rows[1:])[1])}

    def _first_order(self, r: Expansion, rows: Sequence[Tensor]) -> Share:
        gradient, curvature = self.term.through(r.jacobian(), r.value, *rows[1:])
        return {"gradient": gradient, "curvature": never_negative(curvature)}


def layered(term: Term) -> Layered | None:
    """None for a term that is more than one function's plain residual."""
    if type(term) is Transition:
        return LayeredTransition(term)
    if isinstance(term, CurvedTransition) and not term.space.rotations:
        return LayeredCurvedTransition(term)
    if not isinstance(term, Observation) or has_rotations(term):
        return None
    if isinstance(term, JointObservation):
        return LayeredJointObservation(term)
    return None if isinstance(term, VaryingObservation) else LayeredObservation(term)


def _state_and_inputs(example: Sequence[Tensor], read: dict[str, Tensor]) -> list[Tensor]:
    row = example[1][None] if len(example) > 1 else torch.ones_like(read["inputs"][:1])
    return [part.detach().to(read["x"]) for part in (example[0][None], row)]
