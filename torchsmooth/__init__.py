"""Batched, differentiable MAP smoothing of nonlinear state-space models by exact Newton steps."""

from . import _compat, models
from ._api.fit import fit
from ._api.kalman_filter import kalman_filter
from ._api.smooth import smooth
from ._api.smoother import Smoother
from ._api.tensorboard.solves import TensorBoardLogger
from ._minimize.status import Status
from ._model.continuous import discretize
from ._model.learnable import LearnableCovariance
from ._model.model import StateSpaceModel
from ._model.noises.heavy_tailed import Huber, StudentT
from ._model.noises.likelihood import Likelihood
from ._results.report import ConvergenceWarning, SmoothingError

_compat.register_old_modules()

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
