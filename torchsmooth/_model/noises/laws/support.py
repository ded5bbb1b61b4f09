"""Check the data against the support of each row's law, and find a point inside it."""

from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Multinomial, constraints

from ...._cost.rows import Rows
from .density import Survey
from .plain import declared
from .rows import RowLaws


def unwrapped(law: Distribution) -> Distribution:
    """The law without `Independent`, which changes no component."""
    while isinstance(law, Independent):
        law = law.base_dist
    return law


def support_of(law: Distribution) -> Any:
    """The support without the wrappers of mixtures and `Independent`; None if it is not known."""
    support = declared(law, "support")
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return None if constraints.is_dependent(support) else support


def is_discrete(law: Distribution) -> bool:
    return bool(getattr(support_of(law), "is_discrete", False))


def check_support(
    law: Distribution, survey: Survey, laws: RowLaws, y: Tensor, z: Tensor, inputs: Tensor
) -> None:
    """Refuse data (B, T, m) that no z can explain. Bounds that move with z are left to the cost.

    `law` is one that `survey` has watched being built, z (k,) a harmless output, and `inputs`
    (B or 1, T or 1, p) what the laws get.
    """
    law, name = unwrapped(law), type(unwrapped(law)).__name__
    with survey:
        support = support_of(law)
    if support is None or not y.numel():
        return
    if isinstance(law, Multinomial):
        _check(name, constraints.nonnegative_integer, y, laws.shape)
        if law.total_count == 1:  # torch's default, with which each row has its own total
            return
    bounds = [getattr(support, name, None) for name in ("lower_bound", "upper_bound")]
    wrapped = hasattr(law.support, "base_constraint")
    own_to_components = wrapped and any(isinstance(x, Tensor) for x in bounds)
    if own_to_components or any(map(survey.depends_on_z, bounds)):
        if support.is_discrete:
            _check(name, constraints.nonnegative_integer, y, laws.shape)
    elif laws.example_row and any(isinstance(x, Tensor) for x in bounds):
        _check_by_row(name, laws, y, z, inputs)
    else:
        _check(name, support, y, laws.shape)


def _check(name: str, support: Any, y: Tensor, shape: tuple[int, ...]) -> None:
    """All rows have this support."""
    values = y.reshape(*y.shape[:2], *shape)
    finite = values.isfinite()
    for _ in range(support.event_dim):
        finite = finite.all(-1)
    if (outside := finite & ~support.check(values)).any():
        place = outside.nonzero()[0].tolist()
        _refuse(name, str(support), values[tuple(place)], *place[:2])


def _check_by_row(name: str, laws: RowLaws, y: Tensor, z: Tensor, inputs: Tensor) -> None:
    def inside(law: Distribution, value: Tensor) -> Tensor:
        return support_of(law).check(value.reshape(laws.shape)).reshape(-1)

    rows = Rows(y.isfinite().any(-1))
    if rows.count:
        values, given = rows.gather(y), rows.gather(inputs)
        fits = laws.ask(inside, z.expand(rows.count, -1), given, values)
        if (outside := rows.scatter(values.isfinite() & ~fits)).any():
            item, row, column = outside.nonzero()[0].tolist()
            own = inputs.expand(*y.shape[:2], -1)[item, row]
            with laws.log_density.fixed_in(z.dtype):
                support = support_of(laws.fn(z, own))
            _refuse(name, str(support), y[item, row, column], item, row)


def _refuse(name: str, support: str, value: Tensor, item: int, row: int) -> NoReturn:
    got = value.tolist() if value.ndim else f"{value.item():g}"
    raise ValueError(
        f"y: expected values in the support of {name}, {support}, "
        f"got {got} at row {row} of item {item}"
    )


def inside_support(law: Distribution, like: Tensor) -> Tensor:
    """A point shaped as `like` (m,) that is in the support if that can be told, and otherwise 1."""
    support = support_of(law)
    if support is None or support.event_dim:
        return torch.ones_like(like)
    lower, upper = (getattr(support, name, None) for name in ("lower_bound", "upper_bound"))
    if any(isinstance(x, Tensor) and x.shape not in ((), like.shape) for x in (lower, upper)):
        return torch.ones_like(like)
    zero = torch.zeros_like(like)
    if getattr(support, "is_discrete", False):
        return zero if lower is None else zero + lower
    if lower is None:
        return zero if upper is None else zero + upper - 1
    width = zero + (torch.inf if upper is None else upper) - lower
    return (lower + width.clamp_max(2) / 2).nan_to_num(0.0, 0.0, 0.0)
