"""Recurrent cells and layers. None has a batching rule: vmap loops over them, or refuses them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .entries import Table

State = tuple[Tensor, ...]  # (h,), or (h, c) for an LSTM; h is also the output
# From the input's share of the gates (N, gates * H), the state, w_hh and b_hh, to the next state.
Update = Callable[[Tensor, State, Tensor, Tensor | None], State]


def _tanh_update(drive: Tensor, state: State, weight: Tensor, bias: Tensor | None) -> State:
    return ((drive + F.linear(state[0], weight, bias)).tanh(),)


def _relu_update(drive: Tensor, state: State, weight: Tensor, bias: Tensor | None) -> State:
    return ((drive + F.linear(state[0], weight, bias)).relu(),)


def _gru_update(drive: Tensor, state: State, weight: Tensor, bias: Tensor | None) -> State:
    (hidden,) = state
    sizes = [2 * hidden.shape[-1], hidden.shape[-1]]
    gate_drive, new_drive = drive.split(sizes, -1)
    gate_feedback, new_feedback = F.linear(hidden, weight, bias).split(sizes, -1)
    reset, keep = (gate_drive + gate_feedback).sigmoid().chunk(2, -1)
    new = (new_drive + reset * new_feedback).tanh()
    return (new + keep * (hidden - new),)


def _lstm_update(drive: Tensor, state: State, weight: Tensor, bias: Tensor | None) -> State:
    hidden, memory = state
    admit, keep, new, emit = (drive + F.linear(hidden, weight, bias)).chunk(4, -1)
    memory = keep.sigmoid() * memory + admit.sigmoid() * new.tanh()
    return emit.sigmoid() * memory.tanh(), memory


def cell(
    update: Update,
    input: Tensor,
    hx: Tensor | Sequence[Tensor],
    w_ih: Tensor,
    w_hh: Tensor,
    b_ih: Tensor | None = None,
    b_hh: Tensor | None = None,
) -> Tensor | State:
    """One step from `input` (N, I) and the state `hx` (N, H), which is a pair for an LSTM."""
    before = _as_state(hx)
    if any(len(part) != len(input) for part in before):
        raise RuntimeError("the input and the hidden state of a cell differ in batch size")
    after = update(F.linear(input, w_ih, b_ih), before, w_hh, b_hh)
    return after[0] if isinstance(hx, Tensor) else after


def layers(
    update: Update,
    input: Tensor,
    hx: Tensor | Sequence[Tensor],
    params: Any,
    has_biases: bool,
    num_layers: int,
    dropout: float,
    train: bool,
    bidirectional: bool,
    batch_first: bool,
) -> tuple[Tensor, ...]:
    """The outputs (L, N, directions * H), then each part (layers * directions, N, H) of the state.

    `params` lists w_ih, w_hh, any biases and any projection, for each layer and direction in turn.
    """
    if not isinstance(has_biases, bool):  # torch's other overload, which shifts the arguments
        raise RuntimeError("packed sequences are not supported: pass a padded tensor")
    directions = 2 if bidirectional else 1
    each = len(params) // (num_layers * directions)
    sequence = input.transpose(0, 1) if batch_first else input
    finals: list[State] = []
    for layer in range(num_layers):
        if layer and dropout and train:
            sequence = F.dropout(sequence, dropout)
        outputs = []
        for direction in range(directions):
            index = layer * directions + direction
            first = tuple(part[index] for part in _as_state(hx))
            own = params[index * each : (index + 1) * each]
            output, final = _scan(update, sequence, first, own, has_biases, bool(direction))
            outputs.append(output)
            finals.append(final)
        sequence = torch.cat(outputs, -1) if bidirectional else outputs[0]
    states = (torch.stack(parts) for parts in zip(*finals, strict=True))
    return sequence.transpose(0, 1) if batch_first else sequence, *states


def _scan(
    update: Update,
    sequence: Tensor,
    state: State,
    params: Sequence[Tensor],
    has_biases: bool,
    backwards: bool,
) -> tuple[Tensor, State]:
    """One layer in one direction: its outputs (L, N, H) and its last state."""
    b_ih, b_hh = params[2:4] if has_biases else (None, None)
    order = slice(None, None, -1 if backwards else 1)
    outputs = []
    for drive in F.linear(sequence, params[0], b_ih).unbind()[order]:
        state = update(drive, state, params[1], b_hh)
        if len(params) % 2:  # an LSTM's projection
            state = F.linear(state[0], params[-1]), state[1]
        outputs.append(state[0])
    return torch.stack(outputs[order]), state


def _as_state(hx: Tensor | Sequence[Tensor]) -> State:
    return (hx,) if isinstance(hx, Tensor) else tuple(hx)


_UPDATES = {
    "rnn_tanh": _tanh_update,
    "rnn_relu": _relu_update,
    "gru": _gru_update,
    "lstm": _lstm_update,
}

PLAIN: Table = {
    getattr(torch, name + suffix): functools.partial(formula, update)
    for name, update in _UPDATES.items()
    for suffix, formula in (("_cell", cell), ("", layers))
}
