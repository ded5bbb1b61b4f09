"""The Gaussian approximation of the posterior around the solution."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from .._cost.penalty import normal_like
from .._cost.term import Curvature
from .._engines.linear import LinearEngine
from .._inputs.checks import check_count
from .._runtime import memory
from .._runtime.modes import full_precision
from .._runtime.torch_internals import outside_dynamo
from .._runtime.trees import map_tensors
from .._solvers import parallel
from .._solvers.linalg import diagonal, identity
from .._solvers.quadratic import Chain
from .chain import differentiable_chain
from .refusal import without_gradient
from .solution import Group, Solution


def _on_demand(compute: Callable[..., Tensor]) -> Any:
    """A property that is computed once with gradients and once without, as it is asked for."""

    @functools.wraps(compute)
    def cached(self: Posterior) -> Tensor:
        return self._remembered(compute)

    return property(outside_dynamo(cached))


def _excuse_known(known: Tensor, gradient: Tensor | None) -> Tensor | None:
    """A state that is known exactly needs no third derivative, which the solve never looked at."""
    return None if gradient is None else gradient.masked_fill(known & ~gradient.isfinite(), 0)


class Posterior:
    """A Gaussian over whole trajectories, centred on the result's `mean`.

    Padded rows, and trajectories that went non-finite, get the identity as a placeholder `cov`.
    """

    def __init__(self, solution: Solution, curvature: Curvature) -> None:
        self._solution, self._curvature = solution, curvature
        self._cache: dict[Hashable, Any] = {}

    @_on_demand
    def cov(self) -> Tensor:
        """`(..., T, d, d)`: the covariance of each state."""
        eye = identity(self._solution.x)

        def of(group: Group, cov: Tensor) -> Tensor:
            live = group.engine.problem.live
            return cov if live.all() else torch.where(live[..., None, None], cov, identity(cov))

        parts = [of(group, cov) for group, (cov, _) in self._marginals()]
        return self._join(parts, eye.expand(self._solution.x.shape[1], -1, -1))

    @_on_demand
    def std(self) -> Tensor:
        """`(..., T, d)`: the standard deviation of each component."""
        x = self._solution.x
        if (found := self._variances()) is None:
            variance = diagonal(self.cov).reshape(x.shape)
        else:
            parts = [own.where(g.engine.problem.live[..., None], 1) for g, (own, _) in found]
            variance = self._join(parts, x.new_ones(x.shape[1:]))
        positive = variance > 0  # the root has no derivative at a state that is known exactly
        return torch.where(positive, torch.where(positive, variance, 1).sqrt(), 0)

    @_on_demand
    def cross_cov(self) -> Tensor:
        """`(..., T-1, d, d)`: Cov(x[k], x[k+1])."""
        _, steps, size = self._solution.x.shape
        parts = [chain.cov[:, :-1] @ chain.gain[:, 1:].mT for _, chain in self._chains()]
        return self._join(parts, self._solution.x.new_zeros(steps - 1, size, size))

    @_on_demand
    def log_likelihood(self) -> Tensor:
        """`(...)`: Laplace's approximation of log p(y), exact for linear Gaussian models."""

        def of(group: Group, log_determinant: Tensor) -> Tensor:
            if group.linear_model is not None:
                return -group.linear_model.cost - log_determinant / 2
            return -group.cost - log_determinant / 2 - group.engine.problem.log_normaliser()

        found = self._variances() or self._marginals()
        parts = [of(group, log_determinant) for group, (_, log_determinant) in found]
        return self._join(parts, self._solution.x.new_zeros(()))

    @outside_dynamo
    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """`(n, ..., T, d)`: joint draws of whole trajectories, differentiable like `rsample`."""
        solution, n = self._solution, check_count("n", n, 0)
        memory.require_like("n", (n, *solution.x.shape), solution.x, copies=3)
        with full_precision(solution.x.device, grad=self._wants_gradient()):
            noise = normal_like(
                solution.x.new_empty(n, *solution.x.shape, dtype=solution.dtype), generator
            )
            noise = noise.to(solution.x.dtype).movedim(0, -1)
            draws = solution.x.unsqueeze(-1).expand_as(noise)
            for items, x, gain, root in self._samplers():
                own = root @ (noise if items is None else noise[items]).to(root.device).to(root)
                changes = parallel.propagate_columns(gain, own).movedim(-1, 0)
                own = solution.problem.space.plus(x.expand_as(changes), changes).movedim(0, -1)
                draws = own if items is None else draws.index_copy(0, items, own.to(draws))
            draws = solution.unpack(draws.movedim(-1, 0), solution.x).movedim(0, -1)
            return solution.present(draws).movedim(-1, 0).contiguous()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has the values, since the model's functions cannot always be copied."""
        values: dict[str, Any] = {}
        with full_precision(self._solution.x.device, grad=False):
            for name in ("samplers", "cov", "std", "cross_cov", "log_likelihood"):
                try:
                    found = self._samplers() if name == "samplers" else getattr(self, name)
                    values[name] = map_tensors(Tensor.detach, found)
                except (RuntimeError, ValueError) as error:  # it is raised again when asked for
                    values[name] = str(error)
        return _StoredPosterior, (self._solution.without_model(), values)

    def _samplers(self) -> list[Sequence[Any]]:
        """For each group: its items, its states, and its chain's gain and root."""
        return [
            (g.items, g.point.x, chain.gain, chain.root * g.engine.problem.live[..., None, None])
            for g, chain in self._chains()
        ]

    def _remembered(self, compute: Callable[[Posterior], Tensor]) -> Tensor:
        key = compute.__name__, self._wants_gradient()
        if key not in self._cache:
            with full_precision(self._solution.x.device, grad=key[1]):
                self._cache[key] = self._solution.present(compute(self))
        return self._cache[key]

    def _wants_gradient(self) -> bool:
        return self._solution.tracked and torch.is_grad_enabled()

    def _join(self, parts: list[Tensor], fill: Tensor) -> Tensor:
        return self._solution.join(parts, lambda: fill.expand(len(self._solution.x), *fill.shape))

    def _curvature_of(self, group: Group) -> Curvature:
        return group.curvature if self._curvature == "newton" else self._curvature

    def _marginals(self) -> list[tuple[Group, tuple[Tensor, Tensor]]]:
        """Each group's covariances and log-determinant, by a shortcut if values are enough."""
        memory.require_like(
            "cov", (*self._solution.x.shape, self._solution.x.shape[2]), self._solution.x
        )
        classical = any(group.linear_model for group in self._solution.groups)
        if torch.is_grad_enabled() or classical or self._has_chains():
            return [(group, (chain.cov, chain.log_determinant)) for group, chain in self._chains()]
        return self._for_groups(
            "marginals", lambda g: g.engine.marginals(g.point, self._curvature_of(g))
        )

    def _variances(self) -> list[tuple[Group, tuple[Tensor, Tensor]]] | None:
        """`_marginals` with the diagonals alone; None unless that is the cheaper way to them."""
        if torch.is_grad_enabled() or "marginals" in self._cache or self._has_chains():
            return None
        groups = self._solution.groups
        if not all(isinstance(g.engine, LinearEngine) and not g.linear_model for g in groups):
            return None
        return self._for_groups(
            "variances", lambda g: cast("LinearEngine", g.engine).variances(g.point)
        )

    def _chains(self) -> list[tuple[Group, Chain]]:
        tracked = torch.is_grad_enabled() or ("chains", True) in self._cache
        return self._for_groups(("chains", tracked), self._chain)

    def _has_chains(self) -> bool:
        return any(("chains", tracked) in self._cache for tracked in (True, False))

    def _chain(self, group: Group) -> Chain:
        engine, x = group.engine, group.point.x
        memory.require_like("posterior", (*x.shape, x.shape[2]), x, copies=6)  # F, W and a Chain
        if group.linear_model is not None:
            return engine.solver.chain(group.linear_model.quadratic)
        x = x.view_as(x)  # a tensor of its own, for the hook
        quadratic = engine.inspect.linearise(group.point._replace(x=x), self._curvature_of(group))
        for function in engine.problem.terms.functions if x.requires_grad else ():
            if function.lacks_third_derivatives():
                message = (
                    f"{function.name}: expected a function with third derivatives for the "
                    "posterior's gradient, got TorchScript with a normalisation, for which torch's "
                    "are wrong. Pass the module from before torch.jit.script."
                )
                curvature = without_gradient(quadratic.curvature, message)
                quadratic = quadratic._replace(curvature=curvature)
        noise_cov = engine.problem.by_row(engine.problem.prior_cov, engine.problem.process_cov)
        chain = differentiable_chain(engine.solver, quadratic, noise_cov)
        if engine.problem.constrained and x.requires_grad:
            x.register_hook(functools.partial(_excuse_known, diagonal(chain.cov) == 0))
        return chain

    def _for_groups(
        self, key: Hashable, compute: Callable[[Group], Any]
    ) -> list[tuple[Group, Any]]:
        groups = self._solution.groups
        if key not in self._cache:
            for function in groups[0].engine.problem.terms.functions if groups else ():
                if function.has_changed():
                    raise RuntimeError(
                        f"The model's {function.name} has changed since this result was computed, "
                        "so its posterior would mix old and new parameters. Ask for it before the "
                        "optimiser's step, or inside functional_call, or smooth again."
                    )
            self._cache[key] = [(group, compute(group)) for group in groups]
        return self._cache[key]


class _StoredPosterior(Posterior):
    """A posterior after pickling. In `values` a text says why one was not to be had."""

    def __init__(self, solution: Solution, values: dict[str, Any]) -> None:
        self._solution, self._values = solution, values

    def _remembered(self, compute: Callable[[Posterior], Tensor]) -> Tensor:
        return self._stored(compute.__name__)

    def _samplers(self) -> list[Sequence[Any]]:
        return self._stored("samplers")

    def _stored(self, name: str) -> Any:
        if isinstance(found := self._values[name], str):
            raise RuntimeError(f"This copy of a result was made without its posterior: {found}")
        return found
