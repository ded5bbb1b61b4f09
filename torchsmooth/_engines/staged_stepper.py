"""Record what the loop does to the trajectories as calls of fused kernels, and run the record."""

from __future__ import annotations

import copy
import types
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._compiler.procedure import TEMPORARIES, Call, Place, Procedure
from .._compiler.staged import staged, when
from .._cost.term import Curvature
from .._runtime.small import by_value
from . import sweeps
from .fused import FusedEngine
from .point import Measurement
from .stepper import Stepper, Weights

_SPARE = Place("spare")  # (B, T, d): a bend, or a costate for one sweep
_SUMMARY = "decrease", "floor", "rounding", "violation"


class Traits(NamedTuple):
    """All that a procedure knows of a problem: these properties of its `Stepper`."""

    constrained: bool
    is_linear: bool
    size: int
    eps: float

    @classmethod
    def of(cls, stepper: Stepper) -> Traits:
        return cls(stepper.constrained, stepper.is_linear, stepper.size, stepper.eps)


class StagedStepper:
    """Stands in for a `Stepper`, which describes the methods, while a procedure is recorded."""

    def __init__(self, traits: Traits) -> None:
        self.procedure = procedure = Procedure()
        self.constrained, self.is_linear, self.size, self.eps = traits
        summary = {name: staged(procedure, Place("summary", i)) for i, name in enumerate(_SUMMARY)}
        self.step = types.SimpleNamespace(**summary)
        self.rows = staged(procedure, Place("lengths"))
        self.loosenings: dict[str, float] = {}  # the factor of each further process root
        self._root: dict[str, Place] = {}
        self._updates_limits = False
        self._places = {name: procedure.reserve() for name in ("step_size", "bent")}
        self._places |= {"totals": procedure.reserve(3), "damping": procedure.reserve(self.size)}

    def loosened(self, factor: float) -> StagedStepper:
        twin, name = copy.copy(self), f"process_root {factor}"
        self.loosenings[name] = factor
        vars(twin)["_root"] = {"process_root": Place(name)}
        return twin

    def propose(
        self,
        mask: Tensor,
        curvature: Curvature,
        damping: Tensor | None = None,
        weights: Weights = "point",
    ) -> None:
        for _ in when(mask):
            costate = {"point": Place("costate"), "step": Place("new_costate"), "plain": _SPARE}
            if weights == "plain":
                self._call((sweeps.plain_costate,), plain=_SPARE)
            for i in range(self.size * (damping is not None)):
                self._column("damping", i).copy_(damping)  # type: ignore[arg-type]
            self._call((sweeps.propose, curvature, damping is not None), costate=costate[weights])

    def measure(
        self, mask: Tensor, step_size: Tensor | None = None, bent: Tensor | None = None
    ) -> Measurement:
        totals = [torch.zeros_like(mask) for _ in Measurement._fields]
        for _ in when(mask):
            self._along(sweeps.measure, step_size, bent)
            for i, total in enumerate(totals):
                total.copy_(self._column("totals", i))
        return Measurement(*totals)

    def bend(self, mask: Tensor) -> Tensor:
        for _ in when(mask):
            self._call((sweeps.bend,), bend=_SPARE)
        return torch.where(mask, self._column("totals"), 0)

    def advance(self, mask: Tensor, step_size: Tensor, bent: Tensor | None = None) -> None:
        for _ in when(mask):
            self._along(sweeps.advance, step_size, bent)

    def take_costate(self, mask: Tensor) -> None:
        for _ in when(mask):
            self._call((sweeps.take_costate,))

    def has_unmoved_state(self, mask: Tensor) -> Tensor:
        for _ in when(mask):
            self._call((sweeps.unmoved,))
        return mask & (self._column("totals") > 0)

    def follow_limits(self, mask: Tensor) -> None:
        self._updates_limits = True
        for _ in when(mask):
            self._call((sweeps.update_limits, "follow"))

    def gauge_limits(self, mask: Tensor) -> Sequence[Tensor]:
        for _ in when(mask):
            self._call((sweeps.gauge_limits,))
        return [self._column("totals", i).clone() for i in range(3)]

    def restage_limits(self, mask: Tensor, weight: Tensor, growth: Tensor) -> None:
        for _ in when(mask):
            self._column("totals").copy_(weight)
            self._column("totals", 1).copy_(growth)
            self._call((sweeps.update_limits, "restage"))

    def _along(self, sweep: Hashable, step_size: Tensor | None, bent: Tensor | None) -> None:
        """A kernel that looks at the point, along the step, or along the bent step."""
        if step_size is None:
            return self._call((sweep, "still"))
        self._column("step_size").copy_(step_size)
        if bent is None:
            return self._call((sweep, "straight"))
        self._column("bent").copy_(bent)
        for _ in when(bent == 0):
            self._call((sweep, "straight"))
        for _ in when(bent != 0):
            self._call((sweep, "curved"), bend=_SPARE)

    def _column(self, name: str, offset: int = 0) -> Tensor:
        array, column, _ = self._places[name]
        return staged(self.procedure, Place(array, column + offset))

    def _call(self, sweep: Hashable, **bound: Place) -> None:
        self.procedure.call(Call(sweep, tuple((self._places | self._root | bound).items())))

    def run(self, stepper: Stepper, arrays: Mapping[str, Tensor]) -> None:
        """Do what was recorded to a real stepper's trajectories, and to these further arrays."""
        engine, point, step = stepper.engine, stepper.point, stepper.step
        assert isinstance(engine, FusedEngine)
        if self._updates_limits and (numbers := engine.problem.limit_numbers) is not None:
            # Kernels write to them, so no other engine may share them, or have remembered a part.
            numbers = engine.arranged(numbers.clone())
            stepper.engine = engine = engine.on(engine.problem.replace(limit_numbers=numbers))
        root, backend = engine.problem.process_root, engine.evaluate.store.backend
        own = {
            name: backend.arranged(by_value(_scaled, root, x))
            for name, x in self.loosenings.items()
        }
        own[TEMPORARIES] = backend.empty(point.x.shape[0], self.procedure.temporaries)
        own[_SPARE.array] = backend.empty(*point.x.shape)
        engine.run_procedure(self.procedure, point, step, own | dict(arrays))


def _scaled(root: Tensor, factor: float) -> Tensor:
    return root * factor**0.5
