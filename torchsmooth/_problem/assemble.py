"""Join a model and a batch into a `Problem`, checking that they fit each other."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._kernels import memory
from .._kernels.linalg import diagonal, identity
from .angles import within
from .arrays import as_tensor, check_finite, move, warn
from .batch import Batch, flatten_batch
from .covariance import as_matrices, check_values, spread
from .digits import needs_float64
from .functions import Function
from .noise import gaussian
from .noise.base import ObservationNoise
from .probes import near
from .problem import Problem
from .rows import Rows, live_rows
from .signatures import required_arguments, with_optional_inputs
from .terms import Terms
from .unused_inputs import fill_unused, typical_row


class Model(nn.Module):
    """The parts of a `StateSpaceModel`."""

    dynamics: Any
    observation: Any
    process_noise: Any
    observation_noise: Any
    prior_mean: Any
    prior_cov: Any
    observation_angles: tuple[int, ...]
    state_angles: tuple[int, ...]
    _portable: frozenset[str]


class _Covariance(NamedTuple):
    values: Tensor  # (B or 1, T or 1, n) or (B or 1, T or 1, n, n)
    root: Tensor
    learned: bool
    overflowed: Tensor | None  # (B or 1,): the items for which it is not finite


def assemble(model: Model, batch: Batch, simulating: bool = False) -> Problem:
    """When `simulating`, y only gives the number of rows, the dtype and the device."""
    y, inputs = batch.y, batch.inputs
    prior_mean = _prior_mean(model, batch, y)
    size = prior_mean.shape[-1]
    state = prior_mean.detach()[0, 0] if len(prior_mean) else y.new_zeros(size)
    row = None if inputs is None else typical_row(inputs, batch.lengths)
    dynamics = _function(model, "dynamics", row, state)
    observation = _function(model, "observation", row, state)
    if simulating:
        memory.require_like("steps", (*y.shape[:2], observation.output.numel()), y, copies=2)
        y = y.new_zeros(*y.shape[:2], observation.output.numel())
    _check_output(dynamics, size, "the size of prior_mean")
    _check_output(observation, y.shape[2], _describe_columns(batch, y, observation))

    noises = {name: _source(model, name, row) for name in ("process_noise", "observation_noise")}
    of_inputs = [x for x in noises.values() if isinstance(x, Function)]
    if inputs is not None and not of_inputs and len(dynamics.example + observation.example) == 2:
        warn(
            "inputs: no function of the model takes them, so they have no effect. A function gets "
            "their row if it requires a second argument, or has one called `u` or `inputs` that "
            "defaults to None.",
            UserWarning,
        )
    if not simulating and needs_float64(batch, (dynamics, observation), of_inputs):
        y, prior_mean = y.double(), _prior_mean(model, batch, y.double())
        inputs = None if batch.given_inputs is None else batch.given_inputs.to(y, copy=True)
    if inputs is not None:
        inputs = fill_unused(inputs, y, batch.lengths, state.to(y), dynamics, observation, noises)
    prior = _evaluate("prior_cov", _source(model, "prior_cov", None), size, inputs, y, batch)
    process = _evaluate("process_noise", noises["process_noise"], size, inputs, y, batch)
    angles = within("observation_angles", model.observation_angles, y.shape[2])
    overflows = [process.overflowed]
    if isinstance(model.observation_noise, ObservationNoise):
        z = observation.output.reshape(-1).to(y)
        penalty, noise = model.observation_noise.bind(z, None if simulating else y, angles)
    else:
        cov = _evaluate(
            "observation_noise", noises["observation_noise"], y.shape[2], inputs, y, batch
        )
        penalty, noise = gaussian.bind(cov.values, angles, cov.learned)
        overflows.append(cov.overflowed)
    for items in overflows:
        if items is not None:  # an infinite measurement gets the item flagged
            live = live_rows(batch.lengths[:, 0], y.shape[1])
            y = torch.where((items[:, None] & live).unsqueeze(-1), torch.inf, y)

    return Problem(
        Terms(dynamics, observation, penalty, within("state_angles", model.state_angles, size)),
        y,
        y.new_zeros(1, 1, 0) if inputs is None else inputs,
        batch.lengths,
        prior_mean,
        as_matrices(prior.values),
        prior.root,
        as_matrices(process.values),
        process.root,
        noise.contiguous(),
        singular=not (diagonal(prior.root).all() and diagonal(process.root).all()),
        learned_correlation=any(cov.learned and cov.values.ndim == 4 for cov in (prior, process)),
    )


def _prior_mean(model: Model, batch: Batch, like: Tensor) -> Tensor:
    mean = move("prior_mean", model.prior_mean, like, "prior_mean" in model._portable)
    if mean.ndim < 2:
        check_finite("prior_mean", mean)
    flat = flatten_batch("prior_mean", torch.atleast_1d(mean), batch.shape, 1)
    return flat.unsqueeze(1).clone(memory_format=torch.contiguous_format)


def _function(model: Model, name: str, row: Tensor | None, *state: Tensor) -> Function:
    function = getattr(model, name)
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
    return Function(name, function, *example, probe=near(*state) if state else None)


def _check_output(function: Function, size: int, reason: str) -> None:
    shape = tuple(function.output.shape)
    if shape != (size,) and not (size == 1 and shape == ()):
        raise ValueError(
            f"{function.name}: expected it to return shape ({size},), {reason}, got {shape}"
        )


def _describe_columns(batch: Batch, y: Tensor, observation: Function) -> str:
    text = f"the last axis of y, whose shape {(*batch.shape, *y.shape[1:])} is read as (..., T, m)"
    if observation.output.numel() == y.shape[1]:
        return text + " (are its last two axes swapped?)"
    return text + " (scalar series need y[..., None])" * (observation.output.numel() == 1)


class _Constant(NamedTuple):
    value: Tensor
    portable: bool  # whether it may follow y to another device
    learned: bool


def _source(model: Model, name: str, row: Tensor | None) -> Function | _Constant | None:
    """A covariance as a function of the inputs, or as its value."""
    given = getattr(model, name)
    if isinstance(given, ObservationNoise):
        return None
    if isinstance(given, Tensor):
        return _Constant(given, name in model._portable, given.requires_grad)
    optional = row is not None and with_optional_inputs(given, 0) is not None
    if optional or required_arguments(name, given, 1):
        return _function(model, name, row)
    value = given()
    tensor = as_tensor(name, value)
    return _Constant(tensor, tensor.is_cpu, isinstance(value, Tensor) or tensor.requires_grad)


def _evaluate(
    name: str, source: Any, size: int, inputs: Tensor | None, y: Tensor, batch: Batch
) -> _Covariance:
    observed = name == "observation_noise"
    overflowed = None
    if isinstance(source, Function):
        assert inputs is not None
        if observed:
            needed = ~y.isnan()
        else:
            needed = live_rows(batch.lengths[:, 0], y.shape[1]).unsqueeze(-1).repeat(1, 1, size)
            needed[:, 0] = False
        values, overflowed = _by_row(source, inputs, needed)
        learned = source.requires_grad() or inputs.requires_grad
    else:
        value, learned = move(name, source.value, y, source.portable), source.learned
        check_finite(name, value)
        values = spread(name, value[None, None], size)
    return _Covariance(values, check_values(name, values, observed), learned, overflowed)


def _by_row(function: Function, inputs: Tensor, needed: Tensor) -> tuple[Tensor, Tensor | None]:
    """The covariance at each row, with unit variance for components that are not `needed`."""
    size = needed.shape[2]
    spread(function.name, function.output[None, None], size)
    shared = needed.any(0, keepdim=True) if len(inputs) == 1 else needed
    memory.require_like(function.name, (*shared.shape, size), inputs)  # a root for each row
    rows = Rows(shared.any(-1))
    values = spread(function.name, rows.scatter(function(rows.gather(inputs))[: rows.count]), size)
    if values.ndim == 3:
        values = torch.where(shared, values, 1)
    else:
        values = torch.where(shared.unsqueeze(-1) & shared.unsqueeze(-2), values, identity(values))
    finite = values.detach().isfinite().flatten(2).all(-1)
    if finite.all():
        return values, None
    # Evaluate again without those items, so that their NaN cannot enter a shared gradient.
    overflowed = (~finite & needed.any(-1)).any(1)
    return _by_row(function, inputs, needed & ~overflowed[:, None, None])[0], overflowed
