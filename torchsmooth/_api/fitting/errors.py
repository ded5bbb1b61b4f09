"""Standard errors from the observed information, and what it says of the maximum."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._cost.gaussian import Gaussian
from ..._solvers.linalg import diagonal
from ..surroundings import enter
from .curvature import Hessian
from .objective import Task
from .parameters import Parameters

_UNBOUNDED = 100.0  # a logarithm with such an error is on its way to a limit
_NOTICEABLE = 1e-2  # share of a gradient that lies along a direction without information


class Errors:
    """The delta method at the fitted parameters, which the tensors must hold for each call.

    Attributes:
        at_limit: (n,), the coordinates of variances that go to zero, or of the like. The others'
            errors take them as known.
    """

    def __init__(self, parameters: Parameters, hessian: Hessian, task: Task) -> None:
        self._parameters, self._scales = parameters, hessian.scales
        self._is_inert = hessian.scales == 0
        self.at_limit = parameters.is_scale & (hessian.scales > _UNBOUNDED)
        self.vanished = self._vanished_variances(task)
        # The moves, in the Hessian's basis, that leave the other coordinates where they are.
        held = hessian.mixing[self.at_limit | self._is_inert]
        free = torch.linalg.qr(held.T, "complete").Q[:, len(held) :]
        values, vectors = torch.linalg.eigh(free.T @ hessian.matrix @ free)
        directions, is_open = hessian.mixing @ free @ vectors, values < hessian.least
        self._root = directions[:, ~is_open] / values[~is_open].sqrt()
        self._open = directions[:, is_open] / directions[:, is_open].norm(dim=0)

    def of_coordinates(self) -> Tensor:
        """(n,), in the units of the entries."""
        return self._of_gradients(torch.diag(self._parameters.slopes()))

    def of(self, values: Tensor) -> Tensor:
        """For a tensor with a graph to the parameters, in its shape and dtype."""
        rows = [self._parameters.gradient(x, retain_graph=True) for x in values.flatten()]
        errors = self._of_gradients(torch.stack(rows)) if rows else torch.empty(0)
        return errors.view(values.shape).to(values.dtype).to(values.device)

    def _of_gradients(self, gradients: Tensor) -> Tensor:
        """(k,) for gradients (k, n): inf where the data do not tell, and NaN at a limit."""
        scaled = gradients * self._scales
        free = scaled * ~self.at_limit
        errors = (free @ self._root).norm(dim=1)
        is_open = (free @ self._open).norm(dim=1) > _NOTICEABLE * free.norm(dim=1)
        errors[is_open | (gradients[:, self._is_inert] != 0).any(1)] = torch.inf
        errors[free.norm(dim=1) < _NOTICEABLE * scaled.norm(dim=1)] = torch.nan
        return errors

    def _vanished_variances(self, task: Task) -> list[str]:
        """The model's variances that are nothing beside their own error, in any form."""
        with enter(task.model, task.y, task.inputs, task.lengths, prior=task.prior) as call:
            problem = call.problem
            moving = diagonal(problem.process_cov)
            parts = {"process_noise": moving[:, 1:] if moving.shape[1] > 1 else moving}
            if not isinstance(task.model.prior_cov, str):  # a stationary one only follows the rest
                parts["prior_cov"] = diagonal(problem.prior_cov)
            if isinstance(problem.penalty, Gaussian):
                seen = problem.observation_cov()
                parts["observation_noise"] = seen if seen.ndim == 3 else diagonal(seen)
            least = {name: x.flatten(0, 1).amin(0) for name, x in parts.items() if x.requires_grad}
        found = []
        for name, variances in least.items():
            for i, variance in enumerate(variances if len(variances) <= 64 else variances[:1]):
                shares = (self._parameters.gradient(variance, True) * self._scales).abs()
                if _UNBOUNDED * variance.item() < shares.max():
                    self.at_limit[shares.argmax()] = True
                    found.append(f"{name}[{i}]" if len(variances) > 1 else name)
        return found


# Gives the errors, at the cost of a Hessian if that is not known yet.
LazyErrors = Callable[[], Errors]
