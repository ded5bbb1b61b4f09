"""Starting trajectories, for a user who has none."""

import torch
from torch import Tensor

from .._paths.engine import Engine
from .._paths.filtering import extended_filter


def starting_points(engine: Engine, count: int) -> list[Tensor]:
    return [extended_filter(engine, exact=False)[0] for _ in range(count)]
