"""What every entry point does first: refuse what torch's state rules out, and read the call."""

import contextlib
import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from .._inputs.arrays import Data
from .._inputs.labels import check_order
from .._inputs.prior import PriorArgument
from .._inputs.read import Call, read_call
from .._model.model import StateSpaceModel, parts_of
from .._runtime.modes import full_precision, is_autocast
from .._runtime.torch_internals import inside_transform, is_symbolic

_is_exporting = getattr(torch.compiler, "is_exporting", bool)  # without it, y shows it
CANNOT_BE_TRACED = (
    "torchsmooth does not support torch.jit.trace, torch.jit.script, torch.export or torch.fx, "
    "since the course of a solve depends on the data. Trace the networks around it and call the "
    "Smoother from Python, or use torch.compile, for which it is a graph break."
)


def check_model(model: object) -> None:
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"model: expected a StateSpaceModel, got {type(model).__name__}")


@contextlib.contextmanager
def enter(
    model: StateSpaceModel,
    y: Data,
    inputs: Data | None,
    lengths: Data | None,
    init: Data | None = None,
    prior: PriorArgument = None,
) -> Iterator[Call]:
    """Read a call's arguments, inside the torch modes that the work on them needs."""
    with own_modes(model, y, inputs, init) as (y, device):
        yield read_call(parts_of(model), y, inputs, lengths, init, prior, device)


@contextlib.contextmanager
def own_modes(
    model: StateSpaceModel, y: Data, inputs: Data | None, init: Data | None = None
) -> Iterator[tuple[Data, torch.device]]:
    """Those modes alone. Gives y, widened if autocast has narrowed it, and the work's device."""
    check_model(model)
    _check_surroundings(y)
    if isinstance(y, Tensor):
        device = y.device
        if y.is_floating_point() and y.element_size() < 4 and is_autocast(device):
            y = y.float()
    else:
        check_order(y, inputs, init)
        tensors = itertools.chain(model.parameters(), [model.prior_mean])
        device = next(tensors).device
    with full_precision(device, torch.is_grad_enabled()):
        yield y, device


def _check_surroundings(y: object) -> None:
    if inside_transform():
        raise RuntimeError(
            "torchsmooth does not support torch.func transforms or forward-mode differentiation "
            "over a solve. For vmap, give y batch axes; for grad and jacrev, use torch.autograd."
        )
    if torch.jit.is_tracing() or _is_exporting() or is_symbolic(y):
        raise RuntimeError(CANNOT_BE_TRACED)
