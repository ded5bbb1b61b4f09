"""The one pass from a call's arguments to a `Problem`."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .._cost import gaussian
from .._cost.limits import Limits, Numbers
from .._cost.manifold import Manifold
from .._cost.observation import Observation
from .._cost.penalty import Penalty
from .._cost.problem import Problem
from .._cost.terms import Terms
from .._cost.varying import VaryingGaussian, VaryingObservation
from .._runtime import memory
from .._runtime.small import by_value
from .._runtime.warning import warn
from .._solvers import linalg
from .._solvers.widened import has_float64
from .arrays import Data, move
from .batch import Batch, flatten_batch, read_batch, read_trajectory
from .checks import check_finite
from .covariances import constant_root, has_flat
from .digits import needs_float64, rounds_inputs
from .functions import ModelFunctions, NoiseOfState, capture_functions, check_output
from .links import read_links
from .noise_values import evaluate_covariance
from .parts import CapturedNoise, ModelParts
from .prior import CallPrior, PriorArgument, read_prior
from .spaces import bound_values, odd_quaternion, packed, typical_states
from .stationary import stationary_cov
from .unused_inputs import fill_unused, typical_row


class Call(NamedTuple):
    """A call's arguments, checked. Nothing below this layer looks at the originals again."""

    problem: Problem
    init: Tensor | None  # (B, T, d)
    batch_shape: tuple[int, ...]  # the user's batch axes, which B flattens
    dtype: torch.dtype  # that of the answers; the problem's may have more digits
    inputs: Tensor | None  # (B or 1, T, p), with the NaN that the problem's have had replaced
    observation_noise: object  # that of `ModelFunctions`, for the entries where y is missing


def read_call(
    parts: ModelParts,
    y: Data,
    inputs: Data | None,
    lengths: Data | None,
    init: Data | None,
    prior: PriorArgument,
    home: torch.device,
) -> Call:
    """The arguments are those of `smooth`; `home` is the device for a `y` that is no tensor."""
    batch = read_batch(y, inputs, lengths, home)
    dtype, states = batch.y.dtype, parts.states()
    own = read_prior(prior, states)
    prior_mean = _prior_mean(parts, states, batch, own)
    functions = _capture(parts, states, prior_mean, batch, batch.y.shape[2])
    if _own_columns(functions) is None:
        observation = functions.observation
        check_output(observation, batch.y.shape[2], _columns(batch, observation))
    is_flat = has_flat(parts.prior_cov) if own is None else own.has_flat
    wide = ("prior_cov", "a flat prior") if is_flat else _part_for_float64(parts, functions)
    if wide is not None and not has_float64(batch.y.device):
        raise ValueError(
            f"{wide[0]}: expected a model that float32 can solve on {batch.y.device}, got "
            f"{wide[1]}. That needs float64, which the device lacks."
        )
    is_rounded = functions.has_law_of_inputs and rounds_inputs(batch)
    if wide or is_rounded or needs_float64(batch, functions.of_state, functions.of_inputs):
        batch = batch.in_float64()
        prior_mean = _prior_mean(parts, states, batch, own)
    problem = _assemble(parts, functions, prior_mean, batch, own, has_data=True)
    if is_flat:
        flat = linalg.is_flat(linalg.diagonal(problem.prior_root)[0, 0])
        problem = problem.replace(flat=tuple(flat.nonzero()[:, 0].tolist()))
    start = None if init is None else read_trajectory("init", init, batch, states.full_size)
    if start is not None and states.rotations:
        start = torch.where(batch.live().unsqueeze(-1), packed(start, states), 0)
        if len(start) and not start.sum((1, 2)).isfinite().any():
            raise ValueError("init: expected unit quaternions, such as (1, 0, 0, 0), got zeros")
    return Call(problem, start, batch.shape, dtype, batch.inputs, functions.observation_noise)


def read_simulation(
    parts: ModelParts, batch_shape: tuple[int, ...], steps: int, inputs: Data | None
) -> Problem:
    """A problem in which everything is observed, whose y is a placeholder."""
    if has_flat(parts.prior_cov):
        raise ValueError(
            "prior_cov: expected finite variances to simulate from, got inf. Nothing can be drawn "
            "from a flat prior."
        )
    placeholder = parts.prior_mean.new_zeros(*batch_shape, steps, 1)
    batch = read_batch(placeholder, inputs, None, placeholder.device)
    prior_mean = _prior_mean(parts, states := parts.states(), batch, None)
    functions = _capture(parts, states, prior_mean, batch, None)
    outputs = functions.observation.output.numel()
    shape = len(batch.y), steps, _own_columns(functions) or outputs
    memory.require_like("steps", shape, batch.y, copies=2)
    check_output(functions.observation, outputs, "a vector")
    batch = batch._replace(y=batch.y.new_zeros(shape))
    if parts.observation_quaternions:
        batch.y[..., list(parts.observation_quaternions)] = 1
    return _assemble(parts, functions, prior_mean, batch, None, has_data=False)


def _part_for_float64(parts: ModelParts, functions: ModelFunctions) -> tuple[str, str] | None:
    """The argument, if any, whose terms are too stiff for float32; and what it is, in words."""
    if isinstance(functions.process_noise, CapturedNoise | NoiseOfState):
        return "process_noise", type(parts.process_noise).__name__
    for name in ("state_quaternions", "observation_quaternions", "constraints"):
        if getattr(parts, name) not in (None, ()):
            return name, name.rpartition("_")[2]
    return ("bounds", "bounds") if functions.states.bounds else None


def _prior_mean(parts: ModelParts, states: Manifold, batch: Batch, own: CallPrior | None) -> Tensor:
    """(B or 1, 1, d). If each item has its own, one that is not finite fails alone."""
    if own is None:
        mean = move("prior_mean", parts.prior_mean, batch.y, "prior_mean" in parts.portable)
        if mean.ndim < 2:
            check_finite("prior_mean", mean)
            mean = _packed_prior("prior_mean", mean[None], states)
            return mean.reshape(1, 1, -1).clone(memory_format=torch.contiguous_format)
        flat = flatten_batch("prior_mean", mean, batch.shape, 1)
    else:
        flat = own.means(batch)
    flat = _packed_prior("prior" if own else "prior_mean", flat, states)
    return flat.unsqueeze(1).clone(memory_format=torch.contiguous_format)


def _packed_prior(name: str, means: Tensor, states: Manifold) -> Tensor:
    """Of means (B or 1, full size), whose norms may have drifted in training."""
    if (
        states.rotations
        and len(means) == 1
        and (fault := odd_quaternion(name, means, states, True))
    ):
        raise ValueError(fault)
    return packed(means, states)


def _capture(
    parts: ModelParts, states: Manifold, prior_mean: Tensor, batch: Batch, columns: int | None
) -> ModelFunctions:
    row = None if batch.inputs is None else typical_row(batch.inputs, batch.lengths)
    first = prior_mean if prior_mean.shape[0] == 1 else prior_mean[:1]
    functions = capture_functions(
        parts, states, by_value(typical_states, first, states), row, columns
    )
    noises = functions.process_noise, functions.observation_noise
    for noise in noises if len(prior_mean) == 1 else ():  # or else a bad item fails alone
        if isinstance(noise, NoiseOfState):
            value = noise.function.output
            constant_root(noise.function.name, value, (value.shape or (1,))[0], definite=True)
    return functions


def _own_columns(functions: ModelFunctions) -> int | None:
    """The number of columns of y, if a law of the whole row sets it and not the observation."""
    noise, observation = functions.observation_noise, functions.observation
    if not isinstance(noise, CapturedNoise) or noise.columns is None:
        return None
    check_output(observation, observation.output.numel(), "a vector")
    return noise.columns


def _columns(batch: Batch, observation: CapturedFunction) -> str:
    """Why the observation must have as many outputs as y has columns, with the likely mistake."""
    shape = (*batch.shape, *batch.y.shape[1:])
    text = f"the last axis of y, whose shape {shape} is read as (..., T, m)"
    if observation.output.numel() == shape[-2]:
        return text + " (are its last two axes swapped?)"
    return text + " (scalar series need y[..., None])" * (observation.output.numel() == 1)


def _assemble(
    parts: ModelParts,
    functions: ModelFunctions,
    prior_mean: Tensor,
    batch: Batch,
    own: CallPrior | None,
    has_data: bool,
) -> Problem:
    """Evaluate the noises, and join them with the functions and the data."""
    states, seen = functions.states, parts.measurements(batch.y.shape[2])
    if seen.rotations:
        if fault := odd_quaternion("y", batch.y, seen):
            warn(f"{fault}. Any but zero is normalised.", UserWarning)
        batch = batch._replace(y=packed(batch.y, seen))
    y, size, given, holes = batch.y, states.size, batch, None
    if batch.inputs is not None:
        filled = fill_unused(batch, functions, seen)
        if filled is not batch.inputs:
            holes, batch = batch.inputs.isnan(), batch._replace(inputs=filled)
    links = read_links(functions, batch)
    process = links.cov
    if own is not None:
        prior = own.covariance(batch)
    elif functions.prior_cov is None:
        prior = stationary_cov(functions, prior_mean, process, batch)
    else:
        prior = evaluate_covariance("prior_cov", functions.prior_cov, size, batch)
    overflows, singular_noise = [prior.overflowed, process.overflowed], None
    term: type[Observation] = Observation
    penalty: Penalty
    if isinstance(noise := functions.observation_noise, CapturedNoise):
        z = seen.pack(functions.observation.output.reshape(-1).to(y))
        # A law fills its own holes, so it has to see those that were filled for the others.
        source = given if functions.has_law_of_inputs else batch
        penalty, numbers, overflowed, term = noise.bind(z, source, has_data, seen)
        overflows.append(overflowed)
    elif isinstance(noise, NoiseOfState):
        term, penalty = VaryingObservation, VaryingGaussian(seen, noise.function)
        numbers = y.new_ones(1, 1, 1, seen.size)
    else:
        cov = evaluate_covariance("observation_noise", noise, seen.size, batch)
        if cov.is_regular:
            penalty, numbers = gaussian.bind(cov.values, seen, cov.learned)
        else:
            penalty, numbers, singular_noise = gaussian.bind_singular(cov.values, cov.root, seen)
        overflows.append(cov.overflowed)
    for items in overflows:
        if items is not None:  # an infinite measurement gets the item flagged
            y = torch.where((items[:, None] & batch.live()).unsqueeze(-1), torch.inf, y)
    observation = term(functions.observation, penalty, states if states.rotations else None)
    problem = Problem(
        Terms(links.prior, links.transition, observation),
        y,
        y.new_empty(1, 1, 0) if batch.inputs is None else batch.inputs,
        batch.lengths,
        prior_mean,
        prior.values,
        prior.root,
        process.values,
        process.root,
        numbers.contiguous(),
        constrained=not (prior.is_regular and process.is_regular),
        learned_correlation=any(cov.learned and cov.has_matrices for cov in (prior, process)),
        singular_noise=singular_noise,
        noise_function=functions.noise_function,
        input_holes=holes,
        process_numbers=links.numbers,
    )
    problem = _with_limits(problem, parts, functions)
    if singular_noise is not None and has_data and not problem.terms.is_plain:
        raise ValueError(
            "observation_noise: expected a positive definite covariance for a model with "
            "quaternions, bounds, constraints, or a process noise that has heavy tails or depends "
            "on the state, got a singular one. The steps that meet exact observations cannot keep "
            "to those; give each a small variance."
        )
    return problem


def _with_limits(problem: Problem, parts: ModelParts, functions: ModelFunctions) -> Problem:
    """With the term of any bounds and constraints, whose numbers the solve will set."""
    states, y, function = functions.states, problem.y, functions.constraints
    if not states.bounds and function is None:
        return problem
    # A barrier sends gradients of 1e10 along several ways, which must cancel before any rounding.
    term, values = Limits(states, function and function.widened()), y.new_zeros(1, 1, 1)
    if parts.bounds is not None and states.bounds:
        values = bound_values(parts.bounds, states, y)
    count = term.bounded + (0 if function is None else function.output.numel())
    return problem.replace(
        terms=problem.terms._replace(limits=term),
        bound_values=values,
        limit_numbers=y.new_zeros(*y.shape[:2], len(Numbers._fields), count),
        spread=y.new_zeros(*y.shape[:2], states.size),
        least_spread=y.new_zeros(len(y), 1, states.size),
    )
