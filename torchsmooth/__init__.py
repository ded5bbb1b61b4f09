"""Batched, differentiable MAP smoothing of nonlinear state-space models by exact Newton steps."""

from . import models
from ._interface.fit import fit
from ._interface.kalman_filter import kalman_filter
from ._interface.smooth import smooth
from ._interface.smoother import Smoother
from ._interface.tensorboard.solves import TensorBoardLogger
from ._iteration.status import Status
from ._problem.continuous import discretize
from ._problem.covariance import LearnableCovariance
from ._problem.model import StateSpaceModel
from ._problem.noise.heavy_tailed import Huber, StudentT
from ._problem.noise.likelihood import Likelihood
from ._solution.report import ConvergenceWarning, SmoothingError

__all__ = [
    "ConvergenceWarning",
    "Huber",
    "LearnableCovariance",
    "Likelihood",
    "Smoother",
    "SmoothingError",
    "StateSpaceModel",
    "Status",
    "StudentT",
    "TensorBoardLogger",
    "discretize",
    "fit",
    "kalman_filter",
    "models",
    "smooth",
]
