"""Limits for whose barrier float64 has no stiffness that suits.

A soft barrier moves the minimum, and a stiff one drowns the other directions that it enters. Where
the data fix a combination of states very precisely and a limit holds the same one, no stiffness
avoids both. Either fault leaves a weight that could not fall, so other solves pay for one look.
"""

import torch
from torch import Tensor

from .._cost.limits import Numbers
from .._engines.engine import Engine
from .._engines.point import Point
from .._solvers.linalg import diagonal
from .certificate import Verdict
from .drowning import verdict_on
from .ending import Ending, Gauge
from .status import Status

_HARMLESS_WEIGHT = 1e-3  # as a cost
_HARMLESS_SHARE = 1e-6  # a weight's, of the whole cost
_MOST_GIVE = 1e-3  # the share of a push across a limit that still moves the state


def with_coarse_barriers(ending: Ending, engine: Engine, point: Point, cost: Tensor) -> Ending:
    """The ending, with `PRECISION` for such converged items. `engine` has the last barriers."""
    problem, terms = engine.problem, engine.problem.terms.limit_terms
    assert problem.limit_numbers is not None
    judged = (problem.live & (ending.status == Status.CONVERGED).unsqueeze(1)).unsqueeze(-1)
    weight = Numbers.of(problem.limit_numbers).weight.where(judged, 0)
    if not (stuck := weight > _HARMLESS_WEIGHT).any():
        return ending
    barriers = engine.inspect.ask("gauss_newton", terms, x=point.x)
    cov = engine.marginals(point, "gauss_newton")[0]
    ratio = (diagonal(barriers["curvature"]) * diagonal(cov)).abs().amax(2)
    drowned = verdict_on(ratio.where(stuck.any(2), 0).amax(1))

    normals = engine.inspect.ask("margins", terms, x=point.x)["jacobian"]
    give = 1 + ((barriers["pull_slope"] @ cov) * normals).sum(-1)
    # Limits that hold the same direction share a push, so that each alone seems to give.
    matters = stuck & (weight > _HARMLESS_SHARE * cost[:, None, None])
    give = give.where(matters, 0).amax((1, 2))
    soft = Verdict(give <= _MOST_GIVE, give, torch.full_like(give, _MOST_GIVE))
    ending = ending.failing(Status.PRECISION, Gauge.BARRIER, soft)
    return ending.failing(Status.PRECISION, Gauge.RATIO, drowned)
