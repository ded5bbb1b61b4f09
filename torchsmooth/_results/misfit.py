"""Warn of data that the model plainly does not describe, though the solve has converged.

Each model is looked at once for each shape of y, so a training loop pays nothing and hears it once.
"""

import weakref

import torch
from torch import Tensor, nn

from .._cost.penalty import HeavyPenalty
from .._minimize.status import Status
from .._runtime.warning import warn
from .solution import Solution

_FEWEST = 30, 200  # measurements, for judging a cost as too high and as too low
_ODD, _TOO_HIGH, _TOO_LOW = 1.5, 10.0, 0.1  # of the cost that the noise model expects
_SMOOTHER = 0.6  # a ratio of typical square changes
_MOST_SHAPES = 8
_ADVICE = "Noises are variances, not standard deviations; ts.fit can find them."

_judged: weakref.WeakKeyDictionary[object, set[object]] = weakref.WeakKeyDictionary()


class MisfitWarning(UserWarning):
    """The data's axes look swapped, or the noise levels are far from what the data show."""


def warn_of_misfit(model: nn.Module, solution: Solution, cost: Tensor, judges_noise: bool) -> None:
    """`cost` is the result's. The noise is judged for callers who see no `print(result)`."""
    problem, shapes = solution.problem, _judged.setdefault(model, set())
    key = solution.status.shape, problem.y.shape, judges_noise, torch.is_grad_enabled()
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
    if torch.is_grad_enabled():
        is_learned = problem.noise_numbers.requires_grad or problem.process_cov.requires_grad
        is_fixed = not problem.requires_grad()
    else:  # perhaps a validation before any training, of an encoder that does not show here
        is_learned, is_fixed = any(x.requires_grad for x in model.parameters()), False

    # A noise that is being learned grows until any data fit.
    if (ratio > _ODD or is_learned) and warn_of_swapped_axes(solution):
        return
    if not judges_noise or is_learned:
        return
    if ratio > _TOO_HIGH and not isinstance(problem.penalty, HeavyPenalty):
        causes = "a noise is far too small, or there are outliers, or the model is wrong"
        causes += "" if is_fixed else " or not yet trained"
        warn(f"{found}: {causes}. {_ADVICE}", MisfitWarning)
    elif ratio < _TOO_LOW and is_fixed and seen >= _FEWEST[1]:
        warn(f"{found}: a noise is far too large. {_ADVICE}", MisfitWarning)


def warn_of_swapped_axes(solution: Solution) -> bool:
    """Warn if time seems to be the first axis of y; returns whether it has."""
    y = solution.problem.y.detach()
    y = y.view(*solution.status.shape, *y.shape[1:])
    if not _looks_time_major(y):
        return False
    warn(
        f"y: its shape {tuple(y.shape)} is read as (..., T, m), but it changes more smoothly along "
        "its first axis than along time. If time comes first, pass y.movedim(0, -2).",
        MisfitWarning,
    )
    return True


def _looks_time_major(y: Tensor) -> bool:
    """Whether neighbours along the first axis are alike, and those along time no more than any."""
    if y.ndim < 3 or len(y) < 3 or y.numel() < _FEWEST[0]:
        return False
    across, steps = _typical_square(y.diff(dim=0)), y.shape[-2]
    if steps == 1:
        apart = _typical_square(y - y.roll(len(y) // 2, 0))
        return len(y) >= _FEWEST[0] and bool((across / apart).nanmedian() < _SMOOTHER**2)
    along, apart = _typical_square(y.diff(dim=-2)), _typical_square(y - y.roll(steps // 2, -2))
    return bool((across / along).nanmedian() < _SMOOTHER < (along / apart).nanmedian())


def _typical_square(changes: Tensor) -> Tensor:
    """(m,): the mean square, with glitches cut down to three times the usual change."""
    sizes = changes.abs().flatten(0, -2)
    usual = sizes.masked_fill(sizes == 0, torch.nan).nanmedian(0).values  # counts often repeat
    return sizes.minimum(3 * usual).square().nanmean(0)
