"""Dynamics from a differential equation."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from .._inputs.arrays import as_tensor, hold
from .._inputs.checks import check_count, check_finite
from .._inputs.signatures import required_arguments, with_optional_inputs


class _RungeKutta(nn.Module):
    def __init__(self, drift: Callable[..., Tensor], dt: Any, substeps: int) -> None:
        super().__init__()
        self.drift, self.substeps = drift, substeps
        self.controlled = required_arguments("drift", drift, 2) == 2
        if isinstance(dt, Tensor):
            hold(self, "dt", dt)
        else:
            self.dt = dt

    @property
    def ignores_inputs(self) -> bool:
        return with_optional_inputs(self.drift, 1) is None

    def forward(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        return self.integrate(x, self.dt, u)

    def integrate(self, x: Tensor, dt: Any, u: Tensor | None) -> Tensor:
        controlled = None
        if u is not None:
            controlled = self.drift if self.controlled else with_optional_inputs(self.drift, 1)

        def rate(x: Tensor) -> Tensor:
            value = self.drift(x) if controlled is None else controlled(x, u)
            if value.shape != x.shape and (value.ndim, x.shape) != (0, (1,)):
                raise ValueError(
                    f"drift: expected it to return shape {tuple(x.shape)}, got {tuple(value.shape)}"
                )
            return value

        h = dt / self.substeps
        for _ in range(self.substeps):
            k1 = rate(x)
            k2 = rate(x + h / 2 * k1)
            k3 = rate(x + h / 2 * k2)
            k4 = rate(x + h * k3)
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        return x

    def extra_repr(self) -> str:
        return f"substeps={self.substeps}" + ("" if callable(self.dt) else f", dt={self.dt}")


class _RungeKuttaWithInputs(_RungeKutta):
    def forward(self, x: Tensor, u: Tensor) -> Tensor:  # type: ignore[override]
        dt = self.dt(u) if callable(self.dt) else self.dt
        if isinstance(dt, Tensor) and dt.numel() != 1:
            raise ValueError(f"dt: expected it to return one number, got shape {tuple(dt.shape)}")
        return self.integrate(x, dt, u)


def discretize(drift: Callable[..., Tensor], dt: Any, substeps: int = 1) -> nn.Module:
    """Dynamics that integrate dx/dt = drift(x), or drift(x, u), by fourth-order Runge-Kutta.

    Args:
        drift: a module or function from a state `(d,)` to its rate `(d,)`. A second argument gets
            the step's row `(p,)` of `inputs`, as in `StateSpaceModel`, held over the step.
        dt: the time between rows: a number, or a function of the row of `inputs`.
        substeps: how many equal Runge-Kutta steps make one row.

    Examples:
        >>> decay = ts.discretize(lambda x: -x, dt=0.1)
        >>> decay(torch.ones(1))
        tensor([0.9048])
    """
    substeps = check_count("substeps", substeps, 1)
    if not callable(dt):
        value = as_tensor("dt", dt)
        check_finite("dt", value)
        if value.numel() != 1:
            raise ValueError(f"dt: expected a number or function, got shape {tuple(value.shape)}")
        dt = dt if isinstance(dt, Tensor) else float(value)
    with_inputs = callable(dt) or required_arguments("drift", drift, 2) == 2
    return (_RungeKuttaWithInputs if with_inputs else _RungeKutta)(drift, dt, substeps)
