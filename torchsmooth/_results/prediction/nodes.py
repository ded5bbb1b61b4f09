"""Fixed points and weights for means over a standard normal vector. No random state is touched."""

import functools
import itertools
import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._model.noises.laws.special import legendre

_HERMITE_COUNTS = {2: 32, 3: 12, 4: 7}  # by dimension, along each axis
_SOBOL_COUNT = 1024


class Nodes(NamedTuple):
    points: Tensor  # (Q, dimension)
    weights: Tensor  # (Q,), which sum to one


def for_moments(dimension: int, like: Tensor) -> Nodes:
    """For smooth functions, which may grow exponentially."""
    if dimension == 1:  # an even grid converges as fast as Hermite's, and resolves a steep link
        points = np.linspace(-18, 18, 241)
        return _nodes(points, np.exp(-(points**2) / 2), like)
    if dimension not in _HERMITE_COUNTS:
        return _nodes(_sobol(dimension), np.ones(_SOBOL_COUNT), like)
    axis, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_COUNTS[dimension])
    index = np.array(list(itertools.product(range(len(axis)), repeat=dimension)))
    return _nodes(axis[index], weights[index].prod(1), like)


def for_quantiles(dimension: int, tail: float, like: Tensor) -> Nodes:
    """For a distribution function, near the quantiles `tail` and 1 - `tail` of the mixture.

    Where the noise is small beside the state's spread, that function is a step, and it lies at the
    normal's own quantile. In one dimension the points therefore crowd there.
    """
    if dimension > 1:
        return _nodes(_sobol(dimension), np.ones(_SOBOL_COUNT), like)
    step = -NormalDist().inv_cdf(tail)
    near = min(0.1, step / 2)
    edges, counts = (0, step - near, step, step + near, step + 6), (18, 10, 10, 28)
    points, weights = [], []
    for (start, end), count in zip(itertools.pairwise(edges), counts, strict=True):
        nodes, shares = legendre(count)
        points.append(start + (end - start) * nodes)
        weights.append((end - start) * shares * np.exp(-(points[-1] ** 2) / 2))
    mirrored = [-x for x in points]
    return _nodes(np.concatenate(points + mirrored), np.concatenate(weights * 2), like)


@functools.lru_cache(maxsize=8)
def _sobol(dimension: int) -> np.ndarray:
    """Points with a mean of exactly zero, and a unit covariance if they are enough for that."""
    half = _SOBOL_COUNT // 2
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=0)
        uniform = engine.draw(half, dtype=torch.float64).clamp(2.0**-31, 1 - 2.0**-31)
    points = torch.special.ndtri(uniform).numpy()
    if dimension <= half // 2:
        values, vectors = np.linalg.eigh(points.T @ points / half)
        points = points @ (vectors / np.sqrt(values)) @ vectors.T
    return np.concatenate([points, -points])


def _nodes(points: np.ndarray, weights: np.ndarray, like: Tensor) -> Nodes:
    return Nodes(
        like.new_tensor(points.reshape(len(points), -1)),
        like.new_tensor(weights / math.fsum(weights)),
    )
