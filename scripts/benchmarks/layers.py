"""What torch's layers, kinks and changing numbers cost, each beside its plainest equivalent."""

import torch
from torch import nn
from torch.nn.utils import parametrizations

from . import networks
from .report import duration, number, share, table
from .timing import Bench

PEERS = ()
SIZE, SEED = 8, 11


def _gru(cell, x, h):
    given, kept = cell.weight_ih @ x + cell.bias_ih, cell.weight_hh @ h + cell.bias_hh
    reset, keep = (given + kept)[: 2 * len(h)].sigmoid().chunk(2)
    new = (given[2 * len(h) :] + reset * kept[2 * len(h) :]).tanh()
    return new + keep * (h - new)


def _lstm(cell, x, h, c):
    gates = cell.weight_ih @ x + cell.bias_ih + cell.weight_hh @ h + cell.bias_hh
    write, keep, new, read = gates.chunk(4)
    return read.sigmoid() * (keep.sigmoid() * c + write.sigmoid() * new.tanh()).tanh()


def _normalised(norm, x):
    centred = x - x.mean()
    return centred * (centred.square().mean() + norm.eps).rsqrt() * norm.weight + norm.bias


def _attended(layer, tokens):
    query, key, value = (tokens @ layer.in_proj_weight.T + layer.in_proj_bias).chunk(3, 1)
    return layer.out_proj((query @ key.T / key.shape[1] ** 0.5).softmax(1) @ value)


def _convolved(layer, x):
    windows = nn.functional.pad(x, (1, 1)).unfold(1, 3, 1).transpose(0, 1).flatten(1)
    return (windows @ layer.weight.flatten(1).T + layer.bias).T


def _weight_normed(layer, x):
    parts = layer.parametrizations.weight
    rows = parts.original1 / parts.original1.square().sum(1, keepdim=True).sqrt()
    return (parts.original0 * rows) @ x + layer.bias


# Each has a module, and two ways to apply it to 32 features: torch's, and by hand.
LAYERS = {
    "`GRUCell`": (
        lambda: nn.GRUCell(32, 32),
        lambda m, x: m(x, x.flip(0)),
        lambda m, x: _gru(m, x, x.flip(0)),
    ),
    "`LSTMCell`": (
        lambda: nn.LSTMCell(32, 32),
        lambda m, x: m(x, (x.flip(0), x))[0],
        lambda m, x: _lstm(m, x, x.flip(0), x),
    ),
    "`LayerNorm`": (lambda: nn.LayerNorm(32), lambda m, x: m(x), _normalised),
    "`MultiheadAttention`": (
        lambda: nn.MultiheadAttention(8, 1),
        lambda m, x: m(*[x.view(4, 8)] * 3, need_weights=False)[0],
        lambda m, x: _attended(m, x.view(4, 8)),
    ),
    "`Conv1d`": (
        lambda: nn.Conv1d(4, 4, 3, padding=1),
        lambda m, x: m(x.view(4, 8)),
        lambda m, x: _convolved(m, x.view(4, 8)),
    ),
    "`weight_norm`": (
        lambda: parametrizations.weight_norm(nn.Linear(32, 32)),
        lambda m, x: m(x),
        _weight_normed,
    ),
}


class _Applied(nn.Module):
    def __init__(self, module, function):
        super().__init__()
        self.module, self.function = module, function

    def forward(self, x):
        return self.function(self.module, x).flatten()


def _with_layer(make, function):
    model = networks.make_model(SIZE, 64, SEED)
    with torch.random.fork_rng([]):
        torch.manual_seed(SEED)
        middle = _Applied(make(), function)
        model.dynamics.net = nn.Sequential(nn.Linear(SIZE, 32), middle, nn.Linear(32, SIZE))
    return model


def _pair(bench: Bench, name: str, y, model, other, step=networks.step) -> list:
    y, model, other = bench.place(y, model, other)
    calls = {"own": lambda: step(model, y), "other": lambda: networks.step(other, y)}
    own, plain = bench.race(calls, budget=5).values()
    times = duration(own.warm), duration(plain.warm), number(own.warm / plain.warm)
    return [name, *times, share(own.output[0])]


def _annealed(bench: Bench) -> list:
    """On a model that is small enough to be compiled."""
    y = networks.make_data(3, 16, SEED, bench.size(32, 4), bench.size(100, 10))
    models, temperature = [networks.make_model(3, 16, SEED) for _ in range(2)], [1.0]

    def step(model, y):
        temperature[0] *= 0.9999
        return networks.step(model, y)

    models[0].dynamics.net = _Applied(models[0].dynamics.net, lambda m, x: m(x / temperature[0]))
    models[1].dynamics.net = _Applied(models[1].dynamics.net, lambda m, x: m(x / 0.99))
    for model in models * bench.size(4, 0):  # until both have been compiled
        step(*bench.place(model, y))
    return _pair(bench, "a number that changes on each step, to a constant", y, *models, step)


def run(bench: Bench) -> str:
    sizes = bench.size(32, 4), bench.size(100, 10)
    y, rows = networks.make_data(SIZE, 64, SEED, *sizes), []
    for name, (make, *ways) in LAYERS.items():
        models = (_with_layer(make, way) for way in ways)
        rows.append(_pair(bench, f"{name}, to its formula by hand", y, *models))
    for size, width in (SIZE, 64), (16, 128):
        y = networks.make_data(size, width, SEED, *sizes, activation=nn.ReLU)
        models = (networks.make_model(size, width, SEED, activation=x) for x in (nn.ReLU, nn.Tanh))
        rows.append(_pair(bench, f"`ReLU` to `Tanh`, d = {size}, untrained", y, *models))
    return table(["", "step", "the other", "ratio", "converged"], [*rows, _annealed(bench)])
