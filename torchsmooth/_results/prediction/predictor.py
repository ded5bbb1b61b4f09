"""What all predictions of one result are computed from, and what a copy of the result keeps."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any, Literal

import torch
from torch import Tensor

from ..._cost.rows import Rows
from ..._cost.varying import VaryingGaussian
from ..._minimize.status import has_estimate
from ..._model.noises.laws.penalty import LikelihoodPenalty
from ..._runtime import memory
from ..._runtime.modes import full_precision
from ..._runtime.torch_internals import outside_dynamo
from ..posterior import Posterior
from ..solution import Solution
from . import outputs
from .additive import Noise, additive_noise, no_noise, varying_noise
from .mixture import Mixture
from .outputs import Masked, Spread, deviation

Quantity = Literal["mean", "std", "cov"] | float  # a number is the level of an interval

_USUAL_LEVEL = 0.95
_MOST_STORED = 2**24  # entries of the Jacobians and the noise that a copy keeps
_MOST_MIXED = 2**18  # columns times nodes, up to which a copy gets the values of a `Likelihood`


class Predictor:
    """Works on the flat rows that have an estimate, and remembers each step for each grad mode."""

    def __init__(self, solution: Solution, posterior: Posterior) -> None:
        self._solution, self._posterior = solution, posterior
        self._cache: dict[Hashable, Any] = {}

    @outside_dynamo
    def check(self) -> None:
        """Raise if the model is no longer the one that was solved."""
        problem = self._solution.problem
        for function in (*problem.terms.functions, problem.noise_function):
            if function is not None and function.has_changed():
                raise RuntimeError(
                    f"The model's {function.name} has changed since this result was computed, so "
                    "its prediction would mix old and new parameters. Ask for it before the "
                    "optimiser's step, or inside functional_call, or smooth again."
                )

    def get(self, quantity: Quantity, noise: bool) -> Tensor:
        """In the user's shape and dtype. An interval has its two ends on a last axis."""
        solution = self._solution
        with full_precision(solution.x.device, grad=solution.tracked and torch.is_grad_enabled()):
            return self._remembered((quantity, noise), lambda: self._whole(quantity, noise))

    def __reduce__(self) -> tuple[Any, ...]:
        return _StoredPredictor, (self._solution.without_model(), self._to_store())

    def _to_store(self) -> dict[Hashable, Any]:
        """The steps that need the model, without a graph; a text says why one is not to be had."""
        problem, size = self._solution.problem, self._outputs()
        values: dict[Hashable, Any] = {"outputs": size}
        per_row = size * problem.shape[2]
        if problem.noise_function is not None:
            per_row += problem.noise_function.output.numel()
        if not 0 < self._rows.count * per_row <= _MOST_STORED:
            return values
        steps: dict[Hashable, Callable[[], Any]] = {"z": self._z, "spread": self._spread}
        if not isinstance(problem.penalty, LikelihoodPenalty):
            steps["noise"] = self._noise
        elif self._rows.count * Mixture.work(problem.penalty, problem.shape[2]) <= _MOST_MIXED:
            quantities: tuple[Quantity, ...] = "mean", "std", "cov", _USUAL_LEVEL
            steps |= {(x, True): functools.partial(self.get, x, True) for x in quantities}
        with full_precision(problem.y.device, grad=False):
            for name, step in steps.items():
                try:
                    self.check()
                    values[name] = step()
                except (RuntimeError, TypeError, ValueError) as error:  # raised when asked for
                    values[name] = str(error)
        return values

    @functools.cached_property
    def _mask(self) -> Tensor:
        """(B, T): the rows that are neither padding nor in an item without an estimate."""
        return self._solution.problem.live & has_estimate(self._solution.status).reshape(-1, 1)

    @functools.cached_property
    def _rows(self) -> Rows:
        return Rows(self._mask)

    def _remembered(self, name: Hashable, compute: Callable[[], Any]) -> Any:
        key = name, torch.is_grad_enabled()
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def _whole(self, quantity: Quantity, noise: bool) -> Tensor:
        x = self._solution.x
        size = self._solution.problem.y.shape[2] if noise else self._outputs()
        if quantity == "cov":
            memory.require_like("cov", (*x.shape[:2], size, size), x, copies=2)
            fill = torch.eye(size, dtype=x.dtype, device=x.device)
        else:
            shape = (size,) if quantity in ("mean", "std") else (size, 2)
            fill = x.new_full(shape, float(quantity == "std"))
        mask = self._mask.reshape(*x.shape[:2], *[1] * fill.ndim)
        if self._rows.count:
            values = torch.where(mask, self._rows.scatter(self._flat(quantity, noise)), fill)
        else:
            values = fill.repeat(*x.shape[:2], *[1] * fill.ndim)
        if quantity == "mean" and (space := self._solution.problem.penalty.space).rotations:
            values = space.unpack_series(values) * mask
        return self._solution.present(values)

    def _flat(self, quantity: Quantity, with_noise: bool) -> Tensor:
        self.check()
        z = self._z()
        noise = self._noise() if with_noise else no_noise(z.values)
        if quantity == "mean":
            return noise.mean(z, self._spread)
        if quantity == "std":
            return deviation(noise.variance(z, self._spread))
        if quantity == "cov":
            return noise.cov(z, self._spread)
        if (space := self._solution.problem.penalty.space).rotations:  # as changes from the mean
            z = z._replace(values=z.values * ~z.values.new_tensor(space.is_turning).bool())
        return noise.interval(z, self._spread, (1 - quantity) / 2)

    def _outputs(self) -> int:
        term = self._solution.problem.terms.observation
        return term.function.output.numel() - len(term.penalty.space.rotations)

    def _gather(self, values: Tensor) -> Tensor:
        return self._rows.gather(values).expand(self._rows.count, *values.shape[2:])

    def _observed(self) -> tuple[Masked, Tensor, Tensor]:
        def compute() -> tuple[Masked, Tensor, Tensor]:
            solution, problem = self._solution, self._solution.problem
            x = solution.join([group.point.x for group in solution.groups], lambda: solution.x)
            rows = self._gather(x).to(problem.y), self._gather(problem.given_inputs())
            return outputs.observe(problem.terms.observation, *rows)

        return self._remembered("observed", compute)

    def _z(self) -> Masked:
        return self._observed()[0]

    def _spread(self) -> Spread:
        def compute() -> Spread:
            problem, (z, x, inputs) = self._solution.problem, self._observed()
            memory.require_like("predict", (*z.values.shape, x.shape[1]), x, copies=2)
            cov = self._posterior.cov.reshape(*problem.shape, x.shape[1])
            jacobian = outputs.linearise(problem.terms.observation, z, x, inputs)
            return Spread(jacobian, self._gather(cov).to(x))

        return self._remembered("spread", compute)

    def _noise(self) -> Noise:
        def compute() -> Noise:
            problem = self._solution.problem
            if not torch.is_grad_enabled():  # a view would still belong to the graph
                problem = problem.map(Tensor.detach)
            inputs = self._gather(problem.given_inputs())
            if isinstance(problem.penalty, LikelihoodPenalty):
                return Mixture(problem.penalty, inputs, problem.y)
            if isinstance(problem.penalty, VaryingGaussian):
                return varying_noise(problem, self._observed()[1], inputs)
            return additive_noise(problem, inputs)

        return self._remembered("noise", compute)


class _StoredPredictor(Predictor):
    """One after pickling, which has the `values` of another and no model."""

    def __init__(self, solution: Solution, values: dict[Hashable, Any]) -> None:
        self._solution, self._values, self._cache = solution, values, {}

    def check(self) -> None:
        """Nothing can have changed."""

    def _to_store(self) -> dict[Hashable, Any]:
        return self._values

    def _whole(self, quantity: Quantity, noise: bool) -> Tensor:
        if (quantity, noise) in self._values:
            return self._stored((quantity, noise))
        return super()._whole(quantity, noise)

    def _outputs(self) -> int:
        return self._values["outputs"]

    def _z(self) -> Masked:
        return self._stored("z")

    def _spread(self) -> Spread:
        return self._stored("spread")

    def _noise(self) -> Noise:
        return self._stored("noise")

    def _stored(self, name: Hashable) -> Any:
        reason = "it would have been too large."
        if "z" in self._values:
            reason = (
                "that needs the Likelihood's function. A copy has the moments and the interval of "
                f"level {_USUAL_LEVEL} only, and those only if y is small."
            )
        if isinstance(found := self._values.get(name, reason), str):
            raise RuntimeError(
                f"This copy of a result was made without this prediction: {found} Ask the original."
            )
        return found
