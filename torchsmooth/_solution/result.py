"""What `smooth` returns."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._iteration.solve import Outcome
from .._iteration.status import Status
from .._paths.route import Route
from .._problem.arrays import check_choice
from .._problem.problem import Problem
from . import plots, report
from .groups import join, split
from .posterior import Posterior, Solved


class Result:
    """Everything about a solve. `...` stands for the batch axes of `y`.

    Attributes:
        mean: `(..., T, d)`, the MAP trajectory; differentiable. Padded rows are zero.
        cost: `(...)`, the negative log posterior without its constants; differentiable.
        converged, iterations, status: `(...)`; `status` holds `Status` codes.
        history: a sequence of one record for each iteration, whose attributes `cost`,
            `predicted_decrease`, `step_size` and `damping` are `(iterations, ...)`.

    A trajectory with `Status.NON_FINITE` has a finite `mean` that is no estimate, and a `cost` and
    `log_likelihood` of 0. The posterior is computed when it is first asked for.
    """

    def __init__(
        self, route: Route, outcome: Outcome, shape: tuple[int, ...], like: Tensor, method: str
    ) -> None:
        self._problem, self._route = route.engine.problem, route.description
        tracked = torch.is_grad_enabled() and self._problem.requires_grad()
        groups = split(route.engine, outcome)
        if tracked and outcome.stand_in is None:
            groups = [group.tracked() for group in groups]
        x = outcome.point.x
        if not groups or groups[0].items is not None:
            x = x.to(like.dtype).nan_to_num(0.0, 0.0, 0.0).to(x.dtype)
        anchor = _anchor(self._problem) if tracked and not groups else None
        self._solved = solved = Solved(groups, x, shape, like.dtype, tracked, anchor, method)
        mean = join(groups, [group.point.x for group in groups], lambda: x)
        cost = join(groups, [group.cost for group in groups], lambda: x.new_zeros(len(x)))
        # Copies, so that writing to them cannot change the posterior.
        self.mean, self.cost = solved.present(mean).clone(), solved.present(cost).clone()
        self.status, self.iterations = outcome.status.view(shape), outcome.iterations.view(shape)
        self.converged = self.status == Status.CONVERGED
        self.history = outcome.history
        self._posteriors: dict[str, Posterior] = {}

    def posterior(self, curvature: str = "exact") -> Posterior:
        """`cov`, `std`, `cross_cov`, `log_likelihood` and `sample` as one object.

        `curvature` is `"exact"`, for the inverse of the exact Hessian, or `"gauss-newton"`, for
        the covariances of the iterated extended Kalman smoother. An unconverged trajectory whose
        Hessian is not positive definite always gets the second.
        """
        check_choice("curvature", curvature, ("exact", "gauss-newton"))
        if curvature not in self._posteriors:
            self._posteriors[curvature] = Posterior(self._solved, curvature == "exact")
        return self._posteriors[curvature]

    @property
    def cov(self) -> Tensor:
        """`(..., T, d, d)`: the covariance of each state; differentiable."""
        return self.posterior().cov

    @property
    def std(self) -> Tensor:
        """`(..., T, d)`: the standard deviation of each component; differentiable."""
        return self.posterior().std

    @property
    def cross_cov(self) -> Tensor:
        """`(..., T-1, d, d)`: Cov(x[k], x[k+1]); differentiable."""
        return self.posterior().cross_cov

    @property
    def log_likelihood(self) -> Tensor:
        """`(...)`: Laplace's approximation of log p(y), constants included; differentiable."""
        return self.posterior().log_likelihood

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """`(n, ..., T, d)`: joint draws of whole trajectories."""
        return self.posterior().sample(n, generator)

    def plot(
        self,
        truth: Any = None,
        *,
        item: int | tuple[int, ...] | None = None,
        components: Sequence[int] | None = None,
        plane: tuple[int, int] | None = None,
        times: Any = None,
        names: Sequence[str] | None = None,
        sigmas: float = 2.0,
        ax: Any = None,
    ) -> Any:
        """Draw one trajectory with its uncertainty, and return the matplotlib axes.

        Args:
            truth: `(..., T, d)` or `(T, d)`, or just the leading columns; NaN where unknown.
            item: an index for each batch axis. The default is the first trajectory.
            components: which to draw over time, each with its band. The default is all.
            plane: two components to draw as a track with ellipses, in place of the series.
            times: `(T,)` numbers or dates for the time axis.
            names: `d` labels for the components.
            sigmas: the reach of bands and ellipses in standard deviations; 0 for none.
            ax: one `Axes` for everything, or one for each component. The default is a new figure.
        """
        return plots.plot_states(
            self, self._problem, truth, item, components, plane, times, names, sigmas, ax
        )

    def plot_convergence(self, *, item: int | tuple[int, ...] | None = None, ax: Any = None) -> Any:
        """Draw cost, predicted decrease, step size and damping by iteration; return the axes.

        Args:
            item: an index for each batch axis. The default is a curve for each trajectory, or
                for the 100 that failed or took longest.
            ax: one to four `Axes`, filled in that order. The default is a new `(2, 2)` grid.
        """
        return plots.plot_history(self, item, ax)

    def __repr__(self) -> str:
        count, steps, size = self._problem.shape
        healthy = self.status.flatten() != Status.NON_FINITE
        cost = self.cost.detach().flatten()
        lines = [
            f"{int(self.converged.sum())} of {count} converged (T = {steps}, d = {size}, "
            f"{str(self.mean.dtype).removeprefix('torch.')})",
            f"method {self._solved.method}, {self._route}",
        ]
        if healthy.any():
            iterations = report.span(self.iterations.flatten()[healthy], "d")
            lines.append(f"iterations: {iterations}; cost: {report.span(cost[healthy], '.7g')}")
            lines += report.describe_fit(self._problem, cost, healthy)
        return "\n  ".join(lines + report.describe_failures(self.status))


def _anchor(problem: Problem) -> Tensor:
    """A zero that depends on every source, so that a batch of failures has zero gradients."""
    captured = [x for function in problem.terms.functions for x in function.captured]
    sources = [*captured, *problem.tensors().values()]
    return torch.stack([x.flatten()[:0].sum().to(problem.y) for x in sources]).sum()
