"""The log density of a user's law at one row, and what has to be known to evaluate it well."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from .calls import spellings, tensors_in, writes
from .exact_logs import ExactLogs
from .kinks import KINKS, from_both_sides
from .plain import plain

Law = Callable[..., Distribution]  # of z, or of z and the row of inputs
_LOG_GAMMA = spellings("lgamma", "gammaln")
_SHAPE_ONLY = spellings("zeros_like", "ones_like", "new_zeros", "new_ones", "new_tensor")
_VALUES_OF_FIRST = spellings("to", "type_as", "expand_as", "view_as")


def log_prob(law: Law, z: Tensor, y: Tensor, *row: Tensor) -> Tensor:
    """`law(z, *row).log_prob(y)`, by plain formulas and exact logarithms."""
    with ExactLogs():
        return plain(law(z, *row)).log_prob(y)


@dataclasses.dataclass(frozen=True)
class LogDensity:
    """Maps z (k,), y (m,) and any row of inputs to the log density and the size of its log-gammas.

    Those mostly cancel, so their size and not the density's own sets its rounding error. The result
    is (2, m), or (2, 1) for a law of the whole row, whose draws have the shape `joint`.
    """

    law: Law
    has_kinks: bool
    joint: tuple[int, ...] | None

    def __call__(self, z: Tensor, y: Tensor, *row: Tensor) -> Tensor:
        value = y if self.joint is None else y.reshape(self.joint)
        with _LogGammas() as log_gammas:
            if self.has_kinks:
                density = from_both_sides(lambda z: log_prob(self.law, z, value, *row), z)
            else:
                density = log_prob(self.law, z, value, *row)
        runs = 4 if self.has_kinks else 1
        terms = log_gammas.terms[: len(log_gammas.terms) // runs]
        terms = [term.detach().abs().nan_to_num(0.0, 0.0) for term in terms]
        if self.joint is not None:
            size = sum((term.sum() for term in terms), torch.zeros_like(z[0]))
            return torch.stack([density.sum(), size]).unsqueeze(1)
        size = torch.zeros_like(z)
        for term in terms:
            size = size + term.reshape(len(z) if term.shape[:1] == z.shape else 1, -1).mean(-1)
        return torch.stack([density.reshape(z.shape), size])


class _LogGammas(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.terms: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func in _LOG_GAMMA:
            self.terms.append(result)
        return result


class Survey(TorchFunctionMode):
    """Watches a law being built and evaluated, to learn what is computed from `z`."""

    def __init__(self, z: Tensor) -> None:
        super().__init__()
        self.has_kinks = False  # z goes through abs, clamp or the like
        self.has_moving_log_gamma = False
        self._from_z = {id(z): z}
        self._values: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        given, made = list(tensors_in((*args, *kwargs.values()))), list(tensors_in(result))
        if func in _VALUES_OF_FIRST:
            given = given[:1]
        if func is torch.broadcast_tensors:  # each result has its own argument's values
            pairs = zip(given, made, strict=True)
            self._from_z.update({id(new): new for old, new in pairs if self.depends_on_z(old)})
        elif func not in _SHAPE_ONLY and any(map(self.depends_on_z, given)):
            self.has_kinks |= func in KINKS
            self.has_moving_log_gamma |= func in _LOG_GAMMA
            changed = given[:1] if writes(func, kwargs) else []
            self._from_z.update((id(x), x) for x in made + changed)
        self._values += made
        return result

    def depends_on_z(self, value: Any) -> bool:
        return id(value) in self._from_z

    def largest(self, like: Tensor) -> Tensor:
        """The size of the largest finite number that was computed, in the dtype of `like`."""
        parts = [x.detach().flatten().to(like) for x in self._values if x.is_floating_point()]
        return torch.cat([like.new_zeros(1), *parts]).abs().nan_to_num(0.0, 0.0).max()
