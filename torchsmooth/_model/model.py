"""The state-space model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from .._inputs.arrays import Data, as_tensor, hold
from .._inputs.checks import as_indices, check_finite, preview
from .._inputs.covariances import constant_root, with_flat
from .._inputs.parts import CovarianceOfState, ModelParts, ObservationNoise
from .._inputs.signatures import required_arguments
from .._inputs.spaces import odd_quaternion
from .bounds import Bounds
from .learnable import LearnableCovariance
from .simulate import simulate

_PARTS = ("prior_mean", "prior_cov", "process_noise", "observation_noise")
_LATER_PARTS = {
    **dict.fromkeys(("state_quaternions", "observation_quaternions"), ()),
    **dict.fromkeys(("bounds", "constraints")),
}


class StateSpaceModel(Module):
    """A nonlinear state-space model, with one row for each state. Its parts can be reassigned.

        x[0] ~ N(prior_mean, prior_cov)
        x[k] = dynamics(x[k-1], u[k]) + q[k]      q[k] ~ process_noise(u[k])       k >= 1
        y[k] = observation(x[k], u[k]) + r[k]     r[k] ~ observation_noise(u[k])   k >= 0

    Args:
        dynamics: a module or function from one state `(d,)` to the next `(d,)`. If it requires a
            second argument, it gets the step's row `(p,)` of `inputs`.
        observation: the same, from a state to what is measured `(m,)`. Under a multivariate
            `Likelihood` it returns what that law takes.
        process_noise: a variance, a vector `(d,)` of variances or a matrix `(d, d)`, or a module or
            function of the row of `inputs` that returns one of those. It may be singular.
            Or `StudentT`, `Huber` or `StateDependent`.
        observation_noise: the same for `m` components, where a zero variance is an exact
            observation; or a `Likelihood`.
        prior_mean: `(d,)`, or `(..., d)` for one prior per trajectory.
        prior_cov: a number, a vector, a matrix or a `LearnableCovariance`. It may be singular, and
            a variance of `math.inf` is a flat prior. `"stationary"` is the covariance that stable
            dynamics settle at, linearised at `prior_mean`.
        observation_angles: the measurements whose residuals wrap to (-pi, pi].
        state_angles: the same for the state's components.
        state_quaternions: the first index of each unit quaternion (w, x, y, z). It has 3 entries in
            every covariance: a rotation vector in its own frame.
        observation_quaternions: the same for the measurements.
        bounds: `(lower, upper)` for the states, each `None`, a number or `(d,)` with infinities for
            free components. The model's functions never see a state outside them.
        constraints: a module or function of a state, and perhaps of the row of `inputs`, whose
            outputs must be at least 0 in every row.

    Examples:
        >>> model = ts.StateSpaceModel(
        ...     dynamics=lambda x: torch.stack([x[0] + x[1], x[1]]),  # a position and its speed
        ...     observation=lambda x: x[:1],
        ...     process_noise=[0.0, 0.01],
        ...     observation_noise=0.25,
        ...     prior_mean=[0.0, 0.0],
        ...     prior_cov=1.0,
        ... )
        >>> [tuple(part.shape) for part in model.simulate(50, batch_shape=8)]
        [(8, 50, 2), (8, 50, 1)]
    """

    process_noise: Any  # each takes any of its forms, and gives a tensor or what was callable
    observation_noise: Any
    prior_mean: Any
    prior_cov: Any
    bounds: Any
    constraints: Any

    def __init__(
        self,
        dynamics: Callable[..., Tensor],
        observation: Callable[..., Tensor],
        process_noise: Data | Callable[..., Tensor] | ObservationNoise,
        observation_noise: Data | Callable[..., Tensor] | ObservationNoise,
        prior_mean: Data,
        prior_cov: Data | LearnableCovariance,
        observation_angles: Sequence[int] = (),
        state_angles: Sequence[int] = (),
        *,
        state_quaternions: Sequence[int] = (),
        observation_quaternions: Sequence[int] = (),
        bounds: tuple[Data | None, Data | None] | None = None,
        constraints: Callable[..., Tensor] | None = None,
    ) -> None:
        super().__init__()
        required_arguments("dynamics", dynamics, 2)
        required_arguments("observation", observation, 2)
        self._portable: frozenset[str] = frozenset()
        self.dynamics, self.observation = dynamics, observation
        self.prior_mean, self.prior_cov = prior_mean, prior_cov
        self.process_noise, self.observation_noise = process_noise, observation_noise
        self.observation_angles = as_indices("observation_angles", observation_angles)
        self.state_angles = as_indices("state_angles", state_angles)
        self.state_quaternions = as_indices("state_quaternions", state_quaternions)
        self.observation_quaternions = as_indices(
            "observation_quaternions", observation_quaternions
        )
        self.bounds, self.constraints = bounds, constraints
        self._check_constants()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A model of an earlier release lacks the later arguments."""
        super().__setstate__(state)
        for name, default in _LATER_PARTS.items():
            if not hasattr(self, name):
                setattr(self, name, default)

    def __setattr__(self, name: str, value: Any) -> None:
        """Let the parts be reassigned in any of the forms that `__init__` takes."""
        if name in ("bounds", "constraints"):
            if value is not None and name == "bounds":
                value = Bounds(value)
            elif value is not None:
                required_arguments(name, value, 2)
            if hasattr(self, name):
                delattr(self, name)
        elif (
            name in ("dynamics", "observation")
            and name in self._modules
            and not isinstance(value, Module)
        ):
            delattr(self, name)
        if name not in _PARTS:
            return super().__setattr__(name, value)
        if callable(value):
            _check_callable(name, value)
        elif name == "prior_cov" and isinstance(value, str) and value != "stationary":
            raise ValueError(f"prior_cov: expected a covariance or 'stationary', got {value!r}")
        is_kept = callable(value) or (name == "prior_cov" and isinstance(value, str))
        constant = value if is_kept else as_tensor(name, value)
        if hasattr(self, name):
            delattr(self, name)
        # Plain numbers belong to no device, so they may follow the data to any.
        given_plain = constant is not value
        self._portable = self._portable | {name} if given_plain else self._portable - {name}
        return super().__setattr__(name, value) if is_kept else hold(self, name, constant)

    def simulate(
        self,
        steps: int,
        batch_shape: Sequence[int] | int = (),
        inputs: Data | None = None,
        generator: torch.Generator | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Draw `(states, y)`, of shapes `(*batch, steps, d)` and `(*batch, steps, m)`.

        The batch axes are `batch_shape` broadcast with those of `inputs` `(..., steps, p)` and of
        `prior_mean`. The dtype and device are those of `prior_mean`. No gradient is recorded.
        A state that leaves its bounds is put back on them. Constraints are not kept to, and a
        state that breaks one gives a warning.
        """
        return simulate(parts_of(self), steps, batch_shape, inputs, generator)

    def extra_repr(self) -> str:
        """The parts that are not modules."""
        later = [name for name, default in _LATER_PARTS.items() if getattr(self, name) != default]
        parts = (
            (name, getattr(self, name)) for name in ("dynamics", "observation", *_PARTS, *later)
        )
        return "\n".join(
            f"{name}={preview(x) if isinstance(x, Tensor) else getattr(x, '__name__', x)}"
            for name, x in parts
            if not isinstance(x, Module)
        )

    def _check_constants(self) -> None:
        size = self.prior_mean.shape[-1] if self.prior_mean.ndim else 1
        if size == 0:
            raise ValueError("prior_mean: expected at least one state component, got none")
        if self.prior_mean.is_meta:
            return
        states = parts_of(self).states()
        size = states.size
        if self.prior_mean.ndim < 2:
            check_finite("prior_mean", self.prior_mean)
            if fault := odd_quaternion("prior_mean", self.prior_mean * 1.0, states):
                raise ValueError(fault)
        for name in _PARTS[1:]:
            value = getattr(self, name)
            if isinstance(value, Tensor) and not value.is_meta:
                count = (value.shape or (1,))[-1] if name == "observation_noise" else size
                value = with_flat(name, value) if name == "prior_cov" else value
                if (
                    states.rotations
                    and name != "observation_noise"
                    and states.full_size in value.shape
                ):
                    raise ValueError(
                        f"{name}: expected {size} variances or a {size} x {size} matrix, with 3 "
                        f"for each quaternion in place of its 4, got shape {tuple(value.shape)}"
                    )
                constant_root(name, value * 1.0, count)


def parts_of(model: StateSpaceModel) -> ModelParts:
    """The model's parts as they are now. It is no method, since those are public promises."""
    noise, needed = model.observation_noise, getattr(model.dynamics, "required_quaternion", None)
    if needed is not None and needed not in model.state_quaternions:
        raise ValueError(
            f"state_quaternions: expected [{needed}] for {type(model.dynamics).__name__}, "
            f"got {list(model.state_quaternions)}"
        )
    if model.observation_quaternions and not getattr(noise, "is_additive", True):
        raise ValueError(
            "observation_quaternions: expected none under a Likelihood, whose law alone says what "
            f"y is, got {model.observation_quaternions}"
        )
    return ModelParts(
        model.dynamics,
        model.observation,
        model.process_noise,
        model.observation_noise,
        model.prior_mean,
        model.prior_cov,
        model.observation_angles,
        model.state_angles,
        model._portable,  # noqa: SLF001 (the class's own)
        tuple(model.state_quaternions),
        tuple(model.observation_quaternions),
        None if model.bounds is None else tuple(model.bounds),
        model.constraints,
    )


def _check_callable(name: str, value: object) -> None:
    if name == "prior_mean" or (name == "prior_cov" and not isinstance(value, LearnableCovariance)):
        forms = "a vector" if name == "prior_mean" else "a number, vector, matrix or learnable one"
        raise TypeError(f"{name}: expected {forms}, got {type(value).__name__}")
    if not isinstance(value, ObservationNoise | CovarianceOfState):
        required_arguments(name, value, 1)
    elif name != "observation_noise" and not getattr(value, "is_additive", True):
        raise TypeError(
            f"{name}: expected a covariance, StudentT, Huber or StateDependent, got "
            f"{type(value).__name__}, which can only be the observation_noise"
        )
