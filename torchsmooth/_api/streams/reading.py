"""Make an engine of the model and the streams' rows, and keep it while the model stays the same.

Reading a model costs several times what solving a window does. A kept reading changes nothing but
the time: the same kernels get the same numbers.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._capture.closed import fingerprint
from ..._capture.ready import unless_unchanged
from ..._engines.fused import FusedEngine
from ..._engines.route import choose_route
from ..._inputs.arrays import as_tensor
from ..._inputs.parts import ModelParts, ObservationNoise
from ..._inputs.read import read_call
from ..._inputs.signatures import required_arguments
from ..._model.model import StateSpaceModel, parts_of
from ..._model.noises.heavy_tailed import Huber, StudentT
from ..footprint import check_smoothing_fits
from ..options import Options

_DATA = ("y", "inputs", "input_holes")
_COVARIANCES = ("process_noise", "observation_noise", "prior_cov")


class Reading:
    """The model as it is now, with the rows y (B, T, m) and inputs (B, T, p) of all streams.

    Args:
        shape: the user's batch axes.
        lengths: (B, 1).
        needs_prior: whether any stream still has the model's prior.

    Attributes:
        route: its problem has the model's prior, or a placeholder if none was needed.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        options: Options,
        shape: tuple[int, ...],
        rows: tuple[Tensor, Tensor],
        lengths: Tensor,
        needs_prior: bool,
    ) -> None:
        parts, (y, inputs) = parts_of(model), (x.view(*shape, *x.shape[1:]) for x in rows)
        given = inputs if inputs.shape[-1] else None
        # A stationary prior follows the first inputs, and later ones need not be stable.
        self._has_prior = not isinstance(parts.prior_cov, str)
        prior = None if needs_prior or self._has_prior else (parts.prior_mean, 1.0)
        check_smoothing_fits(model, y, given, options)
        try:
            call = read_call(parts, y, given, lengths.view(shape), None, prior, y.device)
        except ValueError as error:
            if " at row " in str(error):
                error.add_note("Rows are counted from the oldest that the stream has kept.")
            raise
        options.check_against(call.problem, has_init=False)
        self.route = choose_route(call.problem, options.solver, options.compile)
        self._kinds = _kinds(*rows)
        self._constants = _constants(parts) if self._is_free_of_data(*rows) else None
        self._functions = [(f, fingerprint(f.function)) for f in call.problem.terms.functions]

    @property
    def can_be_kept(self) -> bool:
        return self._constants is not None

    def serves(
        self, model: StateSpaceModel, rows: tuple[Tensor, Tensor], needs_prior: bool
    ) -> bool:
        """Whether `with_rows` gives what a new reading would, and nothing needs a gradient.

        The exception is a NaN in the inputs that a term needs. It gets no error, but makes the
        solve non-finite, after which the caller has to read again.
        """
        y, inputs = rows
        if self._constants is None or _kinds(y, inputs) != self._kinds:
            return False
        if (needs_prior and not self._has_prior) or _may_need_filling(y, inputs):
            return False
        learns = any(function.requires_grad() for function, _ in self._functions)
        if torch.is_grad_enabled() and (learns or y.requires_grad or inputs.requires_grad):
            return False
        return _are_same(_constants(parts_of(model), copy=False), self._constants) and all(
            not f.has_changed() if before is None else fingerprint(f.function) == before
            for f, before in self._functions
        )

    def with_rows(self, rows: tuple[Tensor, Tensor], lengths: Tensor) -> dict[str, Any]:
        """What to replace in the route's problem, for these other rows."""
        y, inputs = (x if x.dtype is torch.float64 else x.double() for x in rows)
        data = {"y": y, "lengths": lengths, "input_holes": None}
        return data | {"inputs": inputs} if inputs.shape[2] else data

    def _is_free_of_data(self, y: Tensor, inputs: Tensor) -> bool:
        """Whether the problem holds the rows as they were given, and nothing that follows them."""
        engine = self.route.engine
        problem, arrays = engine.problem, engine.problem.tensors()
        return (
            type(engine) is FusedEngine
            and problem.y.shape == y.shape
            and inputs.element_size() <= y.element_size()  # or their values decide the precision
            and y.shape[1] > 1
            and all(x.shape[1] == 1 for name, x in arrays.items() if name not in _DATA)
            and not any(x.requires_grad for x in arrays.values())
            and all(function.can_be_kept for function in problem.terms.functions)
        )


def _kinds(y: Tensor, inputs: Tensor) -> tuple[object, ...]:
    return y.dtype, y.device, inputs.dtype


def _may_need_filling(y: Tensor, inputs: Tensor) -> bool:
    """Whether a NaN in the inputs could spoil the derivatives of a row that is partly observed."""
    if y.shape[2] == 1 or not inputs.shape[2] or not inputs.sum().isnan():
        return False
    missing = y.isnan()
    return bool((inputs.isnan().any(2) & missing.any(2) & ~missing.all(2)).any())


def _constants(parts: ModelParts, copy: bool = True) -> list[Any] | None:
    """The parts, with the present values of the noises; None if those cannot be listed."""
    found: list[Any] = []
    for name, part in zip(parts._fields, parts, strict=True):
        if type(part) is Tensor or name not in _COVARIANCES:
            found += part if type(part) is tuple else [part]
        elif isinstance(part, ObservationNoise):
            has_function = any(map(callable, (*vars(part).values(), *part.children())))
            if has_function or type(part) not in (StudentT, Huber):
                return None
            found += [type(part), *part.parameters(), *part.buffers()]
        elif not isinstance(part, Tensor | str):
            if not callable(part) or required_arguments(name, part, 1):
                return None
            found += [part, as_tensor(name, unless_unchanged(part, part, name))]
        else:
            found.append(part)
        found.append(name)
    if torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in found):
        return None
    return [x.detach().clone() if isinstance(x, Tensor) else x for x in found] if copy else found


def _are_same(now: list[Any] | None, before: list[Any]) -> bool:
    if now is None or len(now) != len(before):
        return False
    for new, old in zip(now, before, strict=True):
        if new is old:
            continue
        if not (isinstance(new, Tensor) and isinstance(old, Tensor)):
            if type(new) is not type(old) or new != old:
                return False
        elif new.dtype is not old.dtype or new.device != old.device or not torch.equal(new, old):
            return False
    return True
