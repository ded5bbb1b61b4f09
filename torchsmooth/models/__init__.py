"""Ready parts for tracking and navigation: dynamics with their process noise, and sensors."""

from . import _derivatives  # noqa: F401 (lists their formulas)
from ._inertial import InertialNavigation
from ._motion import ConstantVelocity, CoordinatedTurn
from ._sensors import Bearings, Ranges

__all__ = ["Bearings", "ConstantVelocity", "CoordinatedTurn", "InertialNavigation", "Ranges"]
