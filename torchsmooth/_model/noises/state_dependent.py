"""Gaussian noise whose size depends on the state."""

from collections.abc import Callable

from torch import Tensor

from ..._inputs.parts import CovarianceOfState
from ..._inputs.signatures import required_arguments


class StateDependent(CovarianceOfState):
    """A `process_noise` or `observation_noise` whose covariance is a function of the state.

    `fn(x)` or `fn(x, u)` returns a positive variance, a vector of them, or a positive definite
    matrix. For the process noise x is the state before the step. The cost gains half the
    log-determinant, and a state at which `fn` returns no such covariance is out of bounds.

    Examples:
        >>> grows_with_range = ts.StateDependent(lambda x: 0.01 + 1e-4 * x[:2].square().sum())
    """

    def __init__(self, fn: Callable[..., Tensor]) -> None:
        super().__init__()
        if not required_arguments("fn", fn, 2):
            raise TypeError("fn: expected a function of the state, got one without arguments")
        self.fn = fn
