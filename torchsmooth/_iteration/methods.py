"""The methods by name: each is a direction and a step rule."""

from typing import NamedTuple

from . import classical, directions
from .step_rules import CurvedSearch, FullStep, LineSearch, StepRule, TrustRegion


class Method(NamedTuple):
    direction: type[directions.Direction]
    rule: type[StepRule]


METHODS = {
    "auto": Method(directions.Hybrid, CurvedSearch),
    "newton-ls": Method(directions.NewtonWithLeastDamping, LineSearch),
    "newton-tr": Method(directions.DampedNewton, TrustRegion),
    "gauss-newton": Method(directions.GaussNewton, FullStep),
    "gauss-newton-ls": Method(directions.GaussNewton, LineSearch),
    "gauss-newton-lm": Method(directions.DampedGaussNewton, TrustRegion),
    "eks": Method(classical.ExtendedSmoother, FullStep),
    "ipls": Method(classical.PosteriorLinearisation, FullStep),
}
