"""The linear-quadratic problem that every solver takes, and what the solvers return."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor

from .frames import Frames

# The sweep gets row i of (I + S Q)^-1 S by dividing by L[i, i]. That cancels where the pivot is
# faint, as a position's is after a tiny time step: L[i, i]^2 |S[i, i]| is below this share of both
# 1 and |L' S L|[i, i]. Such a row is taken from S - S L M^-1 L' S, like that of a constraint.
FAINT = 1e-4


class Conditions(NamedTuple):
    """Terms 1/2 |C dx[k] + r|^2 in the metric D^-1, kept apart from W and g so that D may be zero.

    An exact observation has D = 0. An inequality in an interior-point step has D = slack /
    multiplier. A place that a row does not use has C = 0, r = 0 and D = 1.
    """

    jacobian: Tensor  # C (B, T, c, d)
    residual: Tensor  # r (B, T, c)
    variance: Tensor  # the diagonal of D (B, T, c)
    spread: Tensor  # (B, 1, d): rough variances of the states, beside which D is large or small


class Quadratic(NamedTuple):
    """Minimise over dx, with F[0] = 0 and Q = L L':

        sum 1/2 |dx[k] - F[k] dx[k-1] + e[k]|^2 in the metric Q[k]^-1
          + 1/2 dx[k]' W[k] dx[k] + g[k]' dx[k]

    A zero column of L makes that part of the first term a constraint. W may be indefinite.
    F, e, W and g are zero in padded rows. Any `conditions` are added to the sum.
    With `frames`, dx stands for other changes than the states' own. Solvers know nothing of that.
    """

    jacobian: Tensor  # F (B, T, d, d)
    root: Tensor  # L (B or 1, T, d, d), lower triangular
    residual: Tensor  # e (B, T, d)
    curvature: Tensor  # W (B, T, d, d)
    gradient: Tensor  # g (B, T, d)
    constrained: bool  # whether any L may have a zero column
    conditions: Conditions | None = None
    frames: Frames | None = None

    def arrays(self) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """F, L, e, W and g, for code that knows nothing else."""
        if self.conditions is not None:
            raise ValueError("expected a problem that is `Folded`, got one with conditions")
        return self[:5]

    def map(self, function: Callable[[Tensor], Tensor]) -> "Quadratic":
        """The problem with `function` applied to each of its tensors."""
        jacobian, root, residual, curvature, gradient = map(function, self[:5])
        conditions = self.conditions and Conditions(*map(function, self.conditions))
        if (frames := self.frames) is not None:
            cross = None if frames.cross is None else function(frames.cross)
            frames = Frames(function(frames.frame), cross)
        arrays = jacobian, root, residual, curvature, gradient
        return Quadratic(*arrays, self.constrained, conditions, frames)

    def with_right_side(self, gradient: Tensor, residual: Tensor) -> "Quadratic":
        """With another g, by the states' own changes, and another e."""
        gradient = gradient if self.frames is None else self.frames.gradient(gradient, residual)
        return self._replace(gradient=gradient, residual=residual)

    def own_minimiser(self, change: Tensor, costate: Tensor) -> tuple[Tensor, Tensor]:
        """The states' own changes and costate, from a solver's."""
        return (change, costate) if self.frames is None else self.frames.minimiser(change, costate)

    def own_chain(self, chain: "Chain") -> "Chain":
        """The chain of the states' own changes, from a solver's; but for its `precision`."""
        if self.frames is None:
            return chain
        recursion = self.frames.recursion(chain.gain, chain.root)
        return Chain(*recursion, chain.precision, *self.frames.marginals(*chain[3:]))

    def select(self, items: Tensor | slice) -> "Quadratic":
        """The problem of these items. A root that all share stays shared."""
        return self.map(lambda x: x if x is self.root and len(x) == 1 else x[items])


class Minimiser(NamedTuple):
    """The solution. Where `definite` is false the others hold nothing useful."""

    change: Tensor  # dx (B, T, d)
    costate: Tensor  # (B, T, d): Q costate[k] = dx[k] - F[k] dx[k-1] + e[k]
    definite: Tensor  # (B,): the whole Hessian is positive definite
    multiplier: Tensor | None = None  # (B, T, c) of any conditions: D multiplier = C dx + r


class Chain(NamedTuple):
    """The Gaussian with the problem's Hessian as precision: dx[k] = gain dx[k-1] + root noise."""

    gain: Tensor  # (B, T, d, d)
    root: Tensor  # (B, T, d, d)
    precision: Tensor  # (B, T, d, d): what rows k and later know of the prediction of row k
    cov: Tensor  # (B, T, d, d)
    log_determinant: Tensor  # (B,), relative to the prior's; NaN unless positive definite


class Solver(Protocol):
    """A sweep over a `Quadratic` without conditions. A module with these functions is one.

    Results have the problem's dtype and device. Items never affect each other, and a problem that
    is indefinite or not finite shows in its item's result and raises nothing.
    """

    def solve(self, problem: Quadratic) -> Minimiser:
        """The minimiser, and whether it is one."""

    def chain(self, problem: Quadratic) -> Chain:
        """The Gaussian whose precision is the Hessian; e and g do not matter."""

    def filter(self, problem: Quadratic) -> tuple[Tensor, Tensor]:
        """Mean (B, T, d) and covariance of dx[k] given rows up to k. W must be semi-definite."""
