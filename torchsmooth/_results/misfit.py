"""Warn of data that the model plainly does not describe, though the solve has converged.

Each model is looked at once for each shape of y, so a training loop pays nothing and hears it once.
"""

import weakref

from torch import Tensor

from .._minimize.status import Status
from .._runtime.warning import warn
from .solution import Solution

_FEWEST = 30, 200  # measurements, for judging a cost as too high and as too low
_ODD, _TOO_HIGH, _TOO_LOW = 1.5, 10.0, 0.05  # of the cost that the noise model expects
_SMOOTHER = 0.6  # a ratio of mean square changes
_MOST_SHAPES = 8

_judged: weakref.WeakKeyDictionary[object, set[object]] = weakref.WeakKeyDictionary()


class MisfitWarning(UserWarning):
    """The data's axes look swapped, or the noise levels are far from what the data show."""


def warn_of_misfit(model: object, solution: Solution, cost: Tensor, judges_noise: bool) -> None:
    """`cost` is the result's. The noise is judged for callers who see no `print(result)`."""
    problem, shapes = solution.problem, _judged.setdefault(model, set())
    key = solution.status.shape, problem.y.shape, judges_noise
    if problem.y.numel() < _FEWEST[0] or key in shapes or len(shapes) >= _MOST_SHAPES:
        return
    shapes.add(key)
    if (expected := problem.expected_cost) is None:
        return
    counts = (solution.status.flatten() == Status.CONVERGED) & (expected > 0)
    seen = int((~problem.y.isnan()).sum((1, 2))[counts].sum())
    if seen < _FEWEST[0]:
        return
    ratio = (cost.detach().flatten() / expected)[counts].median().item()
    found = f"The cost is {ratio:.2g} times what the noise model expects"
    y = problem.y.detach().view(*solution.status.shape, *problem.y.shape[1:])
    is_learned = any(x.requires_grad for x in (problem.noise_numbers, problem.process_cov))
    if ratio > _ODD and _looks_time_major(y):
        warn(
            f"y: its shape {tuple(y.shape)} is read as (..., T, m), but it changes more smoothly "
            f"along its first axis than along time. {found}. If time comes first, pass "
            "y.movedim(0, -2).",
            MisfitWarning,
        )
    elif judges_noise and not is_learned and ratio > _TOO_HIGH:
        warn(
            f"{found}: a noise is far too small, or there are outliers, or the model is wrong. "
            "Noises are variances, not standard deviations; ts.fit can find them.",
            MisfitWarning,
        )
    elif judges_noise and not problem.requires_grad() and ratio < _TOO_LOW and seen >= _FEWEST[1]:
        warn(
            f"{found}: a noise is far too large. Noises are variances, not standard deviations; "
            "ts.fit can find them.",
            MisfitWarning,
        )


def _looks_time_major(y: Tensor) -> bool:
    """Whether neighbours along the first axis are alike, and those along time no more than any."""
    if y.ndim < 3 or len(y) < 3 or y.shape[-2] < 2:
        return False
    changes = y.diff(dim=0), y.diff(dim=-2), y - y.roll(y.shape[-2] // 2, -2)
    across, along, apart = (x.square().flatten(0, -2).nanmean(0) for x in changes)
    return bool((across / along).nanmedian() < _SMOOTHER < (along / apart).nanmedian())
