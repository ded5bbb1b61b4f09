"""The methods by name: each is a direction and a search."""

from typing import NamedTuple

from .._cost.problem import Problem
from . import classical, directions
from .searches import CurvedSearch, FullStep, LineSearch, Search, SeldomCurvedSearch, TrustRegion
from .shifts import ShiftedNewton


class Method(NamedTuple):
    direction: type[directions.Direction]
    search: type[Search]
    first_round: int = 0  # the moves after which kinks are rounded at the latest; 0 for never
    keeps_limits: bool = False  # whether it tightens bounds and constraints; a start does not


METHODS = {
    "auto": Method(directions.Hybrid, CurvedSearch, first_round=30),
    "newton-ls": Method(directions.NewtonWithLeastDamping, LineSearch),
    "newton-tr": Method(directions.DampedNewton, TrustRegion),
    "gauss-newton": Method(directions.GaussNewton, FullStep),
    "gauss-newton-ls": Method(directions.GaussNewton, LineSearch),
    "gauss-newton-lm": Method(directions.DampedGaussNewton, TrustRegion),
    "eks": Method(classical.ExtendedSmoother, FullStep),
    "ipls": Method(classical.PosteriorLinearisation, FullStep),
}
_AUTO_FOR_NETWORKS = Method(ShiftedNewton, SeldomCurvedSearch, first_round=1)


def method_for(name: str, problem: Problem) -> Method:
    """What a name of `METHODS` means for this model. It is the same for every item and path."""
    return _AUTO_FOR_NETWORKS if name == "auto" and problem.terms.has_network else METHODS[name]
