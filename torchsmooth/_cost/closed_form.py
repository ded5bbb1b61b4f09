"""The terms' answers for ready parts whose derivatives are written out.

On a few hundred rows `torch.func` costs several times the arithmetic of such a part. Its formulas
give values only: nothing differentiates or traces them.

The formulas keep the rows on the last axis. Torch vectorises along that one, and a state of five
numbers would leave it nearly empty.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .._capture.ready import is_ready
from .._runtime.torch_internals import inside_transform
from .links import Transition
from .observation import Observation, has_rotations
from .penalty import Penalty
from .term import Question, Share, Term


class Local(Protocol):
    """A function with n outputs, at N states, of which it reads the first k components."""

    value: Tensor  # (n, N)

    def jacobian(self) -> Tensor:
        """(n, k, N)."""

    def curvature(self, weights: Tensor) -> Tensor:
        """(k, k, N): the Hessian of `weights` (n, N) . value."""


Formula = Callable[[Tensor], Local]  # from the states (d, N)

# By a part's exact class, since a subclass may compute something else. From the part and a tensor
# with the dtype and device to use, to its formula, or None if that does not cover its settings.
FORMULAS: dict[type, Callable[[Any, Tensor], Formula | None]] = {}


def closed_form(term: Term, question: Question, like: Tensor) -> Callable[..., Share] | None:
    """What answers the question from the rows that it reads; None if only the term itself can."""
    if torch.is_grad_enabled() or inside_transform() or not len(like):
        return None
    if type(term) is Transition and (formula := _formula(term.dynamics, like)):
        return getattr(_Transition(term, formula), question, None)
    if type(term) is Observation and not has_rotations(term) and _only_scales(term.penalty):
        formula = _formula(term.function, like)
        return formula and getattr(_Observation(term, formula), question, None)
    return None


def _formula(function: CapturedFunction, like: Tensor) -> Formula | None:
    part: Any = function.function
    if type(part) not in FORMULAS or not is_ready(part):
        return None
    with function.fixed_in(like.dtype):  # other tensors may stand in for the part's own
        return FORMULAS[type(part)](part, like)


def _only_scales(penalty: Penalty) -> bool:
    """Whether each residual is its own component's y - z, times the first of the numbers."""
    kind = type(penalty)
    inherited = kind.residual is Penalty.residual and kind.difference is Penalty.difference
    return inherited and not penalty.functions


@dataclasses.dataclass
class _Transition:
    """The methods of `Transition` that a solve calls."""

    term: Transition
    formula: Formula

    def cost(self, x: Tensor, previous: Tensor, inputs: Tensor) -> Share:
        return {"residual": self.term.space.minus(x, self.formula(previous.T).value.T)}

    missed = cost

    def gauss_newton(self, x: Tensor, previous: Tensor, inputs: Tensor) -> Share:
        f = self.formula(previous.T)
        return self._linearised(f, x) | {"prediction": f.value.T}

    for_filter = gauss_newton

    def newton(self, x: Tensor, previous: Tensor, inputs: Tensor, costate: Tensor) -> Share:
        f = self.formula(previous.T)
        curvature = _matrices(f.curvature(-costate.T.contiguous()), x)
        return self._linearised(f, x) | {"earlier_curvature": curvature}

    def _linearised(self, f: Local, x: Tensor) -> Share:
        residual = self.term.space.minus(x, f.value.T)
        return {"residual": residual, "jacobian": _matrices(f.jacobian(), x)}


@dataclasses.dataclass
class _Observation:
    """The methods of `Observation` that a solve calls."""

    term: Observation
    formula: Formula

    def cost(self, x: Tensor, inputs: Tensor, y: Tensor, numbers: Tensor) -> Share:
        return {"loss": self.term.penalty.loss(*self._at(x, y, numbers)[1]).sum(-1)}

    def gauss_newton(self, x: Tensor, inputs: Tensor, y: Tensor, numbers: Tensor) -> Share:
        h, at = self._at(x, y, numbers)
        penalty, jacobian = self.term.penalty, _whitened(h, *at[1:])
        return {
            "gradient": _gradient(jacobian, penalty.slope(*at), x),
            "curvature": _matrices(_gram(jacobian, penalty.weight(*at)), x),
            "rounding": self.term.rounding(*at),
        }

    for_filter = gauss_newton

    def newton(self, x: Tensor, inputs: Tensor, y: Tensor, numbers: Tensor) -> Share:
        h, at = self._at(x, y, numbers)
        penalty, jacobian = self.term.penalty, _whitened(h, *at[1:])
        slope = penalty.slope(*at)
        bent = h.curvature((slope * numbers[:, 0]).T)
        return {
            "gradient": _gradient(jacobian, slope, x),
            "curvature": _matrices(_gram(jacobian, penalty.second_derivative(*at)) - bent, x),
            "rounding": self.term.rounding(*at),
        }

    def missed(
        self, x: Tensor, origin: Tensor, change: Tensor, inputs: Tensor, y: Tensor, numbers: Tensor
    ) -> Share:
        h, at = self._at(origin, y, numbers)
        jacobian = _whitened(h, *at[1:])
        linear = (jacobian * change.T[: jacobian.shape[1]]).sum(1).T
        error = self._at(x, y, numbers)[1][0] - at[0] - linear
        return {"gradient": _gradient(jacobian, self.term.penalty.weight(*at) * error, x)}

    def _at(
        self, x: Tensor, y: Tensor, numbers: Tensor
    ) -> tuple[Local, tuple[Tensor, Tensor, Tensor]]:
        """The function at x, and the arguments of the penalty's methods there."""
        h, y = self.formula(x.T), y.T.contiguous().T  # results take their layout from y
        return h, (self.term.penalty.residual(h.value.T, y, numbers), y, numbers)


def _whitened(h: Local, y: Tensor, numbers: Tensor) -> Tensor:
    """(m, k, N): the Jacobian of the residual, zero where y is missing."""
    return torch.where(y.T.isnan().unsqueeze(1), 0, h.jacobian() * -numbers.permute(2, 1, 0)[:, :1])


def _gram(jacobian: Tensor, weight: Tensor) -> Tensor:
    """(k, k, N): J' diag(weight) J, for J (m, k, N) and weights (N, m)."""
    return ((jacobian * weight.T.unsqueeze(1)).unsqueeze(1) * jacobian.unsqueeze(2)).sum(0)


def _gradient(jacobian: Tensor, slope: Tensor, x: Tensor) -> Tensor:
    """(N, d): J' slope, for J (m, k, N) and slopes (N, m)."""
    gradient = x.new_zeros(x.shape)
    gradient[:, : jacobian.shape[1]] = (jacobian * slope.T.unsqueeze(1)).sum(0).T
    return gradient


def _matrices(blocks: Tensor, x: Tensor) -> Tensor:
    """(N, d, d), with `blocks` (k, k, N) at the top left."""
    (count, size), filled = x.shape, len(blocks)
    if filled == size:
        return blocks.permute(2, 0, 1).contiguous()
    matrices = x.new_zeros(count, size, size)
    matrices[:, :filled, :filled] = blocks.permute(2, 0, 1)
    return matrices
