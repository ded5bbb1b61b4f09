"""The methods by name: each is a direction and a search."""

from typing import NamedTuple

from . import classical, directions
from .searches import CurvedSearch, FullStep, LineSearch, Search, TrustRegion


class Method(NamedTuple):
    direction: type[directions.Direction]
    search: type[Search]


METHODS = {
    "auto": Method(directions.Hybrid, CurvedSearch),
    "newton-ls": Method(directions.NewtonWithLeastDamping, LineSearch),
    "newton-tr": Method(directions.DampedNewton, TrustRegion),
    "gauss-newton": Method(directions.GaussNewton, FullStep),
    "gauss-newton-ls": Method(directions.GaussNewton, LineSearch),
    "gauss-newton-lm": Method(directions.GaussNewton, TrustRegion),
    "eks": Method(classical.ExtendedSmoother, FullStep),
    "ipls": Method(classical.PosteriorLinearisation, FullStep),
}
