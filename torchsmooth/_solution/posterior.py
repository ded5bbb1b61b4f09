"""The Gaussian approximation of the posterior around the solution."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._kernels import memory, parallel
from .._kernels.linalg import diagonal, identity
from .._kernels.quadratic import Chain
from .._kernels.torch_internals import outside_dynamo
from .._problem.arrays import check_count
from .._problem.noise.base import normal_like
from .chain import differentiable_chain
from .context import full_precision
from .gradient import refuse_gradient, without_gradient
from .groups import Group, join


class Solved(NamedTuple):
    """What a posterior is computed from."""

    groups: list[Group]
    x: Tensor  # (B, T, d), without gradient
    shape: tuple[int, ...]  # the user's batch axes
    dtype: torch.dtype  # the user's
    tracked: bool  # whether anything required a gradient
    anchor: Tensor | None  # stands in for the gradient when no item is in a group
    method: str

    def present(self, values: Tensor) -> Tensor:
        """(B, ...) in the user's shape and dtype."""
        values = values if self.anchor is None else values + self.anchor
        values = values.to(self.dtype).reshape((*self.shape, *values.shape[1:]))
        if self.tracked and torch.is_grad_enabled() and any(g.stand_in for g in self.groups):
            return refuse_gradient(values, f"method={self.method!r}")
        return values


def _on_demand(compute: Callable[..., Tensor]) -> Any:
    """A property that is computed once with gradients and once without, as it is asked for."""

    @functools.wraps(compute)
    def cached(self: Posterior) -> Tensor:
        key = compute.__name__, self._wants_gradient()
        if key not in self._cache:
            with full_precision(self._solved.x.device, grad=key[1]):
                self._cache[key] = self._solved.present(compute(self))
        return self._cache[key]

    return property(outside_dynamo(cached))


def _excuse_known(known: Tensor, gradient: Tensor | None) -> Tensor | None:
    """A state that is known exactly needs no third derivative, which the solve never looked at."""
    return None if gradient is None else gradient.masked_fill(known & ~gradient.isfinite(), 0)


class Posterior:
    """A Gaussian over whole trajectories, centred on the result's `mean`.

    Padded rows, and trajectories that went non-finite, get the identity as a placeholder `cov`.
    """

    def __init__(self, solved: Solved, exact: bool) -> None:
        self._solved, self._exact = solved, exact
        self._cache: dict[Any, Any] = {}

    @_on_demand
    def cov(self) -> Tensor:
        """`(..., T, d, d)`: the covariance of each state."""
        eye = identity(self._solved.x)

        def of(group: Group, cov: Tensor) -> Tensor:
            live = group.engine.problem.live
            return cov if live.all() else torch.where(live[..., None, None], cov, identity(cov))

        parts = [of(group, cov) for group, (cov, _) in self._marginals()]
        return self._join(parts, eye.expand(self._solved.x.shape[1], -1, -1))

    @_on_demand
    def std(self) -> Tensor:
        """`(..., T, d)`: the standard deviation of each component."""
        variance = diagonal(self.cov).reshape(self._solved.x.shape)
        positive = variance > 0  # the root has no derivative at a state that is known exactly
        return torch.where(positive, torch.where(positive, variance, 1).sqrt(), 0)

    @_on_demand
    def cross_cov(self) -> Tensor:
        """`(..., T-1, d, d)`: Cov(x[k], x[k+1])."""
        _, steps, size = self._solved.x.shape
        parts = [chain.cov[:, :-1] @ chain.gain[:, 1:].mT for _, chain in self._chains()]
        return self._join(parts, self._solved.x.new_zeros(steps - 1, size, size))

    @_on_demand
    def log_likelihood(self) -> Tensor:
        """`(...)`: Laplace's approximation of log p(y), exact for linear Gaussian models."""

        def of(group: Group, log_determinant: Tensor) -> Tensor:
            if group.stand_in is not None:
                return -group.stand_in.cost - log_determinant / 2
            return -group.cost - log_determinant / 2 - group.engine.problem.log_normaliser()

        parts = [of(group, log_determinant) for group, (_, log_determinant) in self._marginals()]
        return self._join(parts, self._solved.x.new_zeros(()))

    @outside_dynamo
    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """`(n, ..., T, d)`: joint draws of whole trajectories, differentiable like `rsample`."""
        solved, n = self._solved, check_count("n", n, 0)
        memory.require_like("n", (n, *solved.x.shape), solved.x, copies=3)
        with full_precision(solved.x.device, grad=self._wants_gradient()):
            noise = normal_like(
                solved.x.new_empty(n, *solved.x.shape, dtype=solved.dtype), generator
            )
            noise = noise.to(solved.x.dtype).movedim(0, -1)
            parts = []
            for group, chain in self._chains():
                own = noise if group.items is None else noise[group.items]
                own = chain.root @ own.to(chain.root.device).to(chain.root.dtype)
                own = own * group.engine.problem.live[..., None, None]
                parts.append(
                    group.point.x.unsqueeze(-1) + parallel.propagate_columns(chain.gain, own)
                )
            draws = join(solved.groups, parts, lambda: solved.x.unsqueeze(-1).expand_as(noise))
            return solved.present(draws).movedim(-1, 0).contiguous()

    def _wants_gradient(self) -> bool:
        return self._solved.tracked and torch.is_grad_enabled()

    def _join(self, parts: list[Tensor], fill: Tensor) -> Tensor:
        return join(
            self._solved.groups, parts, lambda: fill.expand(len(self._solved.x), *fill.shape)
        )

    def _marginals(self) -> list[tuple[Group, tuple[Tensor, Tensor]]]:
        """Each group's covariances and log-determinant, by a shortcut if values are enough."""
        memory.require_like("cov", (*self._solved.x.shape, self._solved.x.shape[2]), self._solved.x)
        if torch.is_grad_enabled() or any(group.stand_in for group in self._solved.groups):
            return [(group, (chain.cov, chain.log_determinant)) for group, chain in self._chains()]
        return self._for_groups(
            "marginals", lambda g: g.engine.marginals(g.point, self._exact and g.exact)
        )

    def _chains(self) -> list[tuple[Group, Chain]]:
        return self._for_groups(("chains", torch.is_grad_enabled()), self._chain)

    def _chain(self, group: Group) -> Chain:
        engine, (x, costate) = group.engine, group.point
        memory.require_like("posterior", (*x.shape, x.shape[2]), x, copies=6)  # F, W and a Chain
        if group.stand_in is not None:
            return engine.solver.chain(group.stand_in.quadratic)
        x = x.view_as(x)  # a tensor of its own, for the hook
        quadratic, _ = engine.linearise(x, costate if self._exact and group.exact else None)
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
        if engine.problem.singular and x.requires_grad:
            x.register_hook(functools.partial(_excuse_known, diagonal(chain.cov) == 0))
        return chain

    def _for_groups(self, key: Any, compute: Callable[[Group], Any]) -> list[tuple[Group, Any]]:
        groups = self._solved.groups
        if key not in self._cache:
            for function in groups[0].engine.problem.terms.functions if groups else ():
                if function.has_changed():
                    raise RuntimeError(
                        f"The model's {function.name} has changed since this result was computed, "
                        "so its posterior would mix old and new parameters. Ask for it before the "
                        "optimiser's step, or smooth again."
                    )
            self._cache[key] = [(group, compute(group)) for group in groups]
        return self._cache[key]
