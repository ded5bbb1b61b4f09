"""Plain formulas for the torch functions whose higher derivatives are wrong, missing or slow."""

from collections.abc import Callable
from typing import Any

from .densities import DENSITIES

# Each stands in for its key, with the same arguments, while a user's function runs.
PLAIN: dict[Callable[..., Any], Callable[..., Any]] = {**DENSITIES}
