"""The posterior of a solution that presses on its bounds or constraints.

The barrier's own curvature would pin such a state with no uncertainty at all, and take the
likelihood to minus infinity. See `Numbers.settled` for what stands in for it.
"""

from typing import cast

import torch

from .._cost.limits import SLACK, Numbers
from .._engines.engine import Engine
from .._engines.point import Point, Step
from .._runtime.modes import full_precision
from .._solvers.linalg import times
from .solution import Group, Solution, select


def for_posterior(solution: Solution) -> Solution:
    """The same, with groups whose Hessian is the posterior's precision."""
    if solution.problem.terms.limits is None:
        return solution
    with full_precision(solution.x.device, grad=solution.tracked):
        return solution._replace(groups=[x for group in solution.groups for x in _softened(group)])


def _softened(group: Group) -> list[Group]:
    """Items that only the barrier had made definite get Gauss-Newton's curvature."""
    everyone = torch.ones_like(group.converged)
    with torch.no_grad():
        x, costate = (group.engine.arranged(part.detach()) for part in group.point.tensors())
        point = Point(x, costate)
        group = group._replace(engine=_with_settled_multipliers(group.engine, point))
        lost = group.engine.propose(point, everyone, group.curvature, Step(point)).decrease.isnan()
    if not lost.any():
        return [group]
    kinds = (group, ~lost), (group._replace(curvature="gauss_newton"), lost)
    parts = [select(own, mask) for own, mask in kinds if mask.any()]
    return [x if group.items is None else x._replace(items=group.items[x.items]) for x in parts]


def _with_settled_multipliers(engine: Engine, point: Point) -> Engine:
    """A pull holds the rounding of the state, times a huge stiffness. One more Newton step, of
    which only the pull's change is taken, removes that."""
    problem, inspect = engine.problem, cast("Engine", engine.inspect)
    assert problem.limit_numbers is not None
    step = inspect.propose(point, torch.ones_like(problem.live[:, 0]), "newton", Step(point))
    total = engine.inspect.ask("newton", problem.terms.limit_terms, x=point.x)
    settled = total["pull"] + times(total["pull_slope"], step.change.nan_to_num(0.0, 0.0, 0.0))
    numbers = Numbers.of(problem.limit_numbers)._replace(settled=settled.clamp_min(SLACK))
    return engine.on(problem.replace(limit_numbers=numbers.stacked()))
