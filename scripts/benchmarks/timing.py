"""Time contenders in alternation, so that a noisy machine slows them all alike."""

import dataclasses
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch

SHORTEST_TURN = 0.05  # seconds; a faster call is repeated, to be timed with warm processor caches
FEWEST_ROUNDS, MOST_ROUNDS = 3, 21


class Timing(NamedTuple):
    first: float  # seconds
    warm: float  # the median over the rounds
    output: Any  # of the first call


@dataclasses.dataclass(frozen=True)
class Bench:
    device: torch.device
    quick: bool
    images: Path

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def place(self, *things):
        return [thing.to(self.device) for thing in things]

    def once(self, call: Callable[[], Any]) -> tuple[float, Any]:
        start = time.perf_counter()
        output = call()
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)
        return time.perf_counter() - start, output

    def race(self, calls: dict[Any, Callable[[], Any]], budget: float = 10) -> dict[Any, Timing]:
        """Call each once, then all in turn for about `budget` seconds."""
        firsts = {name: self.once(call) for name, call in calls.items()}
        turns = {name: [] for name in calls}
        end = time.perf_counter() + budget
        for done in range(self.size(MOST_ROUNDS, 1)):
            if done >= FEWEST_ROUNDS and time.perf_counter() > end:
                break
            for name, call in calls.items():
                seconds = []
                while sum(seconds) < SHORTEST_TURN:
                    seconds.append(self.once(call)[0])
                turns[name].append(statistics.median(seconds))
        return {
            name: Timing(first, statistics.median(turns[name]), output)
            for name, (first, output) in firsts.items()
        }
