"""The likelihood of a small linear Gaussian model and its gradient, by one compiled Kalman filter.

A fit needs nothing else of such a model, and a solve with its posterior costs ten times as much.
The filter works on covariances, so it says when it has lost digits. A flat prior is Durbin and
Koopman's exact diffuse start: a second covariance, of what is still open, stands for infinity.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._compiler.backend import Kernel
from .._compiler.expression import LoweringError, array
from .._compiler.inline import inline
from .._compiler.loops import Loops
from .._cost.derivatives import jacobian
from .._cost.gaussian import Gaussian
from .._cost.problem import Problem
from .._runtime.forks import build_lock
from .._runtime.pull_backs import vjp
from .linear import is_linear_gaussian
from .route import BACKEND

_LARGEST = 6  # states, and measurements
_CANCELLED = 1e-10  # a sum below this share of its terms is zero but for rounding
_MOST_RATIO = 1e7  # of the largest terms of an innovation's variance to the least such variance


class _Form(NamedTuple):
    """What a kernel is made for."""

    size: int
    columns: int
    flat: tuple[int, ...]

    def numbers(self, joined: Tensor) -> list[Tensor]:
        """F, f(0), H, h(0), Q, R's diagonal, the prior mean, and the prior's finite covariance."""
        d, m = self.size, self.columns
        shapes = (d, d), (d,), (m, d), (m,), (d, d), (m,), (d,), (d, d)
        parts = joined.split([math.prod(shape) for shape in shapes])
        return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]

    @property
    def length(self) -> int:
        """Of those numbers."""
        return (3 * self.size + 2 + self.columns) * self.size + 2 * self.columns

    @property
    def state(self) -> tuple[int, int]:
        """The shape of the mean, the covariance and any open part, one above the other."""
        return 1 + self.size * (1 + bool(self.flat)), self.size


def linear_log_likelihood(problem: Problem) -> tuple[Tensor, Tensor] | None:
    """Its sum over the batch, differentiable once, and its terms (B,); None unless it is sure."""
    if not _suits(problem):
        return None
    problem = problem.to(BACKEND.dtype)
    (count, steps, size), y = problem.shape, problem.y
    form, joined = _Form(size, y.shape[2], problem.flat), _numbers_of(problem)
    totals, gradient = (
        y.new_empty(count, 1, 2 + 2 * form.columns),
        y.new_empty(count, 1, form.length),
    )
    arrays = {"y": y, "numbers": joined.detach()[None], "totals": totals, "gradient": gradient}
    try:
        with build_lock:
            kernel = _kernel(form)
        kernel(BACKEND.select(count), steps, {name: BACKEND.bind(x) for name, x in arrays.items()})
    except LoweringError:
        return None
    each, closed, terms, weights = totals[:, 0].split([1, 1, form.columns, form.columns], 1)
    is_sure = (closed == len(form.flat)).all() and (terms * weights <= _MOST_RATIO).all()
    if not (is_sure and (each.sum() + gradient.sum()).isfinite()):
        return None
    return each.sum() + gradient.sum((0, 1)) @ (joined - joined.detach()), each[:, 0]


def _suits(problem: Problem) -> bool:
    y, noise = problem.y, problem.observation_cov() if type(problem.penalty) is Gaussian else None
    if (
        noise is None
        or not y.is_cpu
        or y.requires_grad
        or max(problem.shape[2], y.shape[2]) > _LARGEST
    ):
        return False
    parts = noise, problem.process_cov, problem.prior_mean, problem.prior_cov
    is_constant = all(x.shape[:2] == (1, 1) for x in parts) and not problem.inputs.numel()
    return is_constant and is_linear_gaussian(problem)


def _numbers_of(problem: Problem) -> Tensor:
    """Those of `_Form.numbers`, in one vector with their graph."""
    origin, parts = problem.y.new_zeros(1, problem.shape[2]), []
    for function in problem.terms.functions:
        offset, matrix = jacobian(lambda x, f=function: f(x).reshape(1, -1), origin)  # type: ignore[misc]
        parts += [matrix, offset]
    finite = torch.ones_like(origin[0])
    finite[list(problem.flat)] = 0
    parts += [problem.process_cov, problem.observation_cov(), problem.prior_mean]
    return torch.cat([x.flatten() for x in (*parts, problem.prior_cov * finite)])


@functools.lru_cache(maxsize=64)
def _kernel(form: _Form) -> Kernel:
    """A filter forwards, and the pull-back of each of its rows backwards."""
    loops = Loops()
    given = loops.load("y", (form.columns,)), loops.shared("numbers", (form.length,)), loops.first
    ahead = loops.add_pass()
    before = ahead.carry(form.state)
    after, density, closed, terms, weights = inline(_row, BACKEND.dtype, form, before, *given)
    ahead.update(before, after)
    largest = ahead.largest(array([*terms, *weights]))
    ahead.store_last("totals", array([ahead.sum(density), ahead.sum(closed), *largest]))
    kept = ahead.keep(before)
    back = loops.add_pass(backward=True)
    later, total = back.carry(form.state), back.carry((form.length,))
    earlier, own = inline(_pull_back, BACKEND.dtype, form, later, kept, *given)
    back.update(later, earlier)
    back.update(total, total + own)
    back.store_last("gradient", total + own)
    return BACKEND.kernel(loops)


def _pull_back(
    form: _Form, later: Tensor, state: Tensor, y: Tensor, numbers: Tensor, first: Tensor
) -> tuple[Tensor, ...]:
    """The gradients, to the state before and to the numbers, of this and all later rows."""

    def total(state: Tensor, numbers: Tensor) -> Tensor:
        after, density, *_ = _row(form, state, y, numbers, first)
        return density + (after * later).sum()

    value, pull = vjp(total, state, numbers)
    return pull(torch.ones_like(value))


def _row(
    form: _Form, state: Tensor, y: Tensor, numbers: Tensor, first: Tensor
) -> tuple[Tensor, ...]:
    """The state after a row, its log density, and how many open directions it has closed.

    For each measurement it also gives the size of the terms of its variance, and 1 / that variance.
    """
    F, drift, H, offset, Q, R, prior_mean, prior_cov = form.numbers(numbers)
    is_first, d = first != 0, form.size
    mean = torch.where(is_first, prior_mean, F @ state[0] + drift)
    cov = _mirrored(torch.where(is_first, prior_cov, F @ state[1 : d + 1] @ F.T + Q))
    wide = torch.diag(state.new_tensor([float(i in form.flat) for i in range(d)]))
    wide = _mirrored(torch.where(is_first, wide, F @ state[-d:] @ F.T)) if form.flat else wide
    density = closed = torch.zeros_like(first)
    terms, weights = [], []
    for c, shift, noise, value in zip(H, offset, R, y, strict=True):
        seen = ~value.isnan()
        miss, reach = torch.where(seen, value, 0) - c @ mean - shift, cov @ c
        variance, open_reach = c @ reach + noise, wide @ c
        closes = seen & (c @ open_reach > _CANCELLED * (c.abs() @ wide.abs() @ c.abs()))
        closes = closes if form.flat else torch.zeros_like(seen)
        spread = torch.where(closes, c @ open_reach, torch.where(seen, variance, 1))
        weight, is_plain = seen / spread, seen & ~closes
        gain = torch.where(closes, open_reach, reach) * weight
        terms.append(torch.where(seen, c.abs() @ cov.abs() @ c.abs() + noise, 0))
        weights.append(torch.where(is_plain, weight, 0))
        own = math.log(2 * math.pi) * seen.to(miss.dtype) + spread.log() + weights[-1] * miss * miss
        density, closed, mean = density - own / 2, closed + closes, mean + gain * miss
        cov = cov - gain.outer(reach)
        if form.flat:
            cov = cov + torch.where(closes, (gain * variance - reach).outer(gain), 0)
            left = wide - torch.where(closes, gain.outer(open_reach), 0)
            wide = _mirrored(
                left - torch.where(left.abs() <= _CANCELLED * wide.abs(), left.detach(), 0)
            )
        cov = _mirrored(cov)
    after = torch.cat([mean[None], cov, wide][: 2 + bool(form.flat)])
    return after, density, closed, torch.stack(terms), torch.stack(weights)


def _mirrored(matrix: Tensor) -> Tensor:
    """Symmetric, from the lower triangle, so that a kernel never computes the upper one."""
    return matrix.tril() + matrix.tril(-1).T
