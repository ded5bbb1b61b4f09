"""Ready parts for tracking: dynamics with their process noise, and sensors."""

from . import _derivatives  # noqa: F401 (lists their formulas)
from ._motion import ConstantVelocity, CoordinatedTurn
from ._sensors import Bearings, Ranges

__all__ = ["Bearings", "ConstantVelocity", "CoordinatedTurn", "Ranges"]
