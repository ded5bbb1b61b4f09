"""Capture the model's functions for one call, each with the arguments that it takes."""

import functools
from typing import NamedTuple

from torch import Tensor

from .._capture.function import CapturedFunction
from .._capture.ready import unless_unchanged
from .._runtime.warning import warn
from .arrays import as_tensor
from .parts import ModelParts, ObservationNoise
from .signatures import required_arguments, unfed_argument, with_optional_inputs


class Constant(NamedTuple):
    """A covariance that is the same in every row: a number, a vector or a matrix."""

    value: Tensor
    portable: bool  # whether it may follow y to another device
    learned: bool  # whether its entries may change from call to call


CovarianceSource = CapturedFunction | Constant


class ModelFunctions(NamedTuple):
    """The parts of a model, each of which has run once."""

    state: Tensor  # (d,): a typical one
    dynamics: CapturedFunction
    observation: CapturedFunction
    process_noise: CovarianceSource
    observation_noise: CovarianceSource | ObservationNoise
    prior_cov: CovarianceSource | None  # None if it is stationary

    @property
    def of_state(self) -> list[CapturedFunction]:
        return [self.dynamics, self.observation]

    @property
    def of_inputs(self) -> list[CapturedFunction]:
        """The noises that depend on the row of `inputs`."""
        noises = self.process_noise, self.observation_noise
        return [x for x in noises if isinstance(x, CapturedFunction)]


def capture_functions(
    parts: ModelParts, state: Tensor, probe: Tensor, row: Tensor | None
) -> ModelFunctions:
    """Run each part once: at `probe` (d,) or else at `state`, and on a `row` (p,) of any inputs."""
    dynamics = _capture(parts, "dynamics", row, state, probe=probe)
    observation = _capture(parts, "observation", row, state, probe=probe)
    check_output(dynamics, len(state), "the size of prior_mean")
    noise = parts.observation_noise
    functions = ModelFunctions(
        state,
        dynamics,
        observation,
        _covariance(parts, "process_noise", row),
        noise
        if isinstance(noise, ObservationNoise)
        else _covariance(parts, "observation_noise", row),
        None if isinstance(parts.prior_cov, str) else _covariance(parts, "prior_cov", None),
    )
    if row is not None:
        _warn_of_unused_inputs(parts, functions)
    return functions


def _warn_of_unused_inputs(parts: ModelParts, functions: ModelFunctions) -> None:
    if not functions.of_inputs and all(len(f.example) == 1 for f in functions.of_state):
        warn(
            "inputs: no function of the model takes them, so they have no effect. A function gets "
            "their row if it requires a second argument, or has one called `u` or `inputs` that "
            "defaults to None.",
            UserWarning,
        )
        return
    places = {"dynamics": 1, "observation": 1, "process_noise": 0, "observation_noise": 0}
    for name, position in places.items():
        part = getattr(parts, name)
        if callable(part) and (unfed := unfed_argument(part, position)) is not None:
            warn(
                f"inputs: {name} does not get them, since its `{unfed.name}` defaults to "
                f"{unfed.default!r}. Remove that default, or make it None.",
                UserWarning,
            )


def check_output(function: CapturedFunction, size: int, reason: str) -> None:
    """Refuse a function that does not return `size` numbers; `reason` says why it should."""
    shape = tuple(function.output.shape)
    if shape != (size,) and not (size == 1 and shape == ()):
        raise ValueError(
            f"{function.name}: expected it to return shape ({size},), {reason}, got {shape}"
        )


def _capture(
    parts: ModelParts, name: str, row: Tensor | None, *state: Tensor, probe: Tensor | None = None
) -> CapturedFunction:
    function = getattr(parts, name)
    arguments = [*state, row]
    if required_arguments(name, function, len(arguments)) == len(arguments):
        if row is None:
            raise ValueError(
                f"inputs: expected shape (..., T, p), since {name} requires a row of them, got None"
            )
    elif row is not None and (willing := with_optional_inputs(function, len(state))) is not None:
        function = willing
    else:
        arguments.pop()
    example = [x for x in arguments if x is not None]
    capture = functools.partial(CapturedFunction, name, function, *example, probe=probe)
    if probe is None or len(example) > 1:  # a row of inputs is new on every call
        return capture()
    return unless_unchanged(function, capture, name, *example, probe)


def _covariance(parts: ModelParts, name: str, row: Tensor | None) -> CovarianceSource:
    given = getattr(parts, name)
    if isinstance(given, Tensor):
        return Constant(given, name in parts.portable, given.requires_grad)
    optional = row is not None and with_optional_inputs(given, 0) is not None
    if optional or required_arguments(name, given, 1):
        return _capture(parts, name, row)
    value = unless_unchanged(given, given, name)
    tensor = as_tensor(name, value)
    return Constant(tensor, tensor.is_cpu, isinstance(value, Tensor) or tensor.requires_grad)
