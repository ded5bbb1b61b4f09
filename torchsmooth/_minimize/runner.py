"""Own the state of a solve, and run the loop on it: as a compiled procedure wherever it can."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, cast

import torch
from torch import Tensor

from .._compiler.procedure import Kind, Place
from .._compiler.staged import staged
from .._engines.engine import Engine
from .._engines.point import Point
from .._engines.staged_stepper import StagedStepper, Traits
from .._engines.stepper import Stepper
from .._runtime.small import is_true
from .ending import is_plain
from .history import Log
from .iterate import Iterate, Registers
from .loop import Loop
from .methods import Method, method_for
from .status import Status

_BANKS: dict[Kind, int] = {"real": 14, "flag": 14, "count": 10}  # the most registers of each kind
_TRIED = 2  # moves: Gauss-Newton's and then Newton's, as a rule
_FIRST_LOG = 2**20  # numbers; it grows when it is full

Routine = Callable[..., None]  # of a `Loop` and options, written as `staged` describes


class Runner:
    """Minimises from x (B, T, d), which it takes over, by at most `limit` moves for each item.

    `answer` is the dtype that the result is wanted in, if not that of x.
    """

    def __init__(
        self,
        engine: Engine,
        x: Tensor,
        method: Method,
        tolerance: float = 0.0,
        limit: int = 0,
        answer: torch.dtype | None = None,
    ) -> None:
        x, count, problem = engine.arranged(x), x.shape[0], engine.problem
        self._log = x.new_empty(count, 1 + min(limit, max(1, _FIRST_LOG // (4 * count + 1))), 4)
        self._until = min(limit, self._log.shape[1] - 1)
        first = _first_registers(x.dtype, x.device, tolerance, min(limit, 2**62), self._until)
        self._banks = banks = {
            kind: (row if count == 1 else row.expand(count, -1)).clone()
            for kind, row in first.items()
        }
        registers = Registers(lambda kind, position: banks[kind].select(1, position))
        self.iterate = it = Iterate(Stepper(engine, Point(x, torch.zeros_like(x))), registers)
        self._loop: Loop | None = None
        self._method, self._limit, self._moves = method, limit, -1
        self._tolerance, self._answer = tolerance, answer or x.dtype
        self._running: bool | None = None  # whether any item is, once that has been read
        if problem.constrained:
            it.constrained.copy_(problem.constrained_items)

    @property
    def loop(self) -> Loop:
        """For the work that Python does. A compiled solve seldom has any."""
        self._loop = self._loop or Loop(self.iterate, self._method, self._log)
        self._loop.log = self._log
        return self._loop

    @property
    def kink_settings(self) -> Tensor | None:
        """(B, 2) for `rounded_engine`, if any item's kinks are rounded."""
        return self._loop.kinks.settings if self._loop and self._loop.kinks else None

    def run(self, moves: int | None = None) -> bool:
        """Go on until each item has stopped, or has made so many moves in all.

        Returns True if it can tell that every item `is_plain`.
        """
        it, moves = self.iterate, self._limit if moves is None else moves
        while self._moves < moves and (self._moves < 0 or self.is_running()):
            if self._moves == self._log.shape[1] - 1:
                self._log = torch.cat([self._log, torch.empty_like(self._log)], 1)
            done, self._moves, self._running = self._moves, min(moves, self._log.shape[1] - 1), None
            if 0 <= done == self._moves - 1 and not self._is_staged():
                self.loop.go_once()
                continue
            if self._until != self._moves:
                self._until = self._moves
                it.until.fill_(self._until)
            while True:
                may_have_parked = self.execute(_iterate, self._answer)
                if is_true(it.is_plain):
                    self._running = False
                    return True
                if not (may_have_parked and it.parked.any()):
                    break
                self.loop.resume()
        return False

    def is_running(self) -> bool:
        if self._running is None:
            self._running = bool((self.iterate.status == Status.RUNNING).any())
        return self._running

    def log(self) -> Log:
        """The iterations so far. It reads the iterate, so it lasts only until the next `run`."""
        it = self.iterate
        return Log(self._log, it.number, it.status, it.iterations, self._limit > 0)

    def execute(self, routine: Routine, *options: Hashable) -> bool:
        """Do `routine(loop, *options)`. Returns whether that was compiled, and may have parked."""
        stepper = self.iterate.stepper
        if self._is_staged():
            record = _record(routine, options, self._method, Traits.of(stepper))
            trial = functools.partial(self._try, routine, options)
            if stepper.engine.accepts(record, stepper.point, trial):
                record.run(stepper, {**cast("Any", self._banks), "log": self._log})
                return True
        routine(self.loop, *options)
        return False

    def _try(
        self, routine: Routine, options: tuple[Hashable, ...], engine: Engine, point: Point
    ) -> list[Tensor]:
        """A `Trial` of the routine."""
        runner = Runner(engine, point.x, self._method, self._tolerance, _TRIED, self._answer)
        if routine is _iterate:
            runner.run()
        else:
            runner.execute(routine, *options)
        return [runner.iterate.point.x, runner.iterate.cost]

    def _is_staged(self) -> bool:
        stepper = self.iterate.stepper
        return stepper.engine.runs_procedures and self._method.direction.can_be_staged(stepper)


@functools.lru_cache(maxsize=256)
def _first_registers(
    dtype: torch.dtype, device: torch.device, tolerance: float, limit: int, until: int
) -> dict[Kind, Tensor]:
    """One item's row (1, n) of each bank."""
    rows: dict[Kind, list[float]] = {kind: [0] * size for kind, size in _BANKS.items()}
    for name, value in {"tolerance": tolerance, "limit": limit, "until": until}.items():
        kind, position = Iterate.position(name)
        rows[kind][position] = value
    dtypes = {"real": dtype, "flag": torch.bool, "count": torch.int64}
    return {kind: torch.tensor([rows[kind]], dtype=dtypes[kind], device=device) for kind in rows}


def nearly_solved(engine: Engine, x: Tensor, steps: int, mask: Tensor | None = None) -> Iterate:
    """Up to so many iterations for a start, of the masked items or of all. They may write to x."""
    tolerance = torch.finfo(x.dtype).eps ** 0.5
    runner = Runner(engine, x, method_for("auto", engine.problem), tolerance, steps)
    if mask is not None:
        runner.iterate.limit.masked_fill_(~mask, -1)
    runner.run()
    return runner.iterate


def _iterate(loop: Loop, answer: torch.dtype) -> None:
    loop.go_on()
    loop.iterate.is_plain.copy_(is_plain(loop.iterate, answer))


@functools.lru_cache(maxsize=256)
def _record(
    routine: Routine, options: tuple[Hashable, ...], method: Method, traits: Traits
) -> StagedStepper:
    stepper = StagedStepper(traits)

    registers = Registers(lambda kind, i: staged(stepper.procedure, Place(kind, i, kind)))
    log = staged(stepper.procedure, Place("log"))
    routine(Loop(Iterate(cast("Stepper", stepper), registers), method, log), *options)
    return stepper
