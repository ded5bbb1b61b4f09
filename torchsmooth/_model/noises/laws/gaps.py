"""What a law is given in place of missing measurements, and of inputs that nothing uses.

The cost of a gap is masked, but a NaN in it would still reach the gradients of the law's
parameters. So each gap gets a y, a z and inputs with a finite density.
"""

import itertools

import torch
from torch import Tensor

from ...._capture.function import CapturedFunction
from ...._cost.rows import Rows
from ...._inputs.unused_inputs import refuse_holes, shared_like
from .rows import RowLaws
from .support import inside_support

_CONSTANTS = (1.0, 0.5, 0.0, -1.0)


def harmless_point(log_density: CapturedFunction, seen: Tensor) -> tuple[Tensor, Tensor]:
    """A y (m,) and a z (k,) with a finite density, given the example's inputs.

    The example z and y of `log_density` are kept where they will do; `seen` (m,) is from the data.
    """
    z, y, *row = log_density.example
    if log_density.output[0].isfinite().all():
        return y, z
    ys = [y, seen, *(torch.full_like(y, value) for value in _CONSTANTS)]
    zs = [z, *(torch.full_like(z, value) for value in _CONSTANTS), *[seen] * (len(y) == len(z))]
    y, z = (torch.stack(part) for part in zip(*itertools.product(ys, zs), strict=True))
    finite = log_density(z, y, *(x[None] for x in row))[:, 0].isfinite()
    first = finite.to(torch.uint8).argmax(0, keepdim=True)
    return y.gather(0, first.expand_as(y[:1]))[0], z.gather(0, first.expand_as(z[:1]))[0]


def usable_inputs(laws: RowLaws, inputs: Tensor, y: Tensor, gap: Tensor, z: Tensor) -> Tensor:
    """`inputs` (B or 1, T, p), differentiably, with the example's in unused rows and holes.

    A NaN that reaches the density of a measurement in y (B, T, m) is an error. `gap` and z are the
    `harmless_point`.
    """
    (example,), observed = laws.example_row, ~y.isnan()
    holes, replaced = inputs.isnan(), ~shared_like(observed, inputs).any(-1, keepdim=True)
    rows = Rows(holes.any(-1) & ~replaced[..., 0])
    if rows.count:
        with torch.no_grad():
            given = rows.gather(inputs)
            spoiled, anyway = (
                rows.scatter(laws.log_density(z[None], gap[None], x)[:, 0].isnan())
                for x in (given, torch.where(given.isnan(), example, given))
            )
        spoiled &= ~anyway
        refuse_holes("observation_noise", (spoiled & observed).any(-1), holes)
        replaced = replaced | (holes & spoiled.any(-1, keepdim=True))
    return torch.where(replaced, example, inputs)


def gaps_by_row(laws: RowLaws, inputs: Tensor, y: Tensor, gap: Tensor, z: Tensor) -> Tensor:
    """(B or 1, T, m): `gap`, or another point where a partly missing row's support lacks it."""
    gaps, missing = gap.expand(*inputs.shape[:2], -1), y.isnan()
    rows = Rows(shared_like(missing.any(-1) & ~missing.all(-1), inputs))
    if not rows.count:
        return gaps
    given, outputs = rows.gather(inputs), z.expand(rows.count, -1)
    unfit = ~laws.log_density(outputs, gap[None], given)[:, 0].isfinite()
    if not unfit.any():
        return gaps
    own = laws.ask(inside_support, outputs, given, gap[None])
    return torch.where(rows.scatter(unfit & own.isfinite()), rows.scatter(own), gaps)
