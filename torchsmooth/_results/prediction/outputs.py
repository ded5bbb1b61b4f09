"""The Gaussian of the observation's outputs at flat rows, and the inputs that those rows get."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._compiler.row_map import pieces
from ..._cost import derivatives
from ..._cost.manifold import Manifold
from ..._cost.observation import Observation
from ..._solvers.linalg import semidefinite_root, symmetric

_ENTRIES = 2**20  # of the largest tensor, for all rows of a piece


class Masked(NamedTuple):
    """Values with placeholders where they are `unknown`, so that no NaN enters a gradient."""

    values: Tensor
    unknown: Tensor

    def shown(self) -> Tensor:
        return self.values.masked_fill(self.unknown, torch.nan)


class Spread(NamedTuple):
    """The outputs' covariance J P J', in factors, since there may be thousands of them."""

    jacobian: Tensor  # (N, k, d)
    state_cov: Tensor  # (N, d, d)

    def variance(self) -> Tensor:
        """(N, k)."""
        return (self.jacobian @ self.state_cov * self.jacobian).sum(-1).clamp_min(0)

    def cov(self) -> Tensor:
        """(N, k, k)."""
        return symmetric(self.jacobian @ self.state_cov @ self.jacobian.mT)

    def root(self) -> Tensor:
        """(N, k, the lesser of k and d): times its transpose it is `cov`."""
        if self.jacobian.shape[1] < self.jacobian.shape[2]:
            return semidefinite_root(self.cov())
        return self.jacobian @ semidefinite_root(self.state_cov)


def deviation(variance: Tensor) -> Tensor:
    """The square root, with no gradient where that would not be finite."""
    usual = (variance > 0) & variance.isfinite()
    return torch.where(usual, torch.where(usual, variance, 1).sqrt(), variance.detach())


def in_pieces(function: Callable[..., Tensor], entries: int, *rows: Tensor) -> Tensor:
    """`function` of arrays of N rows or one, whose work takes this many `entries` for each row."""
    return torch.cat([function(*some) for some in pieces(max(_ENTRIES // entries, 1), *rows)])


def usable_inputs(
    evaluate: Callable[[Tensor], Tensor], inputs: Tensor, example: Tensor
) -> tuple[Tensor, Tensor]:
    """Inputs (N, p) at which a function has finite gradients, and where its true value is unknown.

    `evaluate` maps inputs to values (N, ...) that are NaN where they are unknown. The others keep
    their values. `example` (p,) is a row on which the function works.
    """
    holes, example = ~inputs.isfinite(), example.to(inputs)
    filled = torch.where(holes, example, inputs)
    with torch.no_grad():
        true = evaluate(inputs)
        unknown = true.isnan()
        if holes.any():  # a function may also give NaN a meaning of its own
            same = ((evaluate(filled) == true) | unknown).reshape(len(true), -1).all(1, True)
        else:
            same = holes.new_ones(1, 1)
    hopeless = unknown.reshape(len(true), -1).all(1, True)
    return torch.where(hopeless, example, torch.where(same, filled, inputs)), unknown


def finite_or_nan(values: Tensor) -> Tensor:
    return torch.where(values.isfinite(), values, torch.nan)


def observe(term: Observation, x: Tensor, inputs: Tensor) -> tuple[Masked, Tensor, Tensor]:
    """The outputs (N, k) at states x (N, d), with the states and inputs that gave them."""

    def at(x: Tensor, inputs: Tensor) -> Tensor:
        return term.predict(x, inputs)["prediction"]

    state, *row = term.function.example
    if row:
        inputs, unknown = usable_inputs(lambda u: finite_or_nan(at(x, u)), inputs, row[0])
    else:
        with torch.no_grad():
            unknown = ~at(x, inputs).isfinite()
    x = torch.where(unknown.all(1, True), _states(term, x).pack(state.to(x)), x)
    return Masked(torch.where(unknown, 0, at(x, inputs)), unknown), x, inputs


def linearise(term: Observation, z: Masked, x: Tensor, inputs: Tensor) -> Tensor:
    """The Jacobian (N, k, d) for the results of `observe`; zero for outputs that are unknown."""

    def of(x: Tensor, inputs: Tensor) -> Tensor:
        def outputs(x: Tensor) -> Tensor:
            return term.function(x, inputs).reshape(len(x), -1)

        return derivatives.jacobian_between(outputs, x, _states(term, x), term.penalty.space)[1]

    jacobian = in_pieces(of, z.values.shape[1] * x.shape[1], x, inputs)
    return torch.where(z.unknown.unsqueeze(-1), 0, jacobian)


def _states(term: Observation, x: Tensor) -> Manifold:
    return term.states or Manifold(x.shape[1])
