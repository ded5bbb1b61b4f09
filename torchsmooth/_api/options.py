"""The options of a solve."""

import dataclasses
import numbers
from typing import Any

from .._cost.gaussian import Gaussian
from .._cost.problem import Problem
from .._engines.route import SOLVERS
from .._inputs.checks import check_choice, check_count
from .._minimize.methods import METHODS
from .._minimize.solve import Callback


@dataclasses.dataclass(frozen=True)
class Options:
    """See `smooth`."""

    starts: int = 1
    method: str = "auto"
    solver: str = "auto"
    compile: bool | str = "auto"
    max_iterations: int = 100
    tolerance: float | None = None
    on_failure: str = "warn"
    callback: Callback | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        check_count("starts", self.starts, 1)
        check_choice("method", self.method, METHODS)
        check_choice("solver", self.solver, ("auto", *SOLVERS))
        check_choice("compile", self.compile, ("auto", True, False, "triton"))
        check_count("max_iterations", self.max_iterations, 0)
        check_choice("on_failure", self.on_failure, ("warn", "raise", "ignore"))
        check_choice("progress", self.progress, (True, False))
        tolerance: Any = self.tolerance
        if not isinstance(tolerance, numbers.Real | None) or isinstance(tolerance, bool):
            raise TypeError(f"tolerance: expected a number or None, got {tolerance!r}")
        if self.tolerance is not None and not 0 <= self.tolerance < float("inf"):
            raise ValueError(f"tolerance: expected a finite number of at least 0, got {tolerance}")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback: expected a function or None, got {self.callback!r}")
        if self.starts > 1 and not METHODS[self.method].direction.finds_map:
            raise ValueError(
                f"starts: expected 1 with method={self.method!r}, which does not minimise the "
                f"cost that would choose between them, got {self.starts}"
            )

    @classmethod
    def named(cls, options: dict[str, Any]) -> "Options":
        """From the keyword arguments that a caller has left over."""
        valid = [field.name for field in dataclasses.fields(cls)]
        if unknown := [name for name in options if name not in valid]:
            raise TypeError(f"options: expected some of {', '.join(valid)}, got {unknown[0]!r}")
        return cls(**options)

    def check_against(self, problem: Problem, has_init: bool) -> None:
        if not METHODS[self.method].direction.finds_map:
            require_gaussian(problem, f"method={self.method!r}")
            if problem.flat or problem.singular_noise is not None or not problem.terms.is_plain:
                raise ValueError(
                    "method: expected a MAP method, such as 'auto', for a flat prior, exact "
                    f"observations or quaternions, got {self.method!r}"
                )
        if self.method == "eks" and has_init:
            raise ValueError(
                "init: expected 'auto' with method='eks', which always starts from its own "
                "filter, got a trajectory"
            )


def require_gaussian(problem: Problem, user: str) -> None:
    """Refuse a model that a Kalman filter is not defined for."""
    terms, advice = problem.terms, "Use smooth with a MAP method, such as 'auto'."
    if not isinstance(problem.penalty, Gaussian):
        raise ValueError(
            f"observation_noise: expected a Gaussian covariance for {user}, which is defined only "
            f"for additive Gaussian noise, got StudentT, Huber, StateDependent or Likelihood. "
            + advice
        )
    if terms.process_noise is not None:
        raise ValueError(
            f"process_noise: expected a Gaussian covariance for {user}, which is defined only "
            f"for additive Gaussian noise, got StudentT, Huber or StateDependent. {advice}"
        )
    if terms.limits:
        name = "constraints" if terms.limits.function else "bounds"
        raise ValueError(
            f"{name}: expected None for {user}, whose Gaussians cannot keep to "
            f"any, got some. {advice}"
        )
