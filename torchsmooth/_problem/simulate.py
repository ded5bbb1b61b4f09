"""Draw trajectories and measurements from a model."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._kernels import memory
from .._kernels.linalg import times
from .arrays import as_tensor, check_count
from .assemble import Model, assemble
from .batch import read_batch
from .noise.base import normal_like


def simulate(
    model: Model,
    steps: int,
    batch_shape: Sequence[int] | int,
    inputs: Any,
    generator: torch.Generator | None,
) -> tuple[Tensor, Tensor]:
    """See `StateSpaceModel.simulate`."""
    steps = check_count("steps", steps, 1)
    shape = _batch_shape(model, batch_shape, inputs)
    _check_fits(model.prior_mean, shape, steps)
    with torch.inference_mode(False), torch.no_grad():
        placeholder = model.prior_mean.new_zeros(*shape, steps, 1)
        batch = read_batch(placeholder, inputs, None, placeholder.device)
        problem = assemble(model, batch, simulating=True)
        terms, (items, _, size) = problem.terms, problem.shape
        root = problem.by_row(problem.prior_root, problem.process_root)
        states = times(root, normal_like(problem.y.new_empty(problem.shape), generator))
        states[:, :1] += problem.prior_mean
        controls = problem.inputs.expand(-1, steps, -1)
        for k in range(1, steps):
            states[:, k] += terms.predict(states[:, k - 1], controls[:, k])[0]
        rows = problem.observations
        z = terms.observe(states.view(items * steps, size), rows.gather(problem.inputs))[0]
        y = terms.penalty.sample(z, rows.gather(problem.noise), generator)
    return states.view(*shape, steps, size), y.reshape(*shape, steps, y.shape[-1])


def _batch_shape(model: Model, batch_shape: Sequence[int] | int, inputs: Any) -> tuple[int, ...]:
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
