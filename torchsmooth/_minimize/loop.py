"""The one loop that runs every method on every engine, and the only code that writes an iterate."""

import math
from collections.abc import Iterator
from typing import TypeVar

import torch
from torch import Tensor

from .._cost.term import Curvature
from .._engines.engine import Engine
from .._engines.point import Point
from . import certificate, corners, negligible, saddles
from .history import Progress
from .iterate import Decision, Proposal, first_iterate
from .kinks import Kinks
from .merit import Merit
from .methods import Method
from .status import Status

_Old = TypeVar("_Old")


class Loop:
    """Minimises from x (B, T, d), which it takes over and moves in place."""

    def __init__(self, engine: Engine, x: Tensor, method: Method, tolerance: float) -> None:
        self.iterate = first_iterate(engine, x, tolerance, method.search.first_damping)
        if not math.isfinite(self.iterate.cost.sum().item()):
            self._stop(~self.iterate.cost.isfinite(), Status.NON_FINITE)
        self.direction, self._search = method.direction(self.iterate), method.search(self.iterate)
        self.kinks = Kinks(self.iterate) if method.rounds_kinks else None

    def run(self, max_iterations: int) -> Iterator[Progress]:
        """Yield after each iteration, until every item has stopped.

        The step that certifies a minimum is taken too, and counts only if it is an item's first.
        """
        self._count(min(max_iterations, 1))
        self._propose()
        self._stop_those_done(may_move=max_iterations > 0)
        for number in range(1, max_iterations + 1):
            if number > 1:
                self._count(number)
            predicted, damping = self.iterate.step.decrease, self.iterate.damping
            self._move(self._search.decide(self.iterate))
            self._propose()
            self._stop_those_done(may_move=True, predicted=predicted)
            if number == max_iterations:
                self._stop(self.iterate.active, Status.MAX_ITERATIONS)
            now = self.iterate
            yield Progress(now.cost, predicted, now.step_size, damping, now.status, now.iterations)
            if not now.active.any():
                return
        self._stop(self.iterate.active, Status.MAX_ITERATIONS)

    def restrict(self, mask: Tensor) -> None:
        """Leave the items outside `mask` (B,) where they are, from now on."""
        self.iterate = self.iterate._replace(active=self.iterate.active & mask)

    def descend(self) -> Tensor:
        """One step without any test of convergence. Returns the items (B,) that had none."""
        self._adopt(self.direction.propose(self.iterate, self.iterate.active))
        lost = self.iterate.active & self.iterate.step.decrease.isnan()
        self.restrict(~lost)
        self._move(self._search.decide(self.iterate)._replace(stuck=None))
        return lost

    # The steps of an iteration.

    def _propose(self) -> None:
        """Get a step for each active item, and another if it shows a variance to be negligible."""
        self._adopt(self.direction.propose(self.iterate, self.iterate.active))
        if (found := negligible.find(self.iterate)) is None:
            return
        self.iterate = self.iterate._replace(examined_floor=found.examined_floor)
        if found.engine is not None:
            self._harden(found.engine, found.items)
            self._adopt(self.direction.propose(self.iterate, found.items))

    def _move(self, decision: Decision) -> None:
        """Carry out a search's decision."""
        self._advance(decision)
        iterate = self.iterate
        iterate.step.release()  # before the next one is filled
        self.iterate = iterate._replace(
            number=iterate.number + 1,
            step_size=decision.step_size * decision.moved,
            seen_rounding=_or(decision.seen_rounding, iterate.seen_rounding),
            damping=_or(decision.damping, iterate.damping),
        )
        helped = None
        if decision.stuck is not None:
            stuck = decision.stuck & iterate.active & ~self.direction.has_another_try(iterate)
            helped = None if self.kinks is None else self.kinks.can_help(iterate, stuck)
            self._stop(stuck if helped is None else stuck & ~helped, Status.STALLED)
        if self.kinks is not None and (found := self.kinks.review(self.iterate, helped)):
            self.iterate = self.iterate._replace(**found._asdict())

    def _stop_those_done(self, may_move: bool, predicted: Tensor | None = None) -> None:
        """Stop the items that have converged or failed, given a fresh step for each active one.

        `predicted` (B,) is the decrease of the step before it.
        """
        if certificate.all_are_far(self.iterate):
            return
        tested = certificate.candidates(self.iterate, self.direction.finds_map)
        rechecked = tested & ~self.iterate.is_newton & self.direction.finds_map
        # Near a solution any step's costate is the right weight for the curvature.
        weighed = self.iterate.point._replace(costate=self.iterate.step.costate)
        self._replace_step(weighed, rechecked, "newton")
        converged = tested & certificate.convergence(self.iterate).passed
        if (doubtful := rechecked & ~converged).any():
            self._resolve_doubts(doubtful)
        last_tested = torch.where(tested, self.iterate.step.decrease, self.iterate.last_tested)
        self.iterate = self.iterate._replace(last_tested=last_tested)
        if may_move and converged.any():
            self._polish(converged)
            if predicted is not None and self.direction.finds_map:
                converged = converged & ~self._slid_off(converged, predicted)
        if self.direction.finds_map and converged.any():
            converged = converged & ~self._leave_corners(converged)
        self._stop(converged, Status.CONVERGED)
        self._stop_broken()

    def _resolve_doubts(self, doubtful: Tensor) -> None:
        """The method's own step was small, but Newton's is not, or does not exist."""
        indefinite = doubtful & self.iterate.step.decrease.isnan()
        # Damping may be all that made the step small.
        self._replace_step(self.iterate.point, indefinite, "gauss_newton")
        stationary = indefinite & certificate.is_stationary(self.iterate)
        # Beside a tiny noise even a negligible residual bends the Hessian: step, and look again.
        saddle = stationary & self.iterate.looked_indefinite
        looked = self.iterate.looked_indefinite | stationary
        self.iterate = self.iterate._replace(looked_indefinite=looked)
        if self.direction.leaves_saddles:
            proposal, saddle, broken = saddles.escape(self.iterate, saddle)
            is_newton = self.iterate.is_newton | (doubtful & ~indefinite)
            self._adopt(proposal._replace(is_newton=is_newton))
            self._stop(broken, Status.NON_FINITE)
        else:
            # Once its own steps are lost in rounding, a method may finish by Newton's.
            own = doubtful & ~saddle & ~certificate.is_harmless(self.iterate)
            self._adopt(self.direction.propose(self.iterate, own))
        self._stop(saddle, Status.SADDLE)

    def _polish(self, converged: Tensor) -> None:
        """Take the certifying step too: it is paid for, and it squares the error."""
        iterate, whole = self.iterate, torch.ones_like(self.iterate.cost)
        gain, cost = Merit(iterate, converged).gain(converged, iterate.step, whole)
        good = gain >= -iterate.rounding if self.direction.finds_map else gain.isfinite()
        self._advance(Decision(whole, converged & good, cost, converged & ~good))

    def _slid_off(self, converged: Tensor, predicted: Tensor) -> Tensor:
        """The items whose last step crossed an inflection, where Newton's steps die out too."""
        iterate = self.iterate
        slow = converged & certificate.shrinks_slowly(iterate, predicted)
        if slow.any():
            step = iterate.engine.propose(iterate.point, slow, "newton", iterate.step.blank())
            if (slow := slow & step.decrease.isnan()).any():
                self._adopt(self.direction.propose(iterate, slow))
        return slow

    def _leave_corners(self, converged: Tensor) -> Tensor:
        """The items that sit exactly on a kink and go on: downhill, or with the kink rounded."""
        if (corner := corners.find(self.iterate, converged)) is None:
            return torch.zeros_like(converged)
        leaving = corner.falls
        if self.kinks is not None:
            leaving = leaving | self.kinks.can_help(self.iterate, corner.found)
        self._adopt(Proposal(leaving, corner.step, self.iterate.is_newton & ~leaving))
        return leaving

    def _stop_broken(self) -> None:
        """No damping makes a step out of derivatives that are not finite."""
        step = self.iterate.step
        if math.isfinite(step.decrease.sum().item()):
            return
        if (suspect := self.iterate.active & ~step.decrease.isfinite()).any():
            decrease = step.decrease.clone()
            self._replace_step(self.iterate.point, suspect, "gauss_newton")
            self._stop(suspect & ~step.decrease.isfinite(), Status.NON_FINITE)
            step.decrease.copy_(decrease)  # the search must know that the method has no step

    # The writes.

    def _count(self, number: int) -> None:
        iterations = self.iterate.iterations.masked_fill(self.iterate.active, number)
        self.iterate = self.iterate._replace(iterations=iterations)

    def _adopt(self, proposal: Proposal) -> None:
        iterate, step = self.iterate, proposal.step
        if proposal.items is not iterate.active:  # the others keep their steps
            step = iterate.step
            step.copy_from(proposal.step, proposal.items)
        self.iterate = iterate._replace(
            step=step,
            is_newton=_or(proposal.is_newton, iterate.is_newton),
            damping=_or(proposal.damping, iterate.damping),
        )

    def _replace_step(self, point: Point, mask: Tensor, curvature: Curvature) -> None:
        self.iterate.engine.propose(point, mask, curvature, self.iterate.step)

    def _advance(self, decision: Decision) -> None:
        iterate, (step_size, moved, cost, failed, *_) = self.iterate, decision
        step = iterate.step
        if decision.bent is not None:
            step.change.index_copy_(0, *decision.bent)
        iterate.engine.advance(iterate.point, moved, step, step_size)
        if failed is not None and failed.any():  # the next sweep is more accurate for it
            iterate.point.costate[failed] = step.costate[failed]
        self.iterate = iterate._replace(cost=torch.where(moved, cost, iterate.cost))

    def _harden(self, engine: Engine, items: Tensor) -> None:
        """Go on with an engine for which some variances of these items are zero."""
        iterate = self.iterate
        iterate.point.costate[items] = 0  # one that was fitted to rounding error spoils curvature
        self.iterate = iterate._replace(
            engine=engine,
            cost=torch.where(items, engine.measure(iterate.point, items).cost, iterate.cost),
            hardened=iterate.hardened | items,
            last_tested=iterate.last_tested.masked_fill(items, torch.inf),
        )

    def _stop(self, mask: Tensor, status: Status) -> None:
        iterate = self.iterate
        self.iterate = iterate._replace(
            status=iterate.status.masked_fill(mask, status), active=iterate.active & ~mask
        )


def _or(new: Tensor | None, old: _Old) -> Tensor | _Old:
    return old if new is None else new
