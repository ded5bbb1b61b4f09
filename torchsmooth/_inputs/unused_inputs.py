"""NaN in `inputs`: an error where the model uses the entry, and harmless everywhere else."""

import torch
from torch import Tensor

from .._capture.function import CapturedFunction
from .._cost.rows import Rows, live_rows
from .._solvers.linalg import diagonal
from .batch import Batch
from .functions import ModelFunctions


def typical_row(inputs: Tensor, lengths: Tensor) -> Tensor:
    """A finite row (p,) to try functions on: each column's last usable value, or else one."""
    if not (inputs.numel() and len(lengths)):
        return inputs.new_ones(inputs.shape[2])
    inputs = inputs.detach()
    row = inputs[0, lengths[0, 0] - 1]
    if row.isfinite().all():
        return row
    usable = (
        inputs.isfinite()
        & shared_like(live_rows(lengths[:, 0], inputs.shape[1]), inputs)[..., None]
    )
    usable, flat = usable.flatten(0, 1), inputs.flatten(0, 1)
    positions = torch.arange(len(flat), device=flat.device).unsqueeze(1)
    last = torch.where(usable, positions, 0).amax(0, keepdim=True)
    return torch.where(usable.any(0), flat.gather(0, last)[0], 1)


def observed_row(batch: Batch) -> Tensor:
    """A finite row (p,) of the inputs: if it can be had, one that goes with most measurements."""
    assert batch.inputs is not None
    inputs, typical = batch.inputs.detach(), typical_row(batch.inputs, batch.lengths)
    if not (inputs.numel() and batch.y.numel()):
        return typical
    seen = shared_like(batch.observed(), inputs).sum(-1)
    row = inputs.flatten(0, 1)[(2 * seen + inputs.isfinite().all(-1)).argmax()]
    return torch.where(row.isfinite(), row, typical)


def fill_unused(batch: Batch, functions: ModelFunctions) -> Tensor | None:
    """Refuse a NaN that reaches a term of the cost, and replace one that only a missing y meets.

    The second kind would otherwise spoil the derivatives of the other components in its row.
    """
    inputs = batch.inputs
    if inputs is None or not (holes := inputs.isnan()).any():
        return inputs
    filled = torch.where(holes, typical_row(inputs, batch.lengths), inputs)
    moving, observed, state = batch.moving(), batch.observed(), functions.state
    users = [
        (functions.dynamics, [state[None]], moving),
        (functions.process_noise, [], moving),
        (functions.observation, [state[None]], observed),
        (functions.noise_function, [], observed),
    ]
    replace = torch.zeros_like(holes[..., 0])
    for function, leading, needed in users:
        if not isinstance(function, CapturedFunction) or len(function.example) == len(leading):
            continue
        rows = Rows(holes.any(-1) & shared_like(needed, inputs).any(-1))
        if rows.count:
            spoiled = _nan_outputs(function, leading, rows, inputs)
            if spoiled.any():
                spoiled &= ~_nan_outputs(function, leading, rows, filled)
                refuse_holes(function.name, (spoiled & needed).any(-1), holes)
                replace |= spoiled.any(-1)
    return torch.where(replace.unsqueeze(-1), filled, inputs)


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
