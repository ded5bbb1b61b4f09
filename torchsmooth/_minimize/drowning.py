"""A direction that the data leave open, beside one that they fix very precisely.

The curvature holds both in the same entries, so the weak one is lost once their ratio nears
1 / eps. The process noise bounds that ratio where it reaches, but a wide prior does not.
"""

import torch
from torch import Tensor

from .._engines.engine import Engine
from .._engines.exact import largest_weight, widest_prior
from .._engines.point import Point
from .._solvers.linalg import diagonal
from .certificate import Verdict
from .ending import Ending, Gauge
from .status import Status

MOST_RATIO = 1e13
SUSPECT = MOST_RATIO / 100  # by the noises alone, which leave the observation's gain out


def with_drowned(engine: Engine, point: Point, ending: Ending) -> Ending:
    """The ending, with `PRECISION` for the converged items whose posterior has lost its digits."""
    problem = engine.problem
    if problem.shape[2] == 1 or not widest_prior(problem) * _information(engine) > SUSPECT:
        return ending
    variances = diagonal(engine.marginals(point, "gauss_newton")[0])
    ratio = ratio_of(engine, point, variances, ending.status == Status.CONVERGED)
    return ending.failing(Status.PRECISION, Gauge.RATIO, verdict_on(ratio.amax(1)))


def ratio_of(engine: Engine, point: Point, variances: Tensor, mask: Tensor) -> Tensor:
    """(B, d): the sum over the rows of variance (B, T, d) times curvature; 0 if not masked."""
    ratio = torch.zeros_like(variances[:, 0])
    weight = _information(engine) or 1.0
    for items, part in engine.parts(mask & ~(variances.flatten(1).amax(1) * weight <= SUSPECT)):
        seen = part.inspect.ask("gauss_newton", (part.problem.terms.observation,), x=point.x[items])
        product = diagonal(seen["curvature"]) * variances[items]
        ratio[items] = torch.where(part.problem.live.unsqueeze(-1), product, 0).sum(1)
    return ratio


def _information(engine: Engine) -> float:
    """The most that a series can know of what it measures."""
    return largest_weight(engine.problem) * engine.problem.shape[1]


def verdict_on(ratio: Tensor) -> Verdict:
    return Verdict(ratio <= MOST_RATIO, ratio, torch.full_like(ratio, MOST_RATIO))
