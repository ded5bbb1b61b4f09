"""Ready parts for tracking and navigation: dynamics with their process noise, and sensors.

`dt` is a number or a function of the row of `inputs`, and the noises' arguments are spectral
densities. A noise keeps the `dt` that it was made with, so make a new one if you change that.
"""

from . import _derivatives  # noqa: F401 (lists their formulas)
from ._inertial import InertialNavigation
from ._motion import ConstantVelocity, CoordinatedTurn
from ._sensors import Bearings, Ranges

__all__ = ["Bearings", "ConstantVelocity", "CoordinatedTurn", "InertialNavigation", "Ranges"]
