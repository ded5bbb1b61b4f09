"""The accuracy that stands beside each time."""

import torch

import torchsmooth as ts


def rmse(estimate: torch.Tensor, truth: torch.Tensor) -> float:
    """The median over trajectories of the root mean square distance; a NaN counts as infinite."""
    squares = (estimate.detach().cpu() - truth.cpu()).square().sum(-1).mean(-1)
    return squares.sqrt().nan_to_num(torch.inf).median().item()


def costs(result) -> torch.Tensor:
    """A trajectory that went non-finite reports a cost of 0, which must not look good."""
    return result.cost.detach().masked_fill(result.status == ts.Status.NON_FINITE, torch.inf)


def cost_at(model, y, trajectory, inputs=None) -> torch.Tensor:
    """The cost of another program's answer."""
    options = {"init": trajectory.to(y.device), "max_iterations": 0, "on_failure": "ignore"}
    return costs(ts.smooth(model, y, inputs, **options))


def matrix(covariance, size: int) -> torch.Tensor:
    """A model's constant covariance, in any of its forms, as a matrix for a peer."""
    value = (covariance() if callable(covariance) else covariance).double()
    return value if value.ndim == 2 else torch.diag(value.expand(size))
