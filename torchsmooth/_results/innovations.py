"""How well a filter has predicted each measurement."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._capture.function import CapturedFunction
from .._engines.exact_filter import Stepped, independent
from .._engines.slopes import Slopes, evaluate, where_possible, without_known
from .._engines.whole_filter import FilterRun
from .._runtime import memory
from .._solvers.linalg import diagonal, identity, semidefinite_root, symmetric, times
from .._solvers.square_root import condition, log_density, product, with_infinities

_ENTRIES = 2**22  # of the matrices that the likelihood works on at once
_MANY = 16  # outputs beyond the state's size, from which they are first reduced to that


@dataclasses.dataclass(frozen=True)
class Innovations:
    """Plain data in float64, which no longer depend on the model, and hold no (m, m) of their own.

    What is costly is left to the methods. An item or row axis has size 1 if all share one value.
    """

    innovation: Tensor  # (B, T, m); NaN where y is, and outside `kept`
    kept: Tensor  # (B, T): the rows that are neither padding nor broken down
    jacobian: Tensor  # (B, T, m, d); NaN at a missing entry whose inputs are
    state_cov: Tensor  # (B, T, d, d): of the prediction
    noise: Tensor  # variances (B, T, m) or matrices (B, T, m, m); NaN like the Jacobian
    stepped: list[tuple[Tensor, Stepped]]  # see `FilterRun`; their rows replace the others

    @classmethod
    def of(cls, run: FilterRun, kept: Tensor, noise: object, inputs: Tensor | None) -> Innovations:
        """`noise` is the model's for the observations, and `inputs` still have all their NaN."""
        problem, predictions = run.problem, run.predictions
        seen, observation = ~problem.y.isnan(), predictions.observation
        innovation = problem.penalty.space.minus(problem.y, observation.value)
        inputs = problem.inputs if inputs is None else inputs.to(problem.y.device).to(problem.y)
        if not observation.is_shared:
            _complete(observation, run, kept, inputs)
        is_known = diagonal(predictions.cov) == 0
        for items, head in run.stepped:
            is_known[items, : head.mean.shape[1]] &= ~head.predicted_flat.any(-1)
        return cls(
            torch.where(seen & kept.unsqueeze(-1), innovation, torch.nan),
            kept,
            without_known(observation.jacobian, is_known),
            predictions.cov,
            _noise_by_row(noise, inputs, kept)
            if isinstance(noise, CapturedFunction)
            else problem.observation_cov().detach(),
            run.stepped,
        )

    def cov(self) -> Tensor:
        """(B, T, m, m); the identity outside `kept`."""
        shape = self.innovation.shape
        memory.require_like("innovation_cov", (*shape, shape[2]), self.innovation, copies=2)
        cov = symmetric(self.jacobian @ self.state_cov @ self.jacobian.mT)
        for items, head in self.stepped:
            places, rows = head.places(items), head.rows
            jacobian = _at(self.jacobian, places)
            root = product(jacobian, head.predicted_root[rows])
            own, flat = root @ root.mT, head.predicted_flat[rows]
            cov[places] = with_infinities(own, product(jacobian, flat)) if flat.any() else own
        (cov if self.noise.ndim == 4 else diagonal(cov)).add_(self.noise)
        cov[~self.kept] = identity(cov)
        return cov

    def log_likelihood(self) -> Tensor:
        """(B,), of the rows that are `kept`."""
        total = torch.zeros_like(self.innovation[:, 0, 0])
        by_row, rest = torch.zeros_like(self.innovation[..., 0]), ~self.innovation.isnan().all(-1)
        for items, head in self.stepped:
            total[items], rest[head.places(items)] = head.log_likelihood, False
        columns, size = self.jacobian.shape[2:]
        entries = max(columns, size) * (size + columns * (self.noise.ndim == 4))
        for some in rest.nonzero().split(max(1, _ENTRIES // entries)) if rest.any() else ():
            places = some.unbind(1)
            by_row[places] = self._log_densities(places)
        return total + by_row.sum(1)

    def _log_densities(self, places: tuple[Tensor, ...]) -> Tensor:
        """(N,), for rows whose noise is regular."""
        innovation = self.innovation[places]
        seen, total = ~innovation.isnan(), torch.zeros_like(innovation[:, 0])
        residual = torch.where(seen, innovation, 0)
        jacobian = torch.where(seen.unsqueeze(-1), _at(self.jacobian, places), 0)
        noise, mixing = independent(_at(self.noise, places), seen)
        if mixing is not None:
            jacobian, residual = mixing @ jacobian, times(mixing, residual)
        size = jacobian.shape[2]
        if jacobian.shape[1] > size + _MANY:  # d + 1 measurements of unit noise say the same
            one = torch.ones_like(total)
            constant = log_density(0 * one, one, one < 0) * (seen.sum(1) - size - 1)
            total = constant - noise.log().sum(1)
            whitened = torch.cat([jacobian, residual.unsqueeze(-1)], -1) / noise.unsqueeze(-1)
            # With zeros on top, a precise measurement is not reflected into the others.
            upper = torch.linalg.qr(pad(whitened, (0, 0, size + 1, 0)), mode="r")[1]
            jacobian, residual = upper[..., :-1], upper[..., -1]
            noise = torch.ones_like(residual)
            seen = noise > 0
        root = semidefinite_root(self.state_cov[places])
        update = condition(root, None, jacobian, noise, range(noise.shape[1]))
        each = log_density(update.correct(residual)[1], update.deviation, update.diffuse)
        return total + torch.where(seen, each, 0).sum(1)


def _at(values: Tensor, places: tuple[Tensor, ...]) -> Tensor:
    """(B or 1, T or 1, ...) at these items and rows, as (N or 1, ...)."""
    if values.shape[:2] == (1, 1):
        return values[0]
    return values[places[0] % values.shape[0], places[1] % values.shape[1]]


def _complete(observation: Slopes, run: FilterRun, kept: Tensor, inputs: Tensor) -> None:
    """Give the Jacobian its true value where y is missing, or NaN if the inputs do not say."""
    problem, missing = run.problem, run.problem.y.isnan()
    unseen = kept & missing.all(-1)
    observation.jacobian[unseen] = torch.nan
    where_possible(observation.fill_at, unseen, inputs)
    # Beside a measurement, such a NaN has been replaced, so that it cannot spoil the derivatives.
    filled = kept & (inputs.isnan() & ~problem.inputs.isnan()).any(-1)
    if filled.any():
        places = filled.nonzero().unbind(1)
        rows = problem.space.unpack(run.predictions.mean[places]), _at(inputs, places)
        values = evaluate(problem.terms.observation.function, *rows).reshape(len(rows[0]), -1)
        unknown = (problem.penalty.space.pack(values).isnan() & missing[places]).unsqueeze(-1)
        observation.jacobian[places] = observation.jacobian[places].masked_fill(unknown, torch.nan)


def _noise_by_row(function: CapturedFunction, inputs: Tensor, kept: Tensor) -> Tensor:
    """The problem's own values have placeholders where y is missing."""
    wanted = kept.any(0, keepdim=True) if len(inputs) == 1 else kept
    values = inputs.new_full((*wanted.shape, *function.output.shape), torch.nan)

    def fill(places: Tensor) -> None:
        values[places.unbind(1)] = evaluate(function, inputs[places.unbind(1)])

    where_possible(fill, wanted, inputs)
    return (
        symmetric(values)
        if values.ndim == 4
        else values.view(*wanted.shape, function.output.numel())
    )
