"""Judge which items float32 cannot solve, from a guess of their states. Nothing here has units."""

import torch
from torch import Tensor

from .._capture.probes import irregular
from .._solvers.linalg import diagonal, times
from .._solvers.quadratic import Chain, Quadratic
from .._solvers.widened import has_float64, to_float64
from .engine import Engine
from .point import Point

MOST_ERROR = 3e-4  # relative, in the sweep
PROBE = 0.02  # standard deviations: near enough for a smooth function to be straight
_MOST_NOISE = 5e-4  # in a row's loss, or in its whitened residual


def outgrows_float32(engine: Engine, x: Tensor) -> Tensor:
    """(B,): the items that would lose too many digits near x (B, T, d)."""
    quadratic = engine.inspect.linearise(Point(x, torch.zeros_like(x)), "gauss_newton")
    chain = engine.solver.chain(quadratic)
    finite = (quadratic.residual + quadratic.gradient).isfinite().flatten(1).all(1)
    lost = finite & ~(sweep_error(engine, x, quadratic, chain) <= MOST_ERROR)
    opaque = any(function.computation.opaque for function in engine.problem.terms.functions)
    if opaque or not has_float64(x.device):  # its functions could not be run with more digits
        return lost
    deviation = diagonal(chain.cov).nan_to_num(0.0, 0.0, 0.0).abs().sqrt()
    probe = PROBE * irregular(x[0, 0]) * deviation * engine.problem.live.unsqueeze(-1)
    ends = [engine.problem.space.plus(x, sign * probe) for sign in (1, -1)]
    values = [_values(engine, end) for end in ends]
    # A kink is rough too, so float64 has the last word; but only the suspects pay for it.
    usable = ~engine.problem.y.isinf().flatten(1).any(1)
    for items, part in engine.parts(usable & ~lost & _is_rough(engine, quadratic, ends, values)):
        wide = part.on(part.problem.map(to_float64))
        for end, narrow in zip(ends, values, strict=True):
            precise = _values(wide, to_float64(end[items]))
            beyond_help = ~precise.isfinite().flatten(1).all(1)
            lost[items] |= _differ(narrow[items], precise) & ~beyond_help
    return lost


def sweep_error(engine: Engine, x: Tensor, quadratic: Quadratic, chain: Chain) -> Tensor:
    """(B,): an estimate of the relative error that comes from variances of very different sizes."""
    jacobian, root, _, curvature, _ = quadratic.arrays()
    later = (jacobian * (chain.precision @ jacobian)).sum(-2).roll(-1, 1)
    before = diagonal(chain.cov).roll(1, 1)
    error = row_error(x, diagonal(curvature), later, before, jacobian, root)
    return torch.where(engine.problem.live, error, 0).amax(1)


def row_error(
    x: Tensor, measured: Tensor, later: Tensor, before: Tensor, jacobian: Tensor, root: Tensor
) -> Tensor:
    """`sweep_error` at each row (...), which a kernel can trace.

    The second to fourth (..., d) are diagonals: of W, of the Hessian of the later rows' cost, and
    of the covariance in the row before.
    """
    # What the data know of each state, and how far it is spread before its row's measurement.
    information = measured.abs() + later.abs()
    spread = times(jacobian.square(), before.abs()) + root.square().sum(-1)
    cancelled = information * spread
    # A rounded state misplaces the pull of its measurement, beside the pulls that are usual.
    misplaced = x.abs() * (measured.abs() * (1 + measured.abs() * spread)).sqrt()
    pivots = diagonal(root)
    drowned = torch.where(pivots == 0, 0, x.abs() / pivots)
    error = torch.maximum(cancelled, torch.maximum(misplaced, drowned))
    return error.amax(-1) * torch.finfo(x.dtype).eps


def _values(engine: Engine, x: Tensor) -> Tensor:
    """(B, T, d + 1): each row's whitened residual, and then its loss."""
    return _joined(engine, engine.inspect.residual(x), engine.inspect.loss(x))


def _joined(engine: Engine, residual: Tensor, loss: Tensor) -> Tensor:
    whitened = times(engine.inspect.whitening, residual) * (diagonal(engine.inspect.root) != 0)
    return torch.cat([whitened, loss.unsqueeze(-1)], -1)


def _is_rough(
    engine: Engine, quadratic: Quadratic, ends: list[Tensor], values: list[Tensor]
) -> Tensor:
    """(B,): whether the values miss their derivatives, as when digits cancel inside a function."""
    change = engine.problem.space.minus(*ends)
    moved = change - times(quadratic.jacobian, change.roll(1, 1))
    expected = _joined(engine, moved, (quadratic.gradient * change).sum(-1))
    return _differ(values[1] + expected, values[0])


def _differ(found: Tensor, wanted: Tensor) -> Tensor:
    return row_differs(found, wanted).any(1)


def row_differs(found: Tensor, wanted: Tensor) -> Tensor:
    """(...): whether a row's `_values` (..., d + 1) are further apart than float32 may put them."""
    allowed = _MOST_NOISE + 64 * torch.finfo(torch.float32).eps * wanted.abs()
    return ~((found - wanted).abs() <= allowed).all(-1)
