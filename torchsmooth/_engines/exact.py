"""The engine for measurements that are exact, or too precise for the ordinary sweep.

It has no cost to search on. The loop works on a `softened` problem instead, whose minimum is a
thousandth of the process noise away, and Newton's steps on this engine go the rest of the way.
"""

import torch
from torch import Tensor

from .._capture.probes import irregular
from .._cost.gaussian import CorrelatedGaussian, Gaussian
from .._cost.problem import Problem
from .._cost.term import Curvature
from .._runtime.small import by_value
from .._solvers.conditions import REACH, Folded
from .._solvers.linalg import FLAT, diagonal, is_flat, symmetric, times
from .._solvers.quadratic import Conditions, Minimiser, Quadratic
from . import row_formulas
from .engine import Adjoint, Engine
from .point import Point, Step
from .tensor import TensorEngine, link_gradient

_MOST_RATIO = 1e8  # of process to measurement variance: an ordinary sweep loses as many digits
_SOFTENING = 1e-6  # of the variance that the process noise gives a measurement
_SURE_LAGS = 3  # rows, over which noise is followed into components that have some of their own
_PRIORS_SHARE = 1e-2  # the data often make up for a wide prior
_REFINEMENTS = 4


class ExactEngine(TensorEngine):
    """For a problem `in_dual_form`, in float64.

    A point's `duals` are the multipliers (B, T, m), and a floor of that shape for the variances
    that the sweep sees. It is zero unless the sweep would be unstable, and cannot move a solution.
    """

    def expand(self, point: Point, curvature: Curvature) -> tuple[Quadratic, Tensor]:
        """The gradient includes the multipliers' pull, and the conditions are for their change."""
        problem, (dual, floor) = self.problem, point.duals
        total = self.ask(curvature, problem.terms.all, x=point.x, costate=point.costate, dual=dual)
        jacobian = total["jacobian"]
        variance = torch.where(problem.y.isnan(), 1, problem.noise_numbers[:, :, 0] + floor)
        spread = _with_prior(problem, spread_of(problem, jacobian.detach()))
        conditions = Conditions(total["condition"], total["misfit"], variance, spread)
        parts = jacobian, self.root, total["residual"], symmetric(total["curvature"])
        return Quadratic(*parts, total["gradient"], True, conditions), total["loss"]

    def propose(
        self,
        point: Point,
        mask: Tensor,
        curvature: Curvature,
        into: Step,
        damping: Tensor | None = None,
    ) -> Step:
        """`decrease` is a bound: the sum of all terms of the predicted one, without their signs."""
        for items, part in self.parts(mask):
            own = point.select(items)
            quadratic = part.linearise(own, curvature)
            assert quadratic.conditions is not None
            right = (
                quadratic.gradient + link_gradient(quadratic.jacobian, own.costate),
                row_formulas.unexplained(quadratic.residual, quadratic.root, own.costate),
                quadratic.conditions.residual,
            )
            found = Folded(quadratic).solve(self.solver, *right)
            assert found.multiplier is not None
            moves = found.change, found.costate, found.multiplier
            size = sum((a * b).abs().sum((1, 2)) for a, b in zip(right, moves, strict=True))
            into.change[items], into.costate[items] = found.change, own.costate + found.costate
            into.duals[0][items] = own.duals[0] + found.multiplier
            into.duals[1][items] = own.duals[1]
            into.decrease[items] = torch.where(found.definite, size / 2, torch.nan)
            into.violation[items] = _violation(part.problem, own.x, quadratic.conditions)
        return into

    def adjoint(self, point: Point, curvature: Curvature) -> Adjoint:
        quadratic, floor = self.linearise(point, curvature), point.duals[1]
        folded, solver = Folded(quadratic), self.solver

        def solve(gradient: Tensor, residual: Tensor, missed: Tensor) -> Minimiser:
            found = folded.solve(solver, gradient, residual, missed)
            for _ in range(_REFINEMENTS if floor.any() else 0):  # which take the floor out again
                assert found.multiplier is not None
                found = folded.solve(solver, gradient, residual, missed + floor * found.multiplier)
            return found

        return solve

    def marginals(self, point: Point, curvature: Curvature) -> tuple[Tensor, Tensor]:
        found = []
        for items, part in self.parts():
            folded = Folded(part.linearise(point.select(items), curvature))
            found.append(folded.restored(self.solver.chain(folded.matrices))[3:])
        cov, log_determinant = map(torch.cat, zip(*found, strict=True))
        return cov, log_determinant


def _violation(problem: Problem, x: Tensor, conditions: Conditions) -> Tensor:
    """(B,): the largest misfit, beside the size of the numbers in its column."""
    reach = x.abs().amax(1, keepdim=True) + conditions.spread.sqrt()
    scale = times(conditions.jacobian.abs(), reach) + problem.y.nan_to_num(0.0).abs()
    return row_formulas.relative_violation(conditions.residual.abs().amax(1), scale.amax(1))


def spread_of(problem: Problem, jacobian: Tensor) -> Tensor:
    """(B, 1, d): about the variance that a few rows of process noise give each component."""
    moving = problem.live[..., None, None].clone()
    moving[:, 0] = False
    count, noise = moving.sum(1).clamp_min(1), problem.process_cov.detach()
    cov = noise[:, 0] if noise.shape[1] == 1 else (noise * moving).sum(1) / count
    jacobian = jacobian.nan_to_num(0.0, 0.0, 0.0).sum(1) / count
    spread = diagonal(cov).expand(len(jacobian), -1)
    for lag in range(jacobian.shape[-1] - 1):
        if lag >= _SURE_LAGS and spread.all():
            break
        cov = jacobian @ cov @ jacobian.mT
        is_open = (spread == 0) | (lag < _SURE_LAGS)
        spread = torch.where(is_open, torch.maximum(spread, diagonal(cov)), spread)
    return spread.unsqueeze(1)


def _with_prior(problem: Problem, spread: Tensor) -> Tensor:
    """In a short series every measurement can be taken back to the prior, so that counts too."""
    is_short = (problem.lengths <= REACH).unsqueeze(-1)
    return torch.maximum(spread, _PRIORS_SHARE * finite_prior(problem) * is_short)


def finite_prior(problem: Problem) -> Tensor:
    """(B or 1, 1, d): the prior's variances, with zero for the flat ones."""
    variances = diagonal(problem.prior_cov.detach())
    return variances.masked_fill(is_flat(variances.sqrt()), 0)


def may_be_exact(problem: Problem) -> bool:
    """A look at the noises and the data alone, which spares most problems any derivatives."""
    if problem.singular_noise is not None:
        return True
    if problem.shape[2] == 1 or not isinstance(problem.penalty, Gaussian) or not problem.y.numel():
        return False
    if not problem.terms.is_plain:  # an `ExactEngine` knows no frames and no limits
        return False
    weight = largest_weight(problem)
    if (
        max(by_value(largest, problem.process_cov), widest_prior(problem) * _PRIORS_SHARE) * weight
        > _MOST_RATIO / 100
    ):
        return True
    # A large gain of the observation shows only in the data.
    moves = problem.y.detach().diff(dim=1).nan_to_num_(0.0).square_()
    return bool(moves.numel()) and weight * largest(moves) > _MOST_RATIO


def largest(values: Tensor) -> float:
    return values.max().item()


def widest_prior(problem: Problem) -> float:
    """The largest variance that is not flat."""
    return by_value(_largest_finite, problem.prior_cov)


def _largest_finite(cov: Tensor) -> float:
    if (most := largest(cov)) < FLAT / 4:  # as is usual
        return most
    return largest(cov.masked_fill(is_flat(cov.abs().sqrt()), 0))


def largest_weight(problem: Problem) -> float:
    """One over the least variance of the measurements; 0 for a `Likelihood`, which has none."""
    if problem.penalty.functions or not problem.noise_numbers.numel():
        return 0.0
    correlated = isinstance(problem.penalty, CorrelatedGaussian)
    return by_value(_largest_weight, problem.noise_numbers, correlated)


def _largest_weight(numbers: Tensor, correlated: bool) -> float:
    if not correlated:
        root = largest(numbers[:, :, 0])
        return root * root
    pivots = diagonal(torch.linalg.cholesky_ex(numbers)[0]).square()
    return largest(1 / pivots.nan_to_num(0.0))


def is_exact(engine: Engine, x: Tensor) -> Tensor:
    """(B,): the items that need an `ExactEngine`, judged at a guess x (B, T, d).

    A precise measurement harms no sweep if it is of one component that has noise of its own.
    Its pull is lost in rounding, though, and the gradient to what it measures needs that.
    """
    problem = engine.problem
    quadratic = engine.inspect.linearise(Point(x, torch.zeros_like(x)), "gauss_newton")
    deviation = _with_prior(problem, spread_of(problem, quadratic.jacobian)).sqrt()
    ratio = quadratic.curvature.abs() * deviation.unsqueeze(-1) * deviation.unsqueeze(-2)
    if not (problem.terms.observation.function.requires_grad() or problem.inputs.requires_grad):
        own = diagonal(quadratic.curvature) * quadratic.root.square().sum(-1)
        diagonal(ratio).div_(1 + own)
    return (ratio > _MOST_RATIO).flatten(1).any(1) | problem.exact_items()


def softened(engine: Engine, x: Tensor) -> Problem:
    """The engine's problem with a little more observation noise, judged at a guess x (B, T, d)."""
    problem = engine.problem
    jacobian = engine.inspect.ask("gauss_newton", problem.terms.links, x=x)["jacobian"]
    spread = spread_of(problem, jacobian)
    added = seen_variance(problem, x, spread)
    # Where no process noise arrives, the prior's has to set the scale, or else the data.
    if not added.all():
        added = torch.where(added > 0, added, seen_variance(problem, x, finite_prior(problem)))
        of_data = problem.y.nan_to_num(0.0).square().amax(1, keepdim=True)
        added = torch.where(added > 0, added, torch.where(of_data > 0, of_data, 1))
    # Rounding the measurement must stay far below the noise.
    rounding = (1e4 * torch.finfo(x.dtype).eps * problem.y.nan_to_num(0.0)).square()
    added, cov = _SOFTENING * added + rounding.amax(1, keepdim=True), problem.observation_cov()
    if cov.ndim == 4:
        numbers = cov + torch.diag_embed(added + 1e-10 * diagonal(cov))
    else:
        numbers = (cov + added).rsqrt().unsqueeze(2)
    return problem.replace(noise_numbers=numbers.detach().contiguous(), singular_noise=None)


def seen_variance(problem: Problem, x: Tensor, spread: Tensor) -> Tensor:
    """(B, 1, m): the mean square of what these variances (B or 1, 1, d) move the observation by.

    A secant, unlike a derivative, does not vanish where the guess x lies on a symmetry.
    """

    def observe(states: Tensor) -> Tensor:
        return problem.ask("predict", problem.terms.measurements, x=states)["prediction"]

    centre, seen = observe(x), ~problem.y.isnan()
    signs = (irregular(x[0]) * 97 % 1 - 0.5).sign()
    moved = observe(problem.space.plus(x, signs * irregular(x[0]) * spread.sqrt()))
    moves = problem.penalty.space.minus(moved, centre).square().nan_to_num(0.0, 0.0) * seen
    return moves.sum(1, keepdim=True) / seen.sum(1, keepdim=True).clamp_min(1)
