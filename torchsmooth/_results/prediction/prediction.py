"""What `Result.predict` returns."""

import numbers

from torch import Tensor

from ..._inputs.checks import check_choice
from ..._runtime.torch_internals import outside_dynamo
from .predictor import Predictor, Quantity


class Prediction:
    """The distribution of a new y in each row, or of `observation(x)`, given all the data.

    The observation is linearised at the result's `mean`, with its `cov`. Each quantity is computed
    when it is first asked for, and is differentiable. It is NaN where it needs an input that is
    NaN, or where the model has no valid noise. A moment that does not exist is infinite or NaN.
    A quaternion has 4 entries in `mean`, and elsewhere the 3 of a rotation vector from there.

    Padded rows, and trajectories without an estimate, get placeholders: 0 for `mean` and for both
    ends of an interval, and the identity for `cov`.

    Examples:
        >>> model = ts.StateSpaceModel(lambda x: x, lambda x: x, 1.0, 1.0, [0.0], 1.0)
        >>> lower, upper = ts.smooth(model, [1.0, 2.0, None]).predict().interval(0.9)
        >>> lower.shape
        torch.Size([3, 1])
    """

    def __init__(self, predictor: Predictor, noise: bool) -> None:
        check_choice("noise", noise, (True, False))
        predictor.check()
        self._predictor, self._noise = predictor, noise

    @property
    def mean(self) -> Tensor:
        """`(..., T, m)`."""
        return self._get("mean")

    @property
    def std(self) -> Tensor:
        """`(..., T, m)`: the standard deviation of each component."""
        return self._get("std")

    @property
    def cov(self) -> Tensor:
        """`(..., T, m, m)`: the covariance within each row. Nothing else needs these matrices."""
        return self._get("cov")

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """`(lower, upper)`, each `(..., T, m)`: the quantiles (1 - level) / 2 and (1 + level) / 2.

        For counts they are whole numbers without a gradient, and with both ends included they hold
        at least `level`.
        """
        if isinstance(level, bool) or not isinstance(level, numbers.Real):
            raise TypeError(f"level: expected a number between 0 and 1, got {level!r}")
        if not 0 < level < 1:
            raise ValueError(f"level: expected a number between 0 and 1, got {level!r}")
        ends = self._get(float(level))
        return ends[..., 0].clone(), ends[..., 1].clone()

    @outside_dynamo
    def _get(self, quantity: Quantity) -> Tensor:
        return self._predictor.get(quantity, self._noise)

    def __repr__(self) -> str:
        return f"Prediction(noise={self._noise})"
