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
from .ending import is_plain
from .history import Log
from .iterate import Registers
from .loop import Loop
from .methods import Method
from .status import Status

_BANKS: dict[Kind, int] = {"real": 12, "flag": 13, "count": 8}  # the most registers of each kind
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
        dtypes = x.dtype, torch.bool, torch.int64
        self._banks = banks = {
            kind: x.new_zeros(count, size, dtype=dtype)
            for (kind, size), dtype in zip(_BANKS.items(), dtypes, strict=True)
        }
        registers = Registers(lambda kind, position: banks[kind].select(1, position))
        log = x.new_empty(count, 1 + min(limit, max(1, _FIRST_LOG // (4 * count + 1))), 4)
        self.loop = Loop(Stepper(engine, Point(x, torch.zeros_like(x))), registers, method, log)
        self.iterate = it = self.loop.iterate
        self._method, self._limit, self._moves = method, limit, -1
        self._tolerance, self._answer = tolerance, answer or x.dtype
        self._running: bool | None = None  # whether any item is, once that has been read
        it.rows.copy_(problem.lengths[:, 0])
        if tolerance or limit:
            it.tolerance.fill_(tolerance)
            it.limit.fill_(min(limit, 2**62))
        if problem.constrained:
            it.constrained.copy_(problem.constrained_items)

    def run(self, moves: int | None = None) -> bool:
        """Go on until each item has stopped, or has made so many moves in all.

        Returns True if it can tell that every item `is_plain`.
        """
        loop, moves = self.loop, self._limit if moves is None else moves
        while self._moves < moves and (self._moves < 0 or self.is_running()):
            if self._moves == loop.log.shape[1] - 1:
                loop.log = torch.cat([loop.log, torch.zeros_like(loop.log)], 1)
            done, self._moves, self._running = self._moves, min(moves, loop.log.shape[1] - 1), None
            if 0 <= done == self._moves - 1 and not self._is_staged():
                loop.go_once()
                continue
            loop.until.fill_(self._moves)
            while True:
                may_have_parked = self.execute(_iterate, self._answer)
                if self.iterate.is_plain.all():
                    self._running = False
                    return True
                if not (may_have_parked and loop.parked.any()):
                    break
                loop.resume()
        return False

    def is_running(self) -> bool:
        if self._running is None:
            self._running = bool((self.iterate.status == Status.RUNNING).any())
        return self._running

    def log(self) -> Log:
        """The iterations so far. It reads the iterate, so it lasts only until the next `run`."""
        it = self.iterate
        return Log(self.loop.log, it.number, it.status, it.iterations, self._limit > 0)

    def execute(self, routine: Routine, *options: Hashable) -> bool:
        """Do `routine(loop, *options)`. Returns whether that was compiled, and may have parked."""
        stepper = self.iterate.stepper
        if self._is_staged():
            record = _record(routine, options, self._method, Traits.of(stepper))
            trial = functools.partial(self._try, routine, options)
            if stepper.engine.accepts(record, stepper.point, trial):
                record.run(stepper, {**cast("Any", self._banks), "log": self.loop.log})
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
    routine(Loop(cast("Stepper", stepper), registers, method, log), *options)
    return stepper
