"""The terms' derivatives from an `Expansion` of their function, for networks on the tensor path."""

import abc
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from .._capture.probes import irregular
from .._layerwise.network import Expansion, Network
from .links import Transition
from .observation import Observation
from .term import Share, Term


class Layered(abc.ABC):
    """Answers some of a term's questions as the term does, with a `network` as first argument."""

    kind: Hashable  # what `function` computes beside the user's own

    @abc.abstractmethod
    def function(self, state: Tensor, *rows: Tensor) -> Tensor:
        """What the network computes, (N, n): the part of the term that has derivatives."""

    @abc.abstractmethod
    def examples(self, read: dict[str, Tensor]) -> list[Tensor]:
        """Harmless arguments of one row for `function`, like the arrays that were `read`."""


class LayeredTransition(Layered):
    def __init__(self, term: Transition) -> None:
        self.term, self.kind = term, term.role

    def function(self, state: Tensor, *rows: Tensor) -> Tensor:
        return self.term.predict(state, *rows)["prediction"]

    def examples(self, read: dict[str, Tensor]) -> list[Tensor]:
        return _state_and_inputs(self.term.dynamics.example, read)

    def gauss_newton(self, network: Network, x: Tensor, previous: Tensor, inputs: Tensor) -> Share:
        f = Expansion(network, previous, [inputs], curved=False)
        return self._linear(f, x) | {"prediction": f.value}

    def newton(
        self, network: Network, x: Tensor, previous: Tensor, inputs: Tensor, costate: Tensor
    ) -> Share:
        f = Expansion(network, previous, [inputs], curved=True)
        return self._linear(f, x) | {"earlier_curvature": f.curvature(-costate)}

    def _linear(self, f: Expansion, x: Tensor) -> Share:
        return {"residual": self.term.space.minus(x, f.value), "jacobian": f.jacobian()}


class LayeredObservation(Layered):
    """The network computes the penalty's residual."""

    def __init__(self, term: Observation) -> None:
        self.term, self.penalty = term, term.penalty
        self.kind = type(term.penalty), term.penalty.space

    def function(self, state: Tensor, *rows: Tensor) -> Tensor:
        return self.term.residual_function(*rows)(state)

    def examples(self, read: dict[str, Tensor]) -> list[Tensor]:
        y, numbers = irregular(read["y"][:1]), read["noise_numbers"][:1]
        return [*_state_and_inputs(self.term.function.example, read), y, numbers]

    def gauss_newton(
        self, network: Network, x: Tensor, inputs: Tensor, y: Tensor, noise_numbers: Tensor
    ) -> Share:
        r = Expansion(network, x, [inputs, y, noise_numbers], curved=False)
        at = r.value, y, noise_numbers
        return {
            "gradient": r.slope.pull(self.penalty.slope(*at)),
            "curvature": r.slope.gram(self.penalty.weight(*at)),
            "rounding": self.term.rounding(*at),
        }

    def newton(
        self, network: Network, x: Tensor, inputs: Tensor, y: Tensor, noise_numbers: Tensor
    ) -> Share:
        r = Expansion(network, x, [inputs, y, noise_numbers], curved=True)
        at = r.value, y, noise_numbers
        slope = self.penalty.slope(*at)
        return {
            "gradient": r.slope.pull(slope),
            "curvature": r.curvature(slope, outer=self.penalty.second_derivative(*at)),
            "rounding": self.term.rounding(*at),
        }

    def missed(
        self,
        network: Network,
        x: Tensor,
        origin: Tensor,
        change: Tensor,
        inputs: Tensor,
        y: Tensor,
        noise_numbers: Tensor,
    ) -> Share:
        r = Expansion(network, origin, [inputs, y, noise_numbers], curved=False)
        error = self.function(x, inputs, y, noise_numbers) - r.value - r.slope.push(change)
        return {"gradient": r.slope.pull(self.penalty.weight(r.value, y, noise_numbers) * error)}


def layered(term: Term) -> Layered | None:
    """None for a term that has no function to differentiate."""
    if isinstance(term, Transition):
        return LayeredTransition(term)
    return LayeredObservation(term) if isinstance(term, Observation) else None


def _state_and_inputs(example: Sequence[Tensor], read: dict[str, Tensor]) -> list[Tensor]:
    row = example[1][None] if len(example) > 1 else torch.ones_like(read["inputs"][:1])
    return [part.detach().to(read["x"]) for part in (example[0][None], row)]
