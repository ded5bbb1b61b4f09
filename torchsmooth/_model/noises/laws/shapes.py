"""Tell an elementwise law from a joint one, and refuse one whose shapes fit neither."""

import contextlib
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .plain import declared, is_from_torch, plain


def joint_shape(law: Any, z: Tensor, columns: int | None) -> tuple[int, ...] | None:
    """The shape of one draw if the law is of the row as a whole; None if it is elementwise.

    `columns` is the number that y has, if there are data. A user's own law may leave its shapes
    empty or unset; `check_shape` then decides.
    """
    if not isinstance(law, Distribution):
        raise TypeError(
            "observation_noise: expected the Likelihood's fn to return a "
            f"torch.distributions.Distribution, got {type(law).__name__}"
        )
    if type(law).log_prob is Distribution.log_prob:
        raise TypeError(
            f"observation_noise: expected a distribution with log_prob, got {type(law).__name__}, "
            "which has none"
        )
    batch, event = (tuple(declared(law, name) or ()) for name in ("batch_shape", "event_shape"))
    if event or batch not in ((), tuple(z.shape)):
        return batch + event
    if batch or len(z) == 1 or columns not in (1, None):
        return None
    if is_from_torch(law):
        return ()
    with contextlib.suppress(Exception):  # it may need all columns, or be reported later
        if plain(law).log_prob(torch.ones_like(z[0])).numel() == 1 and (columns or _is_scalar(law)):
            return ()
    return None


def _is_scalar(law: Distribution) -> bool:
    """Without data only the law's own word counts: whether it has declared its shapes."""
    return declared(law, "batch_shape") is not None


def check_shape(density: Any, z: Tensor, shape: tuple[int, ...] | None) -> None:
    """Refuse a `log_prob` of the wrong shape, for a law with this `joint_shape`."""
    got = tuple(density.shape) if isinstance(density, Tensor) else type(density).__name__
    if shape is None:
        if got not in (tuple(z.shape), tuple(z.squeeze().shape)):
            raise ValueError(
                "observation_noise: expected an elementwise distribution, whose log_prob has shape "
                f"{tuple(z.shape)}, or one that declares an event_shape, got a log_prob of {got}"
            )
    elif got != shape[: len(got)] and (isinstance(got, str) or math.prod(got) != 1):
        raise ValueError(
            f"observation_noise: expected a log_prob with the batch shape of a draw of shape "
            f"{shape}, got {got}"
        )
