"""NaN in `inputs`: an error where the model uses the entry, and harmless everywhere else."""

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .._cost.manifold import Manifold
from .._cost.rows import Rows, live_rows
from .._solvers.linalg import diagonal
from .batch import Batch
from .functions import ModelFunctions, NoiseOfState
from .parts import CapturedNoise

_TAIL = 64  # rows


def typical_row(inputs: Tensor, lengths: Tensor) -> Tensor:
    """A finite row (p,) to try functions on: each column's last usable value, or else one."""
    if not (inputs.numel() and len(lengths)):
        return inputs.new_ones(inputs.shape[2])
    inputs = inputs.detach()
    row = inputs[0, lengths[0, 0] - 1]
    if row.isfinite().all():
        return row
    end = int(lengths[-1, 0] if len(inputs) > 1 else lengths.max())
    tail = inputs[-1, max(end - _TAIL, 0) : end]
    usable = tail.isfinite()
    if len(tail) and usable.any(0).all():  # spares a long series the search below
        return _last_usable(tail, usable)
    live = shared_like(live_rows(lengths[:, 0], inputs.shape[1]), inputs)
    usable = (inputs.isfinite() & live[..., None]).flatten(0, 1)
    return torch.where(usable.any(0), _last_usable(inputs.flatten(0, 1), usable), 1)


def _last_usable(rows: Tensor, usable: Tensor) -> Tensor:
    positions = torch.arange(len(rows), device=rows.device).unsqueeze(1)
    return rows.gather(0, (usable * positions).amax(0, keepdim=True))[0]


def observed_row(batch: Batch) -> Tensor:
    """A finite row (p,) of the inputs: if it can be had, one that goes with most measurements."""
    assert batch.inputs is not None
    inputs, typical = batch.inputs.detach(), typical_row(batch.inputs, batch.lengths)
    if not (inputs.numel() and batch.y.numel()):
        return typical
    seen = shared_like(batch.observed(), inputs).sum(-1)
    row = inputs.flatten(0, 1)[(2 * seen + inputs.isfinite().all(-1)).argmax()]
    return torch.where(row.isfinite(), row, typical)


def fill_unused(batch: Batch, functions: ModelFunctions, seen: Manifold) -> Tensor | None:
    """Refuse a NaN that reaches a term of the cost, and replace one that only a missing y meets.

    The second kind would otherwise spoil the derivatives of the other components in its row. The
    result is a new tensor exactly if the inputs hold a NaN.
    """
    inputs = batch.inputs
    if inputs is None or not (holes := inputs.isnan()).any():
        return inputs
    moving, observed, state = batch.moving(), batch.observed(), functions.state
    users = [
        (functions.dynamics, [state[None]], moving),
        (*_function_of(functions.process_noise, state), moving),
        (functions.observation, [state[None]], ~seen.unpack(batch.y.detach().clamp(-1, 1)).isnan()),
        (*_function_of(functions.observation_noise, state), observed),
        (functions.constraints, [state[None]], batch.live().unsqueeze(-1)),
    ]
    replace, has_hole, filled = torch.zeros_like(holes[..., 0]), holes.any(-1), None
    for function, leading, needed in users:
        if not isinstance(function, CapturedFunction) or len(function.example) == len(leading):
            continue
        rows = Rows(has_hole & shared_like(needed, inputs).any(-1))
        if rows.count:
            spoiled = _nan_outputs(function, leading, rows, inputs)
            if spoiled.any():
                if filled is None:
                    filled = torch.where(holes, typical_row(inputs, batch.lengths), inputs)
                spoiled &= ~_nan_outputs(function, leading, rows, filled)
                refuse_holes(function.name, (spoiled & needed).any(-1), holes)
                replace |= spoiled.any(-1)
    return inputs.clone() if filled is None else torch.where(replace.unsqueeze(-1), filled, inputs)


def _function_of(noise: object, state: Tensor) -> tuple[object, list[Tensor]]:
    """What a noise may call, with the arguments that come before the inputs."""
    if isinstance(noise, NoiseOfState):
        return noise.function, [state[None]]
    return noise.of_inputs if isinstance(noise, CapturedNoise) else noise, []


def shared_like(mask: Tensor, inputs: Tensor) -> Tensor:
    """`mask` (B, ...), or its union over the items if they share the inputs."""
    return mask.any(0, keepdim=True) if len(inputs) == 1 else mask


def _nan_outputs(
    function: CapturedFunction, leading: list[Tensor], rows: Rows, inputs: Tensor
) -> Tensor:
    """(B or 1, T, n or 1): the components that come out as NaN."""
    with torch.no_grad():
        values = function(*leading, rows.gather(inputs))
    values = diagonal(values) if values.ndim == 3 else values.reshape(len(values), -1)
    return rows.scatter(values.isnan())


def refuse_holes(name: str, faults: Tensor, holes: Tensor) -> None:
    """Raise if the part `name` needs one of the `holes` (B or 1, T, p), as at `faults` (B, T)."""
    if faults.any():
        item, row = faults.nonzero()[0].tolist()
        columns = holes[min(item, len(holes) - 1), row].nonzero().flatten().tolist()
        raise ValueError(
            f"inputs: expected a number wherever {name} uses one, got NaN at row {row} of item "
            f"{item}, in columns {columns}. Fill the gap, or mark the measurement as missing in y."
        )
