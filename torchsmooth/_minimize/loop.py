"""The one loop that runs every method on every engine, and the only code that writes an iterate.

It is written as `staged` describes, so it either runs on tensors or becomes a compiled procedure.
The rare steps need Python: a procedure parks an item there, and `resume` finishes its iteration.
"""

import math
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from .._compiler.staged import Staged, assign, enter, repeat, when
from .._engines.engine import Engine
from . import certificate, corners, negligible, saddles
from .iterate import Decision, Iterate
from .kinks import Kinks
from .merit import Merit
from .methods import Method
from .stages import Stages
from .status import Status


class Loop:
    """Minimises from the stepper's point, which it moves in place.

    Attributes:
        log: (B, rows, 4). Row n gets the first four fields of `Progress` after n moves.
    """

    def __init__(self, iterate: Iterate, method: Method, log: Tensor) -> None:
        self.iterate, self.log, registers = iterate, log, iterate.registers
        self.direction, self._search = method.direction(registers), method.search(registers)
        self.kinks = Kinks(method.first_round) if method.first_round else None
        self._stages = Stages(registers) if method.keeps_limits else None
        self._has_tested = False  # since saddles and corners were last looked for

    def begin(self) -> None:
        """Activate the items whose cost is finite."""
        it = self.iterate
        it.active.fill_(True)
        it.status.fill_(Status.RUNNING)
        it.cost.copy_(it.stepper.measure(it.active).cost)
        it.damping.fill_(self._search.first_damping)
        it.last_tested.fill_(math.inf)
        it.predicted.fill_(math.inf)
        if it.stepper.constrained and not it.stepper.is_linear:
            # The last step's square is what is left of the violation.
            assign(it.tolerance, it.constrained, it.tolerance.clamp_max(it.stepper.eps))
        self.stop(~it.cost.isfinite(), Status.NON_FINITE)

    def _start(self) -> None:
        """`begin`, and test the first point. Items that have a `limit` below 0 stay put.

        The step that certifies a minimum is taken too, and counts only if it is an item's first.
        """
        it = self.iterate
        it.has_begun.fill_(True)
        self.begin()
        if self._stages is not None:
            self._stages.begin(it)
            it.tolerance.copy_(self._stages.tolerance(it))
        self.stop(it.active & (it.limit < 0), Status.MAX_ITERATIONS)
        assign(it.iterations, it.active, it.limit.clamp_max(1))
        for position in range(self._PROPOSAL, len(self._STEPS)):
            self._do(position)

    def go_on(self) -> None:
        """Iterate until each item has stopped, or has made `until` moves."""
        it = self.iterate
        for _ in when(~it.has_begun):
            self._start()
        it.active.copy_((it.status == Status.RUNNING) & (it.number < it.until))
        for _ in repeat(it.active):
            for position in range(len(self._STEPS)):
                self._do(position)
            it.active &= it.number < it.until

    def go_once(self) -> None:
        """One iteration of all running items, without looking at whether any is left."""
        self.iterate.active.copy_(self.iterate.status == Status.RUNNING)
        for position in range(len(self._STEPS)):
            self._do(position)

    def resume(self) -> None:
        """Finish the iterations of the parked items. Not for a procedure."""
        self.iterate.active.fill_(False)
        self._has_tested = True
        for position in range(
            int(self.iterate.parked[self.iterate.parked > 0].min()) - 1, len(self._STEPS)
        ):
            self.iterate.active |= self.iterate.parked == position + 1
            self._do(position)
        self.iterate.parked.fill_(0)

    def descend(self) -> Tensor:
        """One step without any test of convergence. Returns the items (B,) that had none."""
        it = self.iterate
        self._propose()
        lost = it.active & it.step.decrease.isnan()
        it.active &= ~lost
        self._advance(self._search.decide(it))
        return lost

    def stop(self, mask: Tensor, status: Status) -> None:
        assign(self.iterate.status, mask, status)
        self.iterate.active &= ~mask

    def _do(self, position: int) -> None:
        step, is_due = self._STEPS[position]
        if is_due is None:
            step(self)
        elif (due := is_due(self)) is not None:
            for _ in when(due):
                if isinstance(due, Staged):
                    self.iterate.parked.fill_(position + 1)
                    due.procedure.stop()
                else:
                    step(self)

    # The steps of an iteration, in their order.

    def _move(self) -> None:
        it = self.iterate
        assign(it.predicted, it.active, it.step.decrease)
        assign(it.used_damping, it.active, it.damping)
        decision = self._search.decide(it)
        self._advance(decision)
        it.number += it.active
        assign(it.iterations, it.active, it.number)
        assign(it.step_size, it.active, decision.step_size * decision.moved)
        assert decision.stuck is not None
        it.stuck.copy_(it.active & decision.stuck & ~self.direction.has_another_try(it))

    def _review_kinks(self) -> None:
        it = self.iterate
        assert self.kinks is not None
        helped = self.kinks.can_help(it, it.active & it.stuck)
        it.stuck &= ~helped
        self.stop(it.active & it.stuck, Status.STALLED)
        tolerance = it.tolerance if self._stages is None else self._stages.last_tolerance
        if found := self.kinks.review(it, helped, tolerance):
            it.stepper.engine = found.engine
            for name in ("cost", "provisional", "tolerance"):
                assign(getattr(it, name), it.active, getattr(found, name))

    def _propose(self) -> None:
        self.stop(self.iterate.active & self.iterate.stuck, Status.STALLED)
        self._find_step(self.iterate.active)

    def _drop_negligible_variances(self) -> None:
        it, found = self.iterate, negligible.find(self.iterate)
        it.examined_floor.copy_(found.examined_floor)
        if found.engine is not None:
            self._harden(found.engine, found.items)
            self._find_step(found.items)

    def _test(self) -> None:
        """Stop the items that have converged or failed, given a fresh step for each active one."""
        it, finds_map = self.iterate, self.direction.finds_map
        for _ in when(it.active & ~certificate.is_far(it)):
            tested, self._has_tested = certificate.candidates(it, finds_map), True
            rechecked = tested & ~it.is_newton & finds_map
            # Near a solution any step's costate is the right weight for the curvature.
            it.stepper.propose(rechecked, "newton", weights="step")
            converged = tested & certificate.convergence(it).passed
            for _ in when(doubtful := rechecked & ~converged):
                self._resolve_doubts(doubtful)
            assign(it.last_tested, tested, it.step.decrease)
            for _ in when(polished := converged & (it.limit > 0)):
                self._polish(polished)
                if finds_map and not it.stepper.is_linear:
                    converged &= ~self._slid_off(polished)
            if finds_map and not it.stepper.is_linear:
                last = converged if self._stages is None else converged & self._stages.is_last()
                it.at_corner |= it.stepper.has_unmoved_state(last)
            self.stop(converged & ~it.at_corner, Status.CONVERGED)
            self._stop_broken()

    def _leave_saddles_and_corners(self) -> None:
        it = self.iterate
        if (saddle := it.active & it.at_saddle).any():
            way_out = saddles.escape(it, saddle)
            it.step.copy_from(way_out.step, way_out.free)
            assign(it.last_tested, way_out.free, it.step.decrease)
            self.stop(way_out.broken, Status.NON_FINITE)
            self.stop(way_out.trapped, Status.SADDLE)
        if (suspect := it.active & it.at_corner).any():
            corner = corners.find(it, suspect)
            leaving = corner.falls  # downhill, or with the kink rounded
            if self.kinks is not None:
                leaving = leaving | self.kinks.can_help(it, corner.found)
            it.step.copy_from(corner.step, leaving)
            it.is_newton &= ~leaving
            self.stop(suspect & ~leaving, Status.CONVERGED)
        it.at_saddle &= ~saddle
        it.at_corner &= ~suspect

    def _tighten_limits(self) -> None:
        """What has converged on a stage of its limits goes on to the next."""
        it, stages = self.iterate, self._stages
        if stages is None:
            return
        # Under a loose tolerance a point can seem stationary that is no saddle at all.
        passed = (it.status == Status.CONVERGED) | (
            (it.status == Status.SADDLE) & ~stages.is_last()
        )
        for _ in when(done := passed & ~stages.is_over):
            goes_on, infeasible, weight, growth = stages.next(it, done)
            it.stepper.restage_limits(done, weight, growth)
            assign(it.status, infeasible, Status.INFEASIBLE)
            assign(it.status, goes_on, Status.RUNNING)
            it.active |= goes_on
            assign(it.cost, goes_on, it.stepper.measure(goes_on).cost)
            assign(it.tolerance, goes_on, stages.tolerance(it))
            assign(it.last_tested, goes_on, math.inf)
            assign(it.seen_rounding, goes_on, 0.0)
            it.looked_indefinite &= ~goes_on
            self._find_step(goes_on)

    def _record(self) -> None:
        """An item that was not worked on gets the same row again."""
        it = self.iterate
        self.stop(it.active & (it.number >= it.limit), Status.MAX_ITERATIONS)
        first = it.number == 0
        predicted = torch.where(first, it.step.decrease, it.predicted)
        damping = torch.where(first, it.damping, it.used_damping)
        enter(self.log, it.number, (it.cost, predicted, it.step_size, damping))

    # Parts of those steps.

    def _find_step(self, mask: Tensor) -> None:
        is_newton, damping = self.direction.propose(self.iterate, mask)
        assign(self.iterate.is_newton, mask, is_newton)
        if damping is not None:
            assign(self.iterate.damping, mask, damping)

    def _advance(self, decision: Decision) -> None:
        it, failed = self.iterate, decision.failed
        if self._stages is not None:
            it.stepper.follow_limits(decision.moved if failed is None else decision.moved | failed)
        it.stepper.advance(decision.moved, decision.step_size, decision.bent)
        if failed is not None:  # the next sweep is more accurate for it
            it.stepper.take_costate(failed)
        assign(it.cost, decision.moved, decision.cost)
        if decision.seen_rounding is not None:
            it.seen_rounding.copy_(decision.seen_rounding)
        if decision.damping is not None:
            it.damping.copy_(decision.damping)

    def _resolve_doubts(self, doubtful: Tensor) -> None:
        """The method's own step was small, but Newton's is not, or does not exist."""
        it = self.iterate
        indefinite = doubtful & it.step.decrease.isnan()
        it.stepper.propose(indefinite, "gauss_newton")  # damping may be all that made it small
        stationary = indefinite & certificate.is_stationary(it)
        # Beside a tiny noise even a negligible residual bends the Hessian: step, and look again.
        saddle = stationary & it.looked_indefinite
        it.looked_indefinite |= stationary
        if self.direction.leaves_saddles:
            it.is_newton |= doubtful & ~indefinite
            it.at_saddle |= saddle
        else:
            # Once its own steps are lost in rounding, a method may finish by Newton's.
            self._find_step(doubtful & ~saddle & ~certificate.is_harmless(it))
            self.stop(saddle, Status.SADDLE)

    def _polish(self, converged: Tensor) -> None:
        """Take the certifying step too: it is paid for, and it squares the error."""
        it, whole = self.iterate, torch.ones_like(self.iterate.cost)
        gain, cost = Merit(it.stepper, it.cost, converged).gain(converged, whole)
        good = gain >= -it.rounding if self.direction.finds_map else gain.isfinite()
        self._advance(Decision(whole, converged & good, cost, converged & ~good))

    def _slid_off(self, converged: Tensor) -> Tensor:
        """The items whose last step crossed an inflection, where Newton's steps die out too."""
        it = self.iterate
        slow = converged & certificate.shrinks_slowly(it, it.predicted)
        for _ in when(slow):
            it.stepper.propose(slow, "newton")
            slow &= it.step.decrease.isnan()
            self._find_step(slow)
        return slow

    def _stop_broken(self) -> None:
        """No damping makes a step out of derivatives that are not finite."""
        it = self.iterate
        for _ in when(suspect := it.active & ~it.step.decrease.isfinite()):
            decrease = it.step.decrease.clone()
            it.stepper.propose(suspect, "gauss_newton")
            self.stop(suspect & ~it.step.decrease.isfinite(), Status.NON_FINITE)
            it.step.decrease.copy_(decrease)  # the search must know that the method has no step

    def _harden(self, engine: Engine, items: Tensor) -> None:
        """Go on with an engine for which some variances of these items are zero."""
        it = self.iterate
        it.point.costate[items] = 0  # one that was fitted to rounding error spoils curvature
        it.stepper.engine = engine
        it.constrained.copy_(engine.problem.constrained_items)
        assign(it.cost, items, engine.measure(it.point, items).cost)
        assign(it.last_tested, items, math.inf)
        it.hardened |= items

    def _kinks_are_due(self) -> Tensor | None:
        return None if self.kinks is None else self.kinks.are_due(self.iterate)

    def _rounding_is_audible(self) -> Tensor:
        return negligible.suspects(self.iterate)

    def _minimum_is_doubtful(self) -> Tensor | None:
        it, has_tested, self._has_tested = self.iterate, self._has_tested, False
        return it.active & (it.at_saddle | it.at_corner) if has_tested else None

    # Each step, and for a rare one what gives the items that need it.
    _STEPS: ClassVar[
        tuple[tuple[Callable[..., None], Callable[..., Tensor | None] | None], ...]
    ] = (
        (_move, None),
        (_review_kinks, _kinks_are_due),
        (_propose, None),
        (_drop_negligible_variances, _rounding_is_audible),
        (_test, None),
        (_leave_saddles_and_corners, _minimum_is_doubtful),
        (_tighten_limits, None),
        (_record, None),
    )
    _PROPOSAL = _STEPS.index((_propose, None))
