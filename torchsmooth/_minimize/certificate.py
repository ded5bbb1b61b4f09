"""Tests of whether an item is done. They only look; the loop acts on what they return.

Only an undamped Newton step can certify a minimum, so the loop gets one for each candidate first.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._engines.point import Step
from .iterate import Iterate

_HARMLESS = 1e-3  # a decrease that moves no state by over a twentieth of its standard deviation


class Verdict(NamedTuple):
    """The result (B,) of a test, with the value that was held against the threshold."""

    passed: Tensor
    value: Tensor
    threshold: Tensor


def is_far(iterate: Iterate) -> Tensor:
    """(B,): whether the step in hand is clearly worth taking, as is usual."""
    decrease = iterate.step.decrease
    return (decrease > iterate.rounding.clamp_min(iterate.tolerance)) & (decrease < math.inf)


def feasibility(iterate: Iterate) -> Verdict:
    """Whether the constraints hold."""
    violation = iterate.step.violation
    threshold = torch.full_like(violation, iterate.stepper.eps**0.6)
    return Verdict(violation <= threshold, violation, threshold)


def is_stationary(iterate: Iterate) -> Tensor:
    """(B,): the active, feasible items whose step in hand is within tolerance or rounding."""
    small = iterate.step.decrease.abs() <= iterate.rounding.clamp_min(iterate.tolerance)
    if iterate.stepper.constrained:
        small = small & feasibility(iterate).passed
    return iterate.active & small


def candidates(iterate: Iterate, finds_map: bool) -> Tensor:
    """(B,): the items that are worth the test of `convergence`."""
    near = is_stationary(iterate)
    if finds_map:
        rises = iterate.active & (iterate.step.decrease < 0)  # by rounding, or to meet a constraint
        near = near | (rises & ~iterate.constrained)
    return near & ~iterate.provisional


def convergence(iterate: Iterate, step: Step | None = None) -> Verdict:
    """Below the tolerance, or as far as the dtype goes: within rounding and no longer shrinking.

    `step` takes the place of the one in hand.
    """
    step = step or iterate.step
    decrease, rounding = step.decrease.abs(), torch.maximum(step.rounding, iterate.seen_rounding)
    threshold = step.floor.clamp_max(_HARMLESS).clamp_min(iterate.tolerance)
    at_limit = (decrease <= rounding) & (2 * decrease >= iterate.last_tested)
    return Verdict((decrease <= threshold) | at_limit, decrease, threshold)


def shrinks_slowly(iterate: Iterate, before: Tensor) -> Tensor:
    """(B,): whether the decrease is above rounding error, and not far below the one `before`."""
    return iterate.step.decrease > torch.maximum(before / 16, 100 * iterate.step.floor)


def is_harmless(iterate: Iterate) -> Tensor:
    """(B,): whether the step in hand is too short to change which minimum is found."""
    return iterate.step.decrease.abs() <= _HARMLESS


def rounding_of_states(iterate: Iterate, dtype: torch.dtype) -> Verdict:
    """Whether rounding the states to `dtype` moves the rows by under half a standard deviation."""
    value = iterate.step.floor * (torch.finfo(dtype).eps / iterate.stepper.eps) ** 2
    return Verdict(~(8 * value > iterate.rows), value, iterate.rows / 8)


def precision(iterate: Iterate, dtype: torch.dtype) -> Verdict:
    """`rounding_of_states`, with a closer look if the solve had more digits than `dtype`."""
    engine, floor, eps = iterate.engine, iterate.step.floor, torch.finfo(dtype).eps
    value, limit = rounding_of_states(iterate, dtype).value, iterate.rows.to(floor.dtype) / 8
    if eps > iterate.stepper.eps:
        # The solve had digits to spare, so only the answer is rounded. That harms nothing as long
        # as the measurements cannot tell, however small the process noise is.
        for items, part in engine.parts((value > limit) & (floor <= limit)):
            x = iterate.point.x[items]
            seen = part.inspect.ask("gauss_newton", (part.problem.terms.observation,), x=x)
            bent = (
                engine.problem.space.magnitude(x).square() * seen["curvature"].diagonal(0, -2, -1)
            ).sum((1, 2)) / 2
            value[items] = eps**2 * (bent + seen["rounding"][..., 0].sum(1))
    return Verdict(~(value > limit), value, limit)
