"""Draw trajectories and measurements from a model."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._cost.penalty import normal_like
from .._inputs.arrays import Data, as_tensor
from .._inputs.checks import check_count
from .._inputs.covariances import root_of
from .._inputs.parts import ModelParts
from .._inputs.read import read_simulation
from .._runtime import memory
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
        terms, space, (items, _, size) = problem.terms, problem.space, problem.shape
        root = problem.by_row(problem.prior_root, problem.process_root)
        noise = times(root, normal_like(problem.y.new_empty(problem.shape), generator))
        states, controls = torch.empty_like(noise), problem.inputs.expand(-1, steps, -1)
        states[:, :1] = space.plus(problem.prior_mean, noise[:, :1])
        for k in range(1, steps):
            predicted = terms.transition.predict(states[:, k - 1], controls[:, k])["prediction"]
            states[:, k] = space.plus(predicted, noise[:, k])
        rows = problem.rows(terms.observation)
        flat = states.view(items * steps, size)
        z = terms.observation.predict(flat, rows.gather(problem.inputs))["prediction"]
        if (cov := problem.singular_noise) is None:
            y = problem.penalty.sample(z, rows.gather(problem.noise_numbers), generator)
        else:
            y = z + times(rows.gather(root_of(cov)), normal_like(z, generator))
    return states.view(*shape, steps, size), y.reshape(*shape, steps, y.shape[-1])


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
