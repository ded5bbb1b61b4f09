"""Rows after the last measurement.

At the minimum they just follow the dynamics and cost nothing. While iterating they only get in the
way, since a linearised forecast of unstable dynamics runs off, so a long one is left out and added
afterwards.
"""

import torch
from torch import Tensor

from .._engines.engine import Engine
from .._runtime.small import is_finite

_LONG = 8  # rows


def without_forecast(engine: Engine) -> Engine:
    """The engine for the problem cut short, or the same one if there is nothing to cut."""
    problem = engine.problem
    lengths, steps = problem.lengths, problem.y.shape[1]
    if is_finite(problem.y[:, -1]):  # as is usual
        return engine
    noise = problem.terms.process_noise
    if problem.terms.limits or (noise is not None and noise.functions):  # these rows cost something
        return engine
    final = problem.y.gather(1, (lengths - 1).unsqueeze(-1).expand(-1, 1, problem.y.shape[2]))
    if not final.isnan().all(-1).any() or engine.is_linear():
        return engine
    counts = torch.arange(1, steps + 1, device=lengths.device)
    used = torch.where(problem.y.isnan().all(-1), 1, counts).amax(1, keepdim=True)
    long = lengths - used >= _LONG
    if not long.any():
        return engine
    return engine.on(problem.replace(lengths=torch.where(long, used, lengths)))


def add_forecast(engine: Engine, x: Tensor, used: Tensor) -> Tensor:
    """A copy of x (B, T, d), continued after its `used` (B, 1) rows. It may overflow."""
    problem, x = engine.problem, x.clone()
    items = (used < problem.lengths).nonzero()[:, 0]
    begin, end = used[items] - 1, problem.lengths[items]
    rows = torch.minimum(begin + torch.arange(int((end - begin).max()), device=x.device), end - 1)
    tail, nothing = problem.window(items, rows), torch.zeros_like(problem.prior_root[:1])
    # A filter without noise or measurements runs the dynamics alone.
    tail = tail.replace(
        y=torch.full_like(tail.y, torch.nan),
        lengths=end - begin,
        prior_mean=x[items[:, None], begin],
        prior_root=nothing,
        process_root=nothing,
        constrained=True,
    )
    states = engine.on(tail).filter()[0]
    x[items[:, None], rows] = states.gather(1, (rows - begin).unsqueeze(-1).expand_as(states))
    return x
