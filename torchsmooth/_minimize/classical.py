"""The smoothers that the paper builds on. Each solves a linear model of its own, and not MAP."""

import abc
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._cost.gaussian import CorrelatedGaussian, Gaussian, whitening
from .._cost.manifold import Manifold
from .._cost.term import Term
from .._engines.engine import Inspector
from .._engines.stepper import Stepper
from .._solvers.linalg import diagonal, inverse_root, semidefinite_root, times
from .._solvers.quadratic import Quadratic
from .directions import Direction
from .iterate import Iterate, Proposal


class LinearModel(NamedTuple):
    """The last linear model of each item, from which its posterior comes."""

    quadratic: Quadratic
    cost: Tensor  # (B,): its least cost, with the observations' normalisers


class Classical(Direction):
    """Its "predicted decrease" is how far the marginals move, in their own standard deviations."""

    finds_map = False

    linear_model: LinearModel

    @staticmethod
    def can_be_staged(stepper: Stepper) -> bool:
        return False

    def _begin(self, first: Iterate) -> None:
        engine, x = first.engine, first.point.x
        blocks = [x.new_zeros(*x.shape, x.shape[2]) for _ in range(3)]
        parts = blocks[0], blocks[1], torch.zeros_like(x), blocks[2], torch.zeros_like(x)
        quadratic = Quadratic(*parts, engine.problem.constrained)
        self.linear_model = LinearModel(quadratic, x.new_zeros(len(x)))
        self._cov = engine.marginals(first.point, "gauss_newton")[0]

    @abc.abstractmethod
    def linearise(self, inspect: Inspector, x: Tensor, cov: Tensor) -> tuple[Quadratic, Tensor]:
        """The linear model around marginals N(x, cov), and its observations' -log p at x, (B,)."""

    def propose(self, iterate: Iterate, mask: Tensor) -> Proposal:
        if not hasattr(self, "linear_model"):
            self._begin(iterate)
        step, kept = iterate.step, self.linear_model
        for items, part in iterate.engine.parts(mask):
            x, live = iterate.point.x[items], part.problem.live.unsqueeze(-1)
            quadratic, constant = self.linearise(part.inspect, x, self._cov[items])
            change, costate, *_ = part.solver.solve(quadratic)
            cov = part.solver.chain(quadratic).cov
            deviation = diagonal(cov).sqrt()
            shift = change.square() + (deviation - diagonal(self._cov[items]).sqrt()).square()
            weight = torch.where(live & (deviation != 0), deviation**-2, 0)
            rounding = (8 * torch.finfo(x.dtype).eps) ** 2 * (1 + x.square() * weight).sum((1, 2))
            step.change[items], step.costate[items], self._cov[items] = change, costate, cov
            step.decrease[items], step.rounding[items] = (shift * weight).sum((1, 2)) / 2, rounding
            slope = quadratic.gradient + times(quadratic.curvature, change) / 2
            cost = change * slope + times(quadratic.root.mT, costate).square() / 2
            kept.cost[items] = constant + cost.sum((1, 2))
            for old, new in zip(kept.quadratic.arrays(), quadratic.arrays(), strict=True):
                old[items] = new
        return Proposal(torch.zeros_like(mask))


class ExtendedSmoother(Classical):
    """One pass, linearised where the extended filter was; the start is that filter's mean."""

    def propose(self, iterate: Iterate, mask: Tensor) -> Proposal:
        if not iterate.number.any():
            return super().propose(iterate, mask)
        step = iterate.step
        step.change[mask], step.costate[mask] = 0, iterate.point.costate[mask]
        step.decrease[mask] = 0
        return Proposal(torch.zeros_like(mask))

    def linearise(self, inspect: Inspector, x: Tensor, cov: Tensor) -> tuple[Quadratic, Tensor]:
        problem, quadratic = inspect.problem, inspect.linearise_like_filter(x)
        update = quadratic.residual
        loss = inspect.loss(problem.space.plus(x, -update))
        gained = update * (quadratic.gradient - times(quadratic.curvature, update) / 2)
        return quadratic, loss.sum(1) + gained.sum((1, 2)) + problem.log_normaliser()


class PosteriorLinearisation(Classical):
    """IPLS (García-Fernández, Svensson and Särkkä 2017): regress f and h on cubature points of the
    current marginals, and add the regression's error to the noise."""

    def linearise(self, inspect: Inspector, x: Tensor, cov: Tensor) -> tuple[Quadratic, Tensor]:
        problem, root = inspect.problem, semidefinite_root(cov)
        terms, space, penalty = problem.terms, problem.space, problem.penalty
        inverse = inverse_root(root)
        predicted, slope, error = _regress(inspect, terms.links, space, x, root)
        jacobian = slope @ inverse.roll(1, 1)  # the slope is zero in row 0
        residual = torch.where(problem.live.unsqueeze(-1), space.minus(x, predicted), 0)
        noise_cov = problem.by_row(problem.prior_cov, problem.process_cov) + error

        z, slope, error = _regress(inspect, terms.measurements, penalty.space, x, root)
        assert isinstance(penalty, Gaussian)
        numbers = problem.noise_numbers
        noise = penalty.covariance(numbers.flatten(0, 1)).unflatten(0, numbers.shape[:2]) + error
        widened, white = CorrelatedGaussian(penalty.space), whitening(problem.y, noise)
        missed = times(white, widened.difference(z, problem.y))
        slope = white @ torch.where(problem.y.isnan().unsqueeze(-1), 0, slope @ inverse)
        constant = (missed.square() / 2 + widened.log_normaliser(problem.y, noise)).sum((1, 2))
        parts = semidefinite_root(noise_cov), residual, slope.mT @ slope, -times(slope.mT, missed)
        return Quadratic(jacobian, *parts, problem.constrained), constant


def _regress(
    inspect: Inspector, terms: tuple[Term, ...], values: Manifold, mean: Tensor, root: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The terms' predictions under N(mean, root root'), which lie in the space `values`.

    Returns their mean (B, T, n), their slope (B, T, n, d) along the columns of the root, and the
    covariance (B, T, n, n) of what that line misses.
    """
    size, states = mean.shape[2], inspect.problem.space
    centre = inspect.ask("predict", terms, x=mean)["prediction"]

    def around(sign: int) -> Tensor:
        points = (states.plus(mean, sign * math.sqrt(size) * column) for column in root.unbind(3))
        found = (inspect.ask("predict", terms, x=x)["prediction"] for x in points)
        return torch.stack([values.minus(value, centre) for value in found], -1)

    ahead, behind = around(1), around(-1)
    bend = (ahead + behind) / 2
    shift = bend.mean(-1)
    # What is left of a linear component is rounding, which must not pass for noise.
    error = bend - shift.unsqueeze(-1)
    blur = 8 * torch.finfo(mean.dtype).eps * (centre.abs().unsqueeze(-1) + ahead.abs())
    error = torch.where(error.abs() <= blur, 0, error)
    slope = (ahead - behind) / (2 * math.sqrt(size))
    return values.plus(centre, shift), slope, error @ error.mT / size
