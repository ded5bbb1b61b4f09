"""Draw one measurement from the law of each row."""

import contextlib
import math

import torch
from torch import Tensor

from ...._capture.adapter import Adapter
from ...._capture.module_state import ModuleState
from ...._cost.penalty import draw
from .density import log_prob
from .rows import RowLaws


def draw_rows(
    laws: RowLaws, z: Tensor, inputs: Tensor, valid: Tensor, generator: torch.Generator | None
) -> Tensor:
    """(N, m), for z (N, k) and `inputs` (N, p). `valid` (N, m) is a y to try the laws on.

    All rows are drawn at once if the function gives them the laws that it gives single rows. The
    draws are tried too, since `valid` may be as likely under one law as under another.
    """
    rows = (z, inputs) if laws.example_row else (z,)
    if not len(z):
        return valid.clone()
    if _works_on_all_rows(laws, rows, valid):
        sample = _draw(laws, rows, (len(z), *laws.shape), generator).reshape(valid.shape)
        if _works_on_all_rows(laws, rows, sample):
            return sample
    each = [_draw(laws, row, laws.shape, generator) for row in zip(*rows, strict=True)]
    return torch.stack(each).reshape(valid.shape)


def _works_on_all_rows(laws: RowLaws, rows: tuple[Tensor, ...], y: Tensor) -> bool:
    z, *inputs = rows
    with contextlib.suppress(RuntimeError, ValueError, IndexError, TypeError):
        with ModuleState(laws.fn).rehearsal(), Adapter(z.dtype, {}):
            density = log_prob(laws.fn, z, y.reshape(len(y), *laws.shape), *inputs)
        wanted = laws.log_density(z, y, *inputs)[:, 0]
        if density.shape[0] == len(y):
            return torch.allclose(
                density.reshape(*wanted.shape, -1).sum(-1), wanted, equal_nan=True
            )
    return False


def _draw(
    laws: RowLaws,
    arguments: tuple[Tensor, ...],
    shape: tuple[int, ...],
    generator: torch.Generator | None,
) -> Tensor:
    """One draw of this shape from the law for these arguments, in their dtype."""
    z = arguments[0]
    with ModuleState(laws.fn).rehearsal(), Adapter(z.dtype, {}):
        law = laws.fn(*arguments)
        with contextlib.suppress(NotImplementedError, AttributeError):  # a user's own law
            law = law.expand(torch.Size(shape[: len(shape) - len(law.event_shape)]))
    expected = "observation_noise: expected a distribution that `simulate` can draw from"
    try:
        sample = draw(law, generator)
    except NotImplementedError as error:
        raise TypeError(
            f"{expected}, got {type(law).__name__}, which has no `sample`. Define that method."
        ) from error
    if sample.numel() != math.prod(shape):
        raise ValueError(
            f"{expected}, got {type(law).__name__}, whose sample has shape {tuple(sample.shape)} "
            f"for z of shape {tuple(z.shape)}"
        )
    return sample.reshape(shape).to(z.dtype)
