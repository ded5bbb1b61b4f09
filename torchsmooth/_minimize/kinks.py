"""Minima that lie on kinks, as those of a ReLU network do.

No derivative vanishes there, so the kinks are rounded off, over a width that each item narrows as
it closes in. An item may be certified only once the rounding hardly changes its cost.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._engines.engine import Engine
from .._engines.rounded import RoundedEvaluator, find_kinks, rounded_engine
from .iterate import Iterate

_FIRST_WIDTH, _NARROWING, _MOST_TRIALS = 1 / 16, 8.0, 16
_SETTLED = 0.2  # a width has served once a step predicts this share of what it does to the cost


class Rounding(NamedTuple):
    """The next iteration's problem. Tensors are (B,)."""

    engine: Engine
    cost: Tensor  # on that engine
    provisional: Tensor  # the items that are not to be certified yet
    tolerance: Tensor  # no use in one far below what the rounding changes


class Kinks:
    """Chooses the widths during one solve, and changes no iterate.

    Attributes:
        settings: (B, 2), as `rounded_engine` takes them; None as long as nothing is rounded.
    """

    def __init__(self, first_round: int) -> None:
        """Items that are still running after so many moves are suspected of a kink."""
        self.settings: Tensor | None = None
        self._first_round = first_round
        self._evaluate: RoundedEvaluator | None = None
        self._is_smooth = False
        self._harmless: Tensor  # (B,): what rounding may do to a minimum's cost

    def are_due(self, iterate: Iterate) -> Tensor:
        """(B,): the items for which a `review` might change something. A procedure can ask."""
        if self.settings is not None:
            return iterate.active
        return iterate.active & (iterate.stuck | (iterate.number == self._first_round))

    def can_help(self, iterate: Iterate, items: Tensor) -> Tensor:
        """Those of the masked items whose kinks could be rounded, and are not yet."""
        if self._evaluate is None and not self._is_smooth and items.any():
            self._evaluate = find_kinks(iterate.engine, iterate.point.x)
            self._is_smooth = self._evaluate is None
        if self._evaluate is None:
            return torch.zeros_like(items)
        return items if self.settings is None else items & (self.settings[:, 0] == 0)

    def review(self, iterate: Iterate, stuck: Tensor, tolerance: Tensor) -> Rounding | None:
        """After a move, in which some items may have got `stuck`. None if all stays as it is.

        `tolerance` (B,) is the one that the solve is to end with.
        """
        new = self.can_help(
            iterate, stuck | (iterate.active & (iterate.number == self._first_round))
        )
        if self.settings is None:
            if not new.any():
                return None
            self.settings = iterate.cost.new_zeros(len(new), 2)
            # By default 3e-4 or 1e-7 for each row.
            least = tolerance.clamp_min(iterate.stepper.eps**0.75)
            self._harmless = least**0.7 * iterate.rows
        width = self.settings[:, 0]
        rounded = iterate.active & ((width > 0) | new)
        true_cost = self._cost(iterate, torch.zeros_like(width), rounded)
        predicted = iterate.step.decrease.abs().nan_to_num(1.0)
        distortion, harmless = (
            (iterate.cost - true_cost).abs(),
            torch.maximum(self._harmless, 16 * iterate.rounding),
        )
        narrow = rounded & (distortion > harmless) & (predicted < _SETTLED * distortion)
        final = rounded & (width > 0) & (distortion <= harmless)
        # Only the last steps need the true curvature, which tells a ridge from a minimum.
        exact = final & ((predicted <= harmless) | (self.settings[:, 1] > 0))
        width = torch.where(narrow, width / _NARROWING, width)
        if new.any():
            wanted = torch.maximum(predicted / _NARROWING, harmless)
            width, narrow = self._first_widths(iterate, width, new, true_cost, wanted), narrow | new
        exact = torch.where(iterate.active, exact, self.settings[:, 1])
        self.settings = torch.stack([width, exact], 1)
        engine = rounded_engine(iterate.engine, self.settings, self._evaluate)
        cost = torch.where(narrow, engine.measure(iterate.point, narrow).cost, iterate.cost)
        return Rounding(
            engine,
            cost,
            rounded & (exact == 0),
            torch.where(rounded, harmless / 16, iterate.tolerance),
        )

    def _first_widths(
        self, iterate: Iterate, width: Tensor, new: Tensor, true_cost: Tensor, wanted: Tensor
    ) -> Tensor:
        """For the `new` items, one that changes the cost by a little less than `wanted`."""
        width, widening = width.masked_fill(new, _FIRST_WIDTH), new
        for _ in range(_MOST_TRIALS):
            share = (self._cost(iterate, width, new) - true_cost).abs() / wanted
            widening = widening & (share < _NARROWING**-2)
            if not (new := new & (widening | ~(share <= 1))).any():
                break
            factor = torch.where(widening, _NARROWING, 1 / _NARROWING)
            width = torch.where(new, width * factor, width)
        return width

    def _cost(self, iterate: Iterate, width: Tensor, mask: Tensor) -> Tensor:
        settings = torch.stack([width, torch.zeros_like(width)], 1)
        engine = rounded_engine(iterate.engine, settings, self._evaluate)
        return engine.measure(iterate.point, mask).cost
