"""Compare fused kernels with the tensor path, on the first rows of a few items."""

import torch
from torch import Tensor

from .._capture.probes import irregular
from .._compiler.agreement import Mismatch
from .._solvers.linalg import diagonal
from .engine import Engine, Trial
from .fused import FusedEngine
from .point import Point

_ROWS = 3
_ASIDE = 30.0  # deviations of the process noise: far enough for a start to take steps
_SLACK = 1000.0  # times the change that one rounding of the arguments makes


def check_on_sample(engine: FusedEngine, point: Point | None, trial: Trial) -> None:
    """Raise a `LoweringError` if the kernels that `trial` needs cannot be had, or are wrong.

    They are the very kernels that `engine` runs. Items for which the tensor path finds no finite
    answer prove nothing, and are left out.
    """
    with torch.no_grad():
        fused, x, costate = _sample(engine, point)

        def outcome(engine: Engine, x: Tensor) -> list[Tensor]:
            found = trial(engine, Point(x.clone(), costate.clone()))
            return [part.reshape(len(x), -1) for part in found]

        eps = torch.finfo(x.dtype).eps
        found, wanted = outcome(fused, x), outcome(fused.inspect, x)
        if not _differ(found, wanted, wanted, eps):
            return
        # An ill-conditioned problem may be all that tells them apart.
        if _differ(found, wanted, outcome(fused.inspect, x * (1 + 4 * eps * irregular(x))), eps):
            raise Mismatch("a kernel gave other numbers than the tensor path on a sample")


def _sample(engine: FusedEngine, point: Point | None) -> tuple[FusedEngine, Tensor, Tensor]:
    """The first and the last item, once as they are and once moved aside."""
    problem, (count, steps, size) = engine.problem, engine.problem.shape
    items = torch.tensor([0, count - 1] * 2, device=problem.y.device)
    rows = torch.arange(min(steps, _ROWS), device=items.device)
    cut = problem.window(items, rows.expand(len(items), -1))
    cut = cut.replace(lengths=problem.lengths[items].clamp_max(len(rows)))
    fused = FusedEngine(cut, engine.evaluate, engine.solver)
    fused.layout = engine.layout
    if point is None:
        x = costate = cut.y.new_zeros(len(items), len(rows), size)
    else:
        x, costate = (part[items, : len(rows)].contiguous() for part in point[:2])
    aside = _ASIDE * (irregular(x) - 0.75) * diagonal(cut.process_root[:, -1:])
    aside[:2] = 0
    return fused, torch.where(cut.live.unsqueeze(-1), cut.space.plus(x, aside), 0), costate


def _differ(found: list[Tensor], wanted: list[Tensor], jittered: list[Tensor], eps: float) -> bool:
    usable = torch.cat([*wanted, *jittered], 1).isfinite().all(1)
    for actual, expected, other in zip(found, wanted, jittered, strict=True):
        # Against the largest item, since one that is at its minimum has steps of rounding error.
        scale = torch.where(usable[:, None], expected.abs(), 0).amax()
        allowed = eps**0.35 * scale + _SLACK * (other - expected).abs().amax(1, keepdim=True)
        if (usable[:, None] & ~((actual - expected).abs() <= allowed)).any():
            return True
    return False
