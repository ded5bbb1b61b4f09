"""A stand-in for a law, whose `log_prob` uses plain formulas and knows its own domain."""

import copy
import functools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.utils import lazy_property

from ...._runtime.torch_internals import skip_validation
from .formulas import LOG_PROBS


def plain(law: Distribution, copies: dict[int, Distribution] | None = None) -> Distribution:
    """A shallow copy of `law`, and of the laws that it holds. The originals are left as they are.

    Its `log_prob` is -inf outside the bounds of the support, and NaN where a parameter is outside
    its own. Torch leaves both to checks that raise, and without them returns ordinary numbers.
    """
    copies = {} if copies is None else copies
    if id(law) not in copies:
        twin = copies[id(law)] = copy.copy(law)
        twin.__class__ = _plain_class(type(law))  # type: ignore[arg-type]
        skip_validation(twin)
        for name, held in vars(law).items():
            if isinstance(held, Distribution):
                vars(twin)[name] = plain(held, copies)
            elif type(held) in (list, tuple) and all(isinstance(x, Distribution) for x in held):
                vars(twin)[name] = type(held)(plain(part, copies) for part in held)
    return copies[id(law)]


def is_from_torch(law: Distribution) -> bool:
    """Whether `log_prob` is torch's own, in this law and in those that it is built on."""
    if not getattr(law.log_prob, "__module__", "").startswith("torch.distributions."):
        return False
    return all(is_from_torch(x) for x in vars(law).values() if isinstance(x, Distribution))


def declared(law: Distribution, name: str) -> Any:
    """An attribute such as `support` or `batch_shape`, or None if a user's own law has none."""
    try:
        return getattr(law, name)
    except (NotImplementedError, AttributeError):
        return None


def outside(constraint: Any, value: Tensor) -> Iterator[Tensor]:
    """A mask for each bound that `constraint` has. The bound itself counts as inside."""
    if (lower := getattr(constraint, "lower_bound", None)) is not None:
        yield value < lower
    if (upper := getattr(constraint, "upper_bound", None)) is not None:
        yield value > upper


@functools.lru_cache(maxsize=256)
def _plain_class(kind: type) -> type:
    """A subclass in which a formula takes the place of torch's, even for a `super().log_prob`."""
    bases = [kind]
    if known := next((base for base in kind.__mro__ if base in LOG_PROBS), None):
        replaced = type(known.__name__, (known,), {"log_prob": LOG_PROBS[known]})
        bases = [replaced] if kind is known else [kind, replaced]

    def log_prob(self: Any, value: Tensor) -> Tensor:
        return _within_domain(self, value, super(subclass, self).log_prob(value))

    subclass: Any = type(kind.__name__, tuple(bases), {"log_prob": log_prob})
    return subclass


def _within_domain(law: Distribution, value: Tensor, density: Tensor) -> Tensor:
    if declared(law, "event_shape") or not isinstance(density, Tensor):
        return density
    for mask in outside(declared(law, "support"), value):
        density = torch.where(mask, -math.inf, density)
    for constraint, parameter in given_parameters(law):
        if parameter.shape == declared(law, "batch_shape"):
            for mask in outside(constraint, parameter):
                density = torch.where(mask, math.nan, density)
    return density


def given_parameters(law: Distribution) -> Iterator[tuple[Any, Tensor]]:
    """The constraint and the value of each parameter that is not derived from another."""
    for name, constraint in (declared(law, "arg_constraints") or {}).items():
        derived = name not in vars(law) and isinstance(getattr(type(law), name, 0), lazy_property)
        if not (derived or constraints.is_dependent(constraint)):
            parameter = declared(law, name)
            if isinstance(parameter, Tensor):
                yield constraint, parameter
