"""What `smooth` returns."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._cost.term import Curvature
from .._inputs.arrays import Data
from .._inputs.checks import check_choice
from .._inputs.labels import Labels
from .._minimize.status import Status
from . import frame, plots, report
from .limited import for_posterior
from .posterior import Posterior
from .prediction.prediction import Prediction
from .prediction.predictor import Predictor
from .solution import Solution

_CURVATURES: dict[str, Curvature] = {"exact": "newton", "gauss-newton": "gauss_newton"}


class Result:
    """Everything about a solve. `...` stands for the batch axes of `y`.

    Attributes:
        mean: `(..., T, d)`, the MAP trajectory; differentiable. Padded rows are zero.
        cost: `(...)`, the negative log posterior without its constants, but for those of a
            `Likelihood`; differentiable.
        converged: `(...)`, flags.
        iterations: `(...)`, counts.
        status: `(...)`, `Status` codes.
        history: a sequence of one record for each iteration, whose attributes `cost`,
            `predicted_decrease`, `step_size` and `damping` are `(iterations, ...)`.

    A trajectory with `Status.NON_FINITE` or `UNDETERMINED` has a finite `mean` that is no estimate,
    and a `cost` and `log_likelihood` of 0. The posterior is computed when it is first asked for.

    A pickled or deep-copied result holds values and no graph. Both posteriors are computed for it,
    and the model stays behind.

    Examples:
        >>> model = ts.StateSpaceModel(lambda x: x, lambda x: x, 1.0, 1.0, [0.0], 1.0)
        >>> result = ts.smooth(model, [1.0, 2.0, 3.0])
        >>> result.sample(100).shape, round(result.log_likelihood.item(), 4)
        (torch.Size([100, 3, 1]), -5.2316)
    """

    _labels: Labels | None = None  # of the rows of y; older pickles have none

    def __init__(self, solution: Solution, *, labels: Labels | None = None) -> None:
        self._labels = labels
        self._solution, groups, x = solution, solution.groups, solution.x
        mean = solution.join([group.point.x for group in groups], lambda: x)
        cost = solution.join([group.cost for group in groups], lambda: x.new_zeros(len(x)))
        # Copies, so that writing to them cannot change the posterior.
        self.mean = solution.present(solution.unpack(mean)).clone(
            memory_format=torch.contiguous_format
        )
        self.cost = solution.present(cost).clone()
        self.status, self.iterations = solution.status, solution.iterations
        self.converged = self.status == Status.CONVERGED
        self.history = solution.history
        self._posteriors: dict[str, Posterior] = {}

    def posterior(self, curvature: str = "exact") -> Posterior:
        """`cov`, `std`, `cross_cov`, `log_likelihood` and `sample` as one object.

        `curvature` is `"exact"`, for the inverse of the exact Hessian, or `"gauss-newton"`, for
        the covariances of the iterated extended Kalman smoother. An unconverged trajectory whose
        Hessian is not positive definite always gets the second.
        """
        check_choice("curvature", curvature, _CURVATURES)
        if curvature not in self._posteriors:
            self._posteriors[curvature] = Posterior(
                for_posterior(self._solution), _CURVATURES[curvature]
            )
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

    def predict(self, noise: bool = True) -> Prediction:
        """The distribution of y in every row, observed or not; without `noise`, of the outputs."""
        return Prediction(self._predictor(), noise)

    def _predictor(self) -> Predictor:
        return vars(self).get("_stored_predictor") or Predictor(self._solution, self.posterior())

    def plot(
        self,
        truth: Data | None = None,
        *,
        item: int | tuple[int, ...] | None = None,
        components: Sequence[int] | None = None,
        plane: tuple[int, int] | None = None,
        times: Data | None = None,
        names: Sequence[str] | None = None,
        sigmas: float = 2.0,
        ax: Any = None,
        measurements: bool = True,
        outputs: bool = False,
    ) -> Any:
        """Draw one trajectory with its uncertainty, and return the matplotlib axes.

        A quaternion is drawn as its rotation vector, and counts as 3 components except in `truth`.

        Args:
            truth: `(..., T, d)` or `(T, d)`, or just the leading columns; NaN where unknown.
            item: an index for each batch axis. The default is the first trajectory.
            components: which to draw over time, each with its band. The default is all.
            plane: two components to draw as a track with ellipses, in place of the series.
            times: `(T,)` numbers or dates for the time axis.
            names: `d` labels for the components.
            sigmas: the reach of bands and ellipses in standard deviations; 0 for none.
            ax: one `Axes` for everything, or one for each component. The default is a new figure.
            measurements: draw each column of `y` whose output is a state component, as dots.
            outputs: draw, in place of the states, every column of `y` with what the model expects
                of it. `components` and `names` then refer to those columns.
        """
        return plots.plot_states(
            self._solution,
            lambda: self.cov,
            truth,
            item,
            components,
            plane,
            times,
            names,
            sigmas,
            ax,
            measurements,
            outputs,
        )

    def to_frame(self, *, names: Sequence[str] | None = None) -> Any:
        """A pandas frame with the columns `mean_0`, `mean_1`, ..., `std_0`, `std_1`, ...

        Its index is that of `y`, or else the row's number, after a level for each batch axis.
        Padded rows are left out, and a trajectory without an estimate has NaN. `names` are `d`
        labels that stand in the columns in place of the numbers. A quaternion's w has no `std`.
        """
        return frame.to_frame(self._solution, self.mean, lambda: self.std, self._labels, names)

    def plot_convergence(self, *, item: int | tuple[int, ...] | None = None, ax: Any = None) -> Any:
        """Draw cost, predicted decrease, step size and damping by iteration; return the axes.

        Args:
            item: an index for each batch axis. The default is a curve for each trajectory, or
                for the 100 that failed or took longest. The legend names those that failed.
            ax: one to four `Axes`, filled in that order. The default is a new `(2, 2)` grid.
        """
        return plots.plot_history(self._solution, item, ax)

    def __copy__(self) -> "Result":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        own = {name: x.detach() if isinstance(x, Tensor) else x for name, x in vars(self).items()}
        posteriors = {name: self.posterior(name) for name in _CURVATURES}
        own["_stored_predictor"] = self._predictor()
        return own | {"_solution": self._solution.without_model(), "_posteriors": posteriors}

    def __repr__(self) -> str:
        return report.describe(self._solution, self.cost)
