"""Draw trajectories and measurements from a model."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._cost.penalty import normal_like
from .._cost.problem import Problem
from .._cost.process import Jump
from .._inputs.arrays import Data, as_tensor
from .._inputs.checks import check_count
from .._inputs.covariances import root_of
from .._inputs.parts import ModelParts
from .._inputs.read import read_simulation
from .._runtime import memory
from .._runtime.warning import warn
from .._solvers.linalg import times


def simulate(
    model: ModelParts,
    steps: int,
    batch_shape: Sequence[int] | int,
    inputs: Data | None,
    generator: torch.Generator | None,
) -> tuple[Tensor, Tensor]:
    """See `StateSpaceModel.simulate`."""
    steps = check_count("steps", steps, 1)
    shape = _batch_shape(model, batch_shape, inputs)
    _check_fits(model.prior_mean, shape, steps)
    with torch.inference_mode(False), torch.no_grad():
        problem = read_simulation(model, shape, steps, inputs)
        states = _draw_states(problem, generator)
        y = _draw_measurements(problem, states, generator)
        _check_constraints(problem, states)
        states, y = problem.space.unpack_series(states), problem.penalty.space.unpack_series(y)
    return states.view(*shape, *states.shape[1:]), y.reshape(*shape, *y.shape[1:])


def _draw_states(problem: Problem, generator: torch.Generator | None) -> Tensor:
    terms, space, steps = problem.terms, problem.space, problem.shape[1]
    root, free = problem.by_row(problem.prior_root, problem.process_root), space.without_bounds()
    noise = times(root, normal_like(problem.y.new_empty(problem.shape), generator))
    states, controls = torch.empty_like(noise), problem.inputs.expand(-1, steps, -1)
    states[:, :1] = space.inside(free.plus(problem.prior_mean, noise[:, :1]))
    for k in range(1, steps):
        predicted = terms.transition.predict(states[:, k - 1], controls[:, k])["prediction"]
        error = noise[:, k]
        if terms.process_noise is not None and problem.process_numbers is not None:
            numbers = problem.process_numbers.expand(-1, steps, -1, -1)[:, k]
            jump = Jump(error, space.unpack(states[:, k - 1]), controls[:, k], numbers)
            error = terms.process_noise.sample(jump, generator)
        states[:, k] = space.inside(free.plus(predicted, error))
    return states


def _draw_measurements(
    problem: Problem, states: Tensor, generator: torch.Generator | None
) -> Tensor:
    term, space = problem.terms.observation, problem.penalty.space
    rows = problem.rows(term)
    x, inputs = states.flatten(0, 1), rows.gather(problem.inputs)
    z = term.predict(x, inputs)["prediction"]
    centre = torch.zeros_like(z) if space.rotations else z
    if (cov := problem.singular_noise) is None:
        y = term.draw_noise(x, inputs, centre, rows.gather(problem.noise_numbers), generator)
    else:
        y = centre + times(rows.gather(root_of(cov)), normal_like(z, generator))
    return (space.plus(z, y) if space.rotations else y).reshape(*states.shape[:2], y.shape[-1])


def _check_constraints(problem: Problem, states: Tensor) -> None:
    if (term := problem.terms.limits) is None or term.function is None:
        return
    if (broken := (problem.ask("predict", (term,), x=states)["prediction"] < 0).any(-1)).any():
        warn(
            f"constraints: simulate does not keep to them, and {int(broken.sum())} of the "
            f"{broken.numel()} states that it drew break one.",
            UserWarning,
        )


def _batch_shape(
    model: ModelParts, batch_shape: Sequence[int] | int, inputs: Data | None
) -> tuple[int, ...]:
    listed = batch_shape if isinstance(batch_shape, Sequence) else [batch_shape]
    shapes = [tuple(check_count("batch_shape", n, 0) for n in listed), model.prior_mean.shape[:-1]]
    if inputs is not None:
        shapes.append(as_tensor("inputs", inputs).shape[:-2])
    try:
        return tuple(torch.broadcast_shapes(*shapes))
    except (RuntimeError, ValueError):
        raise ValueError(
            "batch_shape: expected it to broadcast with the batch axes of prior_mean and inputs, "
            f"{[tuple(shape) for shape in shapes[1:]]}, got {shapes[0]}"
        ) from None


def _check_fits(mean: Tensor, shape: tuple[int, ...], steps: int) -> None:
    """The draws, the states and the measurements are alive at once, and a root for each row."""
    size = mean.shape[-1] if mean.ndim else 1
    memory.require_like("steps", (steps, size, size), mean)
    memory.require_like("steps", (steps, size), mean, copies=3)
    memory.require_like("batch_shape", (*shape, steps, size), mean, copies=3)
