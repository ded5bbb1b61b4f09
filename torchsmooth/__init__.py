"""Batched, differentiable MAP smoothing of nonlinear state-space models by exact Newton steps."""

from . import _compat, models, quaternion
from ._api.fitting.fit import fit
from ._api.fitting.report import FitReport
from ._api.kalman_filter import Filtered, kalman_filter
from ._api.smooth import smooth
from ._api.smoother import Smoother
from ._api.streams.online_smoother import OnlineSmoother
from ._api.tensorboard.solves import TensorBoardLogger
from ._minimize.history import History, Record
from ._minimize.status import Status
from ._model.continuous import discretize
from ._model.learnable import LearnableCovariance
from ._model.model import StateSpaceModel
from ._model.noises.heavy_tailed import Huber, StudentT
from ._model.noises.likelihood import Likelihood
from ._model.noises.state_dependent import StateDependent
from ._results.misfit import MisfitWarning
from ._results.posterior import Posterior
from ._results.prediction.prediction import Prediction
from ._results.report import ConvergenceWarning, SmoothingError
from ._results.result import Result

_compat.register_old_modules()

__all__ = [
    "ConvergenceWarning",
    "Filtered",
    "FitReport",
    "History",
    "Huber",
    "LearnableCovariance",
    "Likelihood",
    "MisfitWarning",
    "OnlineSmoother",
    "Posterior",
    "Prediction",
    "Record",
    "Result",
    "Smoother",
    "SmoothingError",
    "StateDependent",
    "StateSpaceModel",
    "Status",
    "StudentT",
    "TensorBoardLogger",
    "discretize",
    "fit",
    "kalman_filter",
    "models",
    "quaternion",
    "smooth",
]
