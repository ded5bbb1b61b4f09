"""Capture the model's functions for one call, each with the arguments that it takes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .._capture.ready import unless_unchanged
from .._cost.manifold import Manifold
from .._runtime.small import numbers
from .._runtime.warning import warn
from .arrays import as_tensor
from .covariances import spread
from .parts import CapturedNoise, CovarianceOfState, ModelParts, ObservationNoise
from .signatures import required_arguments, unfed_argument, with_optional_inputs

_JOIN = (
    "To give a network the inputs too, wrap it in a module whose forward(x, u) returns "
    "net(torch.cat([x, u]))."
)


class Constant(NamedTuple):
    """A covariance that is the same in every row: a number, a vector or a matrix."""

    value: Tensor
    portable: bool  # whether it may follow y to another device
    learned: bool  # whether its entries may change from call to call


CovarianceSource = CapturedFunction | Constant


class NoiseOfState(NamedTuple):
    function: CapturedFunction


class ModelFunctions(NamedTuple):
    """The parts of a model, each of which has run once."""

    states: Manifold
    state: Tensor  # a typical one, unpacked
    dynamics: CapturedFunction
    observation: CapturedFunction
    process_noise: CovarianceSource | CapturedNoise | NoiseOfState
    observation_noise: CovarianceSource | CapturedNoise | NoiseOfState
    prior_cov: CovarianceSource | None  # None if it is stationary
    constraints: CapturedFunction | None

    @property
    def of_state(self) -> list[CapturedFunction]:
        noises = self.process_noise, self.observation_noise
        others = *(x.function for x in noises if isinstance(x, NoiseOfState)), self.constraints
        return [self.dynamics, self.observation, *(x for x in others if x is not None)]

    @property
    def of_inputs(self) -> list[CapturedFunction]:
        """The noises that depend on the row of `inputs`."""
        noises = _of_inputs(self.process_noise), self.noise_function
        return [x for x in noises if x is not None]

    @property
    def noise_function(self) -> CapturedFunction | None:
        """The observations' covariance or scale, if it depends on the row of `inputs` alone."""
        return _of_inputs(self.observation_noise)

    @property
    def has_law_of_inputs(self) -> bool:
        """Whether the observation noise takes the inputs in some other way than that."""
        noise = self.observation_noise
        return isinstance(noise, CapturedNoise) and noise.takes_inputs and not noise.of_inputs


def _of_inputs(noise: object) -> CapturedFunction | None:
    if isinstance(noise, CapturedNoise):
        return noise.of_inputs
    return noise if isinstance(noise, CapturedFunction) else None


def capture_functions(
    parts: ModelParts,
    states: Manifold,
    typical: tuple[Tensor, Tensor],
    row: Tensor | None,
    columns: int | None,
) -> ModelFunctions:
    """Run each part once: at one of the `typical_states`, and on a `row` (p,) of any inputs.

    `columns` is the number that y has; None in a simulation.
    """
    state, probe = typical

    def of_state(name: str, function: Any) -> CapturedFunction:
        try:
            return _capture(name, function, row, state, probe=probe)
        except ValueError as error:
            is_alone = row is not None and len(with_arguments(name, function, row, state)[1]) == 1
            if is_alone and "shapes cannot be multiplied" in str(error):
                raise ValueError(f"{error}. It gets the state alone. {_JOIN}") from error
            raise

    def noise_of(name: str, like: Tensor, columns: int | None) -> Any:
        """`like` (n,) is one value that the noise belongs to."""
        if isinstance(noise := getattr(parts, name), ObservationNoise):
            return noise.bind(like, row, columns)
        if not isinstance(noise, CovarianceOfState):
            return _covariance(parts, name, row)
        function = of_state(name, noise.fn)
        spread(name, function.output[None, None], len(like))
        return NoiseOfState(function)

    dynamics = of_state("dynamics", parts.dynamics)
    observation = of_state("observation", parts.observation)
    check_output(dynamics, len(state), "the size of prior_mean")
    z, constraints = observation.output.reshape(-1), None
    if parts.observation_quaternions:
        check_output(observation, columns or len(z), "one for each column of y")
        z = parts.measurements(len(z)).pack(z)
    if parts.constraints is not None:
        constraints = of_state("constraints", parts.constraints)
        check_output(constraints, max(1, constraints.output.numel()), "a vector of margins")
        _refuse_flags(constraints)
    functions = ModelFunctions(
        states,
        state,
        dynamics,
        observation,
        noise_of("process_noise", state[: states.size], states.size),
        noise_of("observation_noise", z, columns),
        None if isinstance(parts.prior_cov, str) else _covariance(parts, "prior_cov", None),
        constraints,
    )
    if row is not None:
        _warn_of_unused_inputs(parts, functions)
    return functions


def _refuse_flags(constraints: CapturedFunction) -> None:
    """False counts as 0, so a comparison would hold everywhere."""
    if set(numbers(constraints.output)) <= {0, 1}:
        with constraints.fixed_in(constraints.output.dtype):
            found = constraints.function(*(x.clone() for x in constraints.example))
        parts = found if isinstance(found, list | tuple) else [found]
        if any(isinstance(x, Tensor) and x.dtype == torch.bool for x in parts):
            raise TypeError(
                "constraints: expected margins that must be at least 0, such as `x - 1`, got "
                "booleans, as from `x >= 1`"
            )


def _warn_of_unused_inputs(parts: ModelParts, functions: ModelFunctions) -> None:
    by_noises = functions.of_inputs or functions.has_law_of_inputs
    if not by_noises and all(len(f.example) == 1 for f in functions.of_state):
        warn(
            "inputs: no function of the model takes them, so they have no effect. A function gets "
            "their row if it requires a second argument, or has one called `u` or `inputs` that "
            f"defaults to None. {_JOIN}",
            UserWarning,
        )
        return
    places = {"dynamics": 1, "observation": 1, "constraints": 1}
    places |= {"process_noise": 0, "observation_noise": 0}
    for name, position in places.items():
        part = getattr(parts, name)
        if isinstance(captured := getattr(functions, name), CapturedNoise):
            unfed = captured.unfed
        elif isinstance(captured, NoiseOfState):
            unfed = unfed_argument(part.fn, 1)
        else:
            unfed = unfed_argument(part, position) if callable(part) else None
        if unfed is not None:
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


def with_arguments(
    name: str, function: Any, row: Tensor | None, *leading: Tensor
) -> tuple[Callable[..., Any], list[Tensor]]:
    """What to call for the model's part `name`, with its arguments: `leading`, and any `row`."""
    if required_arguments(name, function, len(leading) + 1) > len(leading):
        if row is None:
            raise ValueError(
                f"inputs: expected shape (..., T, p), since {name} requires a row of them, got None"
                + ". For a function of the state, use ts.StateDependent." * name.endswith("noise")
            )
        return function, [*leading, row]
    if row is not None and (willing := with_optional_inputs(function, len(leading))) is not None:
        return willing, [*leading, row]
    return function, list(leading)


def _capture(
    name: str, part: Any, row: Tensor | None, *state: Tensor, probe: Tensor | None = None
) -> CapturedFunction:
    function, example = with_arguments(name, part, row, *state)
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
        return _capture(name, given, row)
    value = unless_unchanged(given, given, name)
    tensor = as_tensor(name, value)
    return Constant(tensor, tensor.is_cpu, isinstance(value, Tensor) or tensor.requires_grad)
