"""The engine for a linear Gaussian model with a large state, whose rows share their matrices.

A (T, d, d) array takes longer to fill than a sweep over it. So each different matrix is computed
once, by the terms at one row that has it, and only vectors are computed at every row.
"""

import functools
import weakref
from typing import NamedTuple

import torch
from torch import Tensor

from .._cost.gaussian import CorrelatedGaussian, Gaussian
from .._cost.problem import Problem
from .._cost.term import Curvature, Term
from .._runtime.pull_backs import vjp
from .._solvers import sequential
from .._solvers.blocks import Blocks, CompactQuadratic, Matrices, times
from .._solvers.linalg import inverse_root, symmetric
from .._solvers.quadratic import Minimiser, Quadratic
from .affine import is_affine
from .point import Point, Step
from .tensor import Model, TensorEngine


def is_linear_gaussian(problem: Problem) -> bool:
    """Whether a `LinearEngine` can take it."""
    plain = type(problem.penalty) in (Gaussian, CorrelatedGaussian)
    flat = problem.terms.is_plain and problem.space.is_flat and problem.penalty.space.is_flat
    terms = problem.terms
    return plain and flat and not terms.has_network and all(map(is_affine, terms.functions))


class _Vectors(NamedTuple):
    """What the terms give at x, as (B, T, ...). All but `whitened` are named as in `Share`."""

    x: Tensor
    residual: Tensor
    whitened: Tensor
    loss: Tensor
    gradient: Tensor
    rounding: Tensor


class LinearEngine(TensorEngine):
    """Its solver is the sequential one. As an `Inspector` it still gives a matrix for each row."""

    _latest: _Vectors | None = None

    def is_linear(self) -> bool:
        return True

    def marginals(self, point: Point, curvature: Curvature) -> tuple[Tensor, Tensor]:
        return self._marginals(point, only_variances=False)

    def variances(self, point: Point) -> tuple[Tensor, Tensor]:
        """`marginals`, with only the diagonals (B, T, d) of the covariances."""
        return self._marginals(point, only_variances=True)

    @functools.cached_property
    def noise(self) -> tuple[Matrices, Matrices]:
        prior, process = self.problem.prior_root, self.problem.process_root
        if process.shape[1] > 1:
            return self.root, self.whitening
        index = torch.arange(len(prior) + len(process), device=prior.device)
        first, later = index.view(-1, 1, 1, 1).split([len(prior), len(process)])
        index = self.problem.by_row(first, later)[..., 0, 0]
        roots = torch.cat([prior, process])[:, 0]
        return Blocks(roots, index), Blocks(inverse_root(roots), index)

    def values(self, x: Tensor) -> tuple[Tensor, Tensor]:
        found = self._evaluated(x)
        return found.whitened, found.loss

    def model(self, point: Point, curvature: Curvature) -> tuple[Model, Tensor]:
        """Both kinds of curvature are the same."""
        found = self._evaluated(point.x)
        return self.with_vectors(found.residual, found.gradient), found.rounding

    def sweep(self, model: Model, step: Step | None = None) -> Minimiser:
        if step is None or isinstance(model, Quadratic):  # which may be damped
            return sequential.solve(model)
        if step not in self._factors:
            self._factors[step] = sequential.Factors(model)
        return sequential.solve(model, self._factors[step])

    @functools.cached_property
    def _factors(self) -> weakref.WeakKeyDictionary[Step, sequential.Factors]:
        """They are large, so they last as long as the loop's step, and not as the result."""
        return weakref.WeakKeyDictionary()

    @torch.no_grad()
    def _evaluated(self, x: Tensor) -> _Vectors:
        """The loop comes to a point thrice: to try it, to step from it, and to judge that step."""
        if self._latest is None or not torch.equal(self._latest.x, x):
            problem = self.problem
            rows = problem.rows(term := problem.terms.observation)
            arrays = x, problem.inputs, problem.y, problem.noise_numbers
            seen, inputs, y, numbers = map(rows.gather, arrays)
            misfit, pull = vjp(term.residual_function(inputs, y, numbers), seen)
            shares = (
                term.penalty.loss(misfit, y, numbers).sum(-1),
                pull(term.penalty.slope(misfit, y, numbers))[0],
                term.rounding(misfit, y, numbers),
            )
            whitened = times(self.noise[1], residual := self.residual(x))
            self._latest = _Vectors(x.clone(), residual, whitened, *map(rows.scatter, shares))
        return self._latest

    def _marginals(self, point: Point, only_variances: bool) -> tuple[Tensor, Tensor]:
        found = []
        for items, part in self.parts():
            unused = point.x[items]
            found.append(sequential.marginals(part.with_vectors(unused, unused), only_variances))
        if len(found) == 1:
            return found[0]
        spread, log_determinant = map(torch.cat, zip(*found, strict=True))
        return spread, log_determinant

    def with_vectors(self, residual: Tensor, gradient: Tensor) -> CompactQuadratic:
        """The model with this e and g (B, T, d)."""
        parts = self._jacobian, self.noise[0], residual, self._curvature, gradient
        return CompactQuadratic(*parts, self.problem.constrained)

    @functools.cached_property
    def _jacobian(self) -> Blocks:
        term = self.problem.terms.transition
        rows = self.problem.rows(term)
        kinds = self.problem.lengths.new_zeros(rows.count)
        return self._blocks(term, "jacobian", kinds[:1], kinds)

    @functools.cached_property
    def _curvature(self) -> Blocks:
        """Rows differ by their noise, and by which components are missing."""
        problem = self.problem
        rows = problem.rows(term := problem.terms.observation)
        traits, numbers = rows.gather(problem.y).isnan(), rows.gather(problem.noise_numbers)
        if len(numbers) > 1:
            traits = torch.cat([traits, numbers.flatten(1)], 1)
        blocks = self._blocks(term, "curvature", *_kinds(traits))
        return Blocks(symmetric(blocks.values), blocks.index)

    @torch.no_grad()
    def _blocks(self, term: Term, name: str, examples: Tensor, kinds: Tensor) -> Blocks:
        """The term's share of that name, and zero where it does not stand.

        `kinds` (N,) says which of the `examples` (n,), among its rows, each of them is like.
        """
        problem, rows = self.problem, self.problem.rows(term)
        values = problem.y.new_zeros(1, *[size := problem.shape[2]] * 2)

        def read(argument: str) -> Tensor:
            if argument in ("x", "previous"):
                return problem.y.new_zeros(len(examples), size)
            own = rows.gather(getattr(problem, argument))
            return own if len(own) == 1 else own[examples]

        if rows.count:
            arguments = [read(argument) for argument in term.reads("gauss_newton")]
            values = torch.cat([values, self.evaluate(term, "gauss_newton", arguments)[name]])
        return Blocks(values, rows.scatter(kinds + 1))


def _kinds(traits: Tensor) -> tuple[Tensor, Tensor]:
    """For rows (N, k): the position (n,) of one of each different kind, and their kinds (N,)."""
    positions = torch.arange(len(traits), device=traits.device)
    if (traits == traits[:1]).all():  # as is usual; `unique` is slow on rows
        return positions[:1], torch.zeros_like(positions)
    distinct, kinds = traits.unique(dim=0, return_inverse=True)
    return positions.new_empty(len(distinct)).scatter_(0, kinds, positions), kinds
