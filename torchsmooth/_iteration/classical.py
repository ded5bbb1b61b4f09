"""The smoothers that the paper builds on. Each solves a linear stand-in for the model, not MAP."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._kernels.linalg import diagonal, inverse_root, semidefinite_root, times
from .._kernels.quadratic import Quadratic
from .._paths.engine import Engine
from .._problem.angles import wrap
from .._problem.noise.gaussian import CorrelatedGaussian, Gaussian, whitening
from .._problem.rows import Rows
from .directions import Direction
from .run import Run


class StandIn(NamedTuple):
    """The last linear model of each item, from which its posterior comes."""

    quadratic: Quadratic
    cost: Tensor  # (B,): its least cost, with the observations' normalisers


class Classical(Direction):
    """Its "predicted decrease" is how far the marginals move, in their own standard deviations."""

    finds_map = False

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        x = run.point.x
        blocks = [x.new_zeros(*x.shape, x.shape[2]) for _ in range(3)]
        parts = blocks[0], blocks[1], torch.zeros_like(x), blocks[2], torch.zeros_like(x)
        self.stand_in = StandIn(Quadratic(*parts, run.engine.problem.singular), run.zeros.clone())
        self.cov = run.engine.marginals(run.point, exact=False)[0] if len(x) else blocks[0]

    def linearise(self, engine: Engine, x: Tensor, cov: Tensor) -> tuple[Quadratic, Tensor]:
        """The stand-in around x, and its observations' -log p at x, (B,)."""
        raise NotImplementedError

    def propose(self, mask: Tensor) -> None:
        step = self.run.step
        for items, part in self.run.engine.parts(mask):
            x, live = self.run.point.x[items], part.problem.live.unsqueeze(-1)
            quadratic, constant = self.linearise(part, x, self.cov[items])
            change, costate, _ = part.solver.solve(quadratic)
            cov = part.solver.chain(quadratic).cov
            deviation = diagonal(cov).sqrt()
            shift = change.square() + (deviation - diagonal(self.cov[items]).sqrt()).square()
            weight = torch.where(live & (deviation != 0), deviation**-2, 0)
            rounding = (8 * torch.finfo(x.dtype).eps) ** 2 * (1 + x.square() * weight).sum((1, 2))
            step.change[items], step.costate[items], self.cov[items] = change, costate, cov
            step.decrease[items], step.noise[items] = (shift * weight).sum((1, 2)) / 2, rounding
            slope = quadratic.gradient + times(quadratic.curvature, change) / 2
            cost = change * slope + times(quadratic.root.mT, costate).square() / 2
            self.stand_in.cost[items] = constant + cost.sum((1, 2))
            for kept, fresh in zip(self.stand_in.quadratic[:5], quadratic[:5], strict=True):
                kept[items] = fresh


class ExtendedSmoother(Classical):
    """One pass, linearised where the extended filter was; the start is that filter's mean."""

    proposed = False

    def propose(self, mask: Tensor) -> None:
        if self.proposed:
            self.run.step.change[mask], self.run.step.decrease[mask] = 0, 0
        else:
            super().propose(mask)
        self.proposed = True

    def linearise(self, engine: Engine, x: Tensor, cov: Tensor) -> tuple[Quadratic, Tensor]:
        quadratic, _ = engine.linearise(x, None, like_filter=True)
        update = quadratic.residual
        (loss,) = engine.at_observations("loss", x - update)
        gained = update * (quadratic.gradient - times(quadratic.curvature, update) / 2)
        return quadratic, loss.sum(1) + gained.sum((1, 2)) + engine.problem.log_normaliser()


class PosteriorLinearisation(Classical):
    """IPLS (García-Fernández, Svensson and Särkkä 2017): regress f and h on cubature points of the
    current marginals, and add the regression's error to the noise."""

    def linearise(self, engine: Engine, x: Tensor, cov: Tensor) -> tuple[Quadratic, Tensor]:
        problem, root = engine.problem, semidefinite_root(cov)
        terms, rows = problem.terms, problem.transitions
        later = problem.inputs[:, 1:] if problem.inputs.shape[1] > 1 else problem.inputs
        moving = rows, x[:, :-1], root[:, :-1], later
        predicted, jacobian, error = _regress(engine, "predict", terms.state_angles, *moving)
        jacobian, error = (pad(part, (0, 0, 0, 0, 1, 0)) for part in (jacobian, error))
        noise_root = semidefinite_root(
            problem.by_row(problem.prior_cov, problem.process_cov) + error
        )

        seen = problem.observations, x, root, problem.inputs
        z, slope, error = _regress(engine, "observe", terms.penalty.angles, *seen)
        assert isinstance(terms.penalty, Gaussian)
        noise = terms.penalty.covariance(problem.noise.flatten(0, 1))
        noise = noise.unflatten(0, problem.noise.shape[:2]) + error
        penalty, white = CorrelatedGaussian(terms.penalty.angles), whitening(problem.y, noise)
        residual = times(white, penalty.difference(z, problem.y))
        slope = white @ torch.where(problem.y.isnan().unsqueeze(-1), 0, slope)
        constant = (residual.square() / 2 + penalty.log_normaliser(problem.y, noise)).sum((1, 2))
        parts = engine.residual(x, predicted), slope.mT @ slope, -times(slope.mT, residual)
        return Quadratic(jacobian, noise_root, *parts, problem.singular), constant


def _regress(
    engine: Engine,
    term: str,
    angles: tuple[int, ...],
    rows: Rows,
    mean: Tensor,
    root: Tensor,
    inputs: Tensor,
) -> list[Tensor]:
    """The mean, slope and error covariance of a function under N(mean, root root'), by row."""
    mean, root, inputs = map(rows.gather, (mean, root, inputs))
    size = mean.shape[1]
    (centre,) = engine.evaluate(term, mean, inputs)

    def around(sign: int) -> Tensor:
        points = (mean + sign * math.sqrt(size) * column for column in root.unbind(2))
        values = [wrap(engine.evaluate(term, x, inputs)[0] - centre, angles) for x in points]
        return torch.stack(values, -1)

    ahead, behind = around(1), around(-1)
    slope = (ahead - behind) / (2 * math.sqrt(size)) @ inverse_root(root)
    bend = (ahead + behind) / 2
    shift = bend.mean(-1)
    # What is left of a linear component is rounding, which must not pass for noise.
    error = bend - shift.unsqueeze(-1)
    blur = 8 * torch.finfo(mean.dtype).eps * (centre.abs().unsqueeze(-1) + ahead.abs())
    error = torch.where(error.abs() <= blur, 0, error)
    return [rows.scatter(part) for part in (centre + shift, slope, error @ error.mT / size)]
