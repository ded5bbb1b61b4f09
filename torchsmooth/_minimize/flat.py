"""Components with a flat prior, which the engines see as one of a huge variance."""

import torch
from torch import Tensor

from .._engines.engine import Engine
from .._engines.exact import spread_of
from .._engines.point import Point
from .._solvers.linalg import FLAT, diagonal, identity, is_flat, semidefinite_root
from .certificate import Verdict
from .drowning import MOST_RATIO, ratio_of
from .ending import Ending, Gauge
from .status import Status

_WIDE = 1e6  # times what the noises say of a component's scale
_DEPENDENT = 2.0**-40  # the share of its variance that is a component's own


def narrowed(engine: Engine) -> Engine:
    """With priors that are merely wide, for the start: a filter loses its digits on flat ones."""
    problem = engine.problem
    x = torch.where(problem.live.unsqueeze(-1), problem.prior_mean, 0).contiguous()
    quadratic = engine.inspect.linearise(Point(x, torch.zeros_like(x)), "gauss_newton")
    seen = diagonal(quadratic.curvature).nan_to_num(0.0, 0.0, 0.0).amax(1, keepdim=True)
    scale = torch.where(seen > 0, 1 / seen, 0) + spread_of(problem, quadratic.jacobian)
    scale = torch.where(scale > 0, scale, 1 + problem.prior_mean.square())
    root = problem.prior_root.expand(len(x), -1, -1, -1).clone()
    pivots = diagonal(root)
    pivots.copy_(torch.where(is_flat(pivots), (_WIDE * scale).sqrt(), pivots))
    return engine.on(problem.replace(prior_root=root, prior_cov=root @ root.mT, flat=()))


def with_undetermined(engine: Engine, point: Point, ending: Ending, start: Tensor) -> Ending:
    """The ending, with that status for the items whose data leave a flat component open.

    The iteration of such an item may have gone anywhere, so one that has failed is judged at its
    `start` (B, T, d), and put back there.
    """
    status = ending.status
    found, failed = torch.full_like(status, -1), status != Status.CONVERGED
    if not failed.all():
        found = _open_component(engine, point)
    for items, part in engine.parts(failed):
        first = part.point_at(start[items])
        is_sound = narrowed(part).marginals(first, "gauss_newton")[1].isfinite()
        found[items] = torch.where(is_sound, _open_component(part, first), -1)
        point.x[items] = torch.where(found[items, None, None] < 0, point.x[items], first.x)
    component = found.to(point.x.dtype)
    verdict = Verdict(found < 0, component, component)
    return ending.failing(Status.UNDETERMINED, Gauge.COMPONENT, verdict)


def _open_component(engine: Engine, point: Point) -> Tensor:
    flat = torch.tensor(engine.problem.flat, device=point.x.device)
    cov, log_determinant = engine.marginals(point, "gauss_newton")
    # Where a sum has cancelled, rounding error passes for information.
    ratio = ratio_of(engine, point, diagonal(cov), log_determinant.isfinite())
    cov, own = cov[:, 0][:, flat][:, :, flat], is_flat(diagonal(engine.problem.prior_root))
    own = own[:, 0, flat]  # an item need not have all of the batch's flat components
    cov = torch.where(own.unsqueeze(1) & own.unsqueeze(2), cov, identity(cov))
    is_open = (diagonal(semidefinite_root(cov, _DEPENDENT)) == 0) | (diagonal(cov) > FLAT**0.75)
    is_lost = ~log_determinant.isfinite() | (ratio.amax(1) > MOST_RATIO)
    first = torch.where(is_open.any(1), is_open.to(torch.uint8).argmax(1), diagonal(cov).argmax(1))
    return torch.where(is_open.any(1) | (is_lost & own.any(1)), flat[first], -1)
