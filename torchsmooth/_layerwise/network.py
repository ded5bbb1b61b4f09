"""A recorded function as a list of layers, and its derivatives at many rows."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .layers import Bends, Layer
from .slope import Identity, Slope, total_curvature

SPARE = -1  # the place of a row that the recorded function did not have


class Call(NamedTuple):
    """One layer, with the places of its arguments and of its output in a list of values."""

    layer: Layer
    arguments: tuple[int, ...]
    output: int
    moves: bool  # whether the output depends on the state


class Network(NamedTuple):
    """A function of a state and of further rows, which take the first places among the values."""

    calls: list[Call]
    constants: dict[int, Tensor]  # (1, n) each, by place
    read: frozenset[int]  # the places that some layer takes
    identity: Identity
    output: int
    width: int  # the most entries of any layer that depends on the state


class Expansion:
    """A network at the states x (N, d), given `rows` (N or 1, ...).

    In grad mode everything here is differentiable, in the network's constants too.

    Attributes:
        value: (N, n).
        slope: its Jacobian.
    """

    def __init__(
        self,
        network: Network,
        x: Tensor,
        rows: Sequence[Tensor],
        order: int,
        spare: Tensor | None = None,
    ) -> None:
        """`order` is that of the highest derivatives that will be asked for."""
        self._tracked, curved = torch.is_grad_enabled(), order == 2
        if curved and not (self._tracked and x.requires_grad):
            x = x.detach().requires_grad_()
        values = network.constants | {0: x}
        for place, row in enumerate(rows, start=1):
            if place in network.read:
                values[place] = row.flatten(1).expand(x.shape[0], -1)
        if spare is not None:
            values[SPARE] = spare
        with torch.enable_grad() if curved else contextlib.nullcontext():
            for layer, arguments, output, _ in network.calls:
                values[output] = layer.value(*[values[i] for i in arguments])
        self._output = values[network.output]
        self.value = self._output if self._tracked else self._output.detach()
        if order:
            self._carry_slopes(network, values, curved)

    def _carry_slopes(self, network: Network, values: dict[int, Tensor], curved: bool) -> None:
        slopes: dict[int, Slope] = {0: network.identity}
        self._bent: list[tuple[Tensor, Bends]] = []
        for layer, arguments, output, moves in network.calls:
            if moves:
                given = [values[i] for i in arguments], [slopes.get(i) for i in arguments]
                slopes[output], bends = layer.slope(values[output], *given)
                if curved and bends is not None:
                    self._bent.append((values[output], bends))
        self.slope = slopes[network.output]

    def jacobian(self) -> Tensor:
        """(N, n, d)."""
        return self.slope.dense().mT.expand(self.value.shape[0], -1, -1)

    def curvature(self, weights: Tensor, outer: Tensor | None = None) -> Tensor:
        """(N, d, d), whose symmetric part is the Hessian of a sum of functions of single outputs.

        `weights` (N, n) are their first derivatives, and `outer` their second ones, if any. Each
        layer adds its own second derivatives, between the Jacobians of its arguments and weighed
        by what its output does to the sum. One backward pass gives all those weights.
        """
        bends = [] if outer is None else [self.slope.bend(self.slope, outer)]
        if self._bent:
            outputs, of_layers = zip(*self._bent, strict=True)
            pulled = torch.autograd.grad(
                self._output, outputs, weights, create_graph=self._tracked, materialize_grads=True
            )
            for of_layer, own in zip(of_layers, pulled, strict=True):
                bends += of_layer(own)
        size, total = self.slope.base.shape[1], total_curvature(bends)
        shape = len(weights), size, size
        return weights.new_zeros(shape) if total is None else total.expand(shape)
