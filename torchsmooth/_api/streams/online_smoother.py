"""The fixed-lag smoother."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, Self

import torch
from torch import Tensor, nn

from ..._inputs.arrays import Data
from ..._inputs.checks import check_count
from ..._model.model import StateSpaceModel
from ..._results.misfit import warn_of_misfit
from ..._results.window import ShiftedResult, Window, WindowResult
from ..._runtime.small import is_zero
from ..._runtime.torch_internals import outside_dynamo
from ..options import Options
from ..surroundings import CANNOT_BE_TRACED, check_model, own_modes
from . import storage
from .arguments import read_arrival, read_mask
from .bad_rows import step_past_bad_rows
from .report import report
from .state import Streams
from .step import Kept, Setup
from .trail import Trail


class _Memory(NamedTuple):
    """All that changes between calls. Each call replaces it as a whole, as its last act."""

    streams: Streams | None = None
    trail: Trail = Trail()
    kept: Kept | None = None


class OnlineSmoother(nn.Module):
    """Smooths a batch of streams as their rows arrive, in a window of fixed length.

    Rows that leave the window become its prior, so for a linear model the result is that of
    `smooth` on all rows so far. The model may change between updates; it then holds for the whole
    window. `state_dict` holds the streams, and loads into a smoother that has seen no rows.

    Args:
        model: any that `smooth` takes. Its prior is that of each stream's first row.
        lag: how many earlier rows an update estimates again. With 0 this is an iterated filter.
        **options: the keyword arguments of `smooth`, but for `lengths`, `init` and `prior`.

    Examples:
        >>> model = ts.StateSpaceModel(lambda x: x, lambda x: x, 1.0, 1.0, [0.0], 1.0)
        >>> smoother = ts.OnlineSmoother(model, lag=1)
        >>> [len(smoother.update([[y]]).mean) for y in (1.0, 2.0, 3.0)]
        [1, 2, 2]
    """

    def __init__(self, model: StateSpaceModel, lag: int, **options: Any) -> None:
        super().__init__()
        check_model(model)
        self.model = model
        self._lag, self._options = check_count("lag", lag, 0), Options.named(options)
        self._memory = _Memory()

    @property
    def lag(self) -> int:
        """How many earlier rows an update estimates again."""
        return self._lag

    @outside_dynamo
    def update(self, y: Data, inputs: Data | None = None) -> WindowResult:
        """Take in new rows, and smooth the last `lag + n` rows, or all if they are fewer.

        If this raises, the streams are as they were.

        Args:
            y: `(..., n, m)`, with the batch axes, columns and dtype of the first update. NaN marks
                a missing entry.
            inputs: `(..., n, p)`, or `(..., 1, p)` for the same in all n rows.

        Returns:
            A `Result` whose last row is the newest of every stream. Its `lengths` `(...)` count the
            rows at the end that are each stream's own, and its `dropped` `(..., n)` marks the new
            rows that were treated as missing, since they broke the solve.
        """
        streams, trail, kept = self._memory
        setup = Setup(self.model, self._lag, self._options)
        with own_modes(setup.model, y, inputs) as (y, device):
            arrival, streams = read_arrival(y, inputs, device, streams)
            stepped, dropped = step_past_bad_rows(setup, trail.tied(streams), arrival, kept)
            streams, solution = stepped.streams, stepped.solution
            trail = trail.after(y, inputs, arrival, dropped, streams.y.shape[1])
            counts = streams.departed, streams.lengths
            window = Window(
                stepped.lengths, counts, arrival.y.shape[1], dropped, trail.newest_labels()
            )
            if stepped.shift is None:
                result = WindowResult(solution, window)
            else:
                result = ShiftedResult(solution, window, stepped.shift)
            if not is_zero(solution.status) and stepped.is_broken.any():
                streams = streams.restarted(stepped.is_broken)
        report(stepped, dropped, setup.options.on_failure)
        is_first = self._memory.streams is None
        if is_first and arrival.y.shape[1] > 1 and setup.options.on_failure != "ignore":
            warn_of_misfit(self.model, solution, result.cost, judges_noise=False)
        vars(self)["_memory"] = _Memory(streams, trail, stepped.kept)  # a module's way is slow
        return result

    def forward(self, y: Data, inputs: Data | None = None) -> Tensor:
        """The `mean` `(..., T, d)` of `update`."""
        return self.update(y, inputs).mean

    def reset(self, mask: Data | None = None) -> None:
        """Start streams anew, so that their next row is a first one, with the model's prior.

        Args:
            mask: booleans `(...)`, true for the streams to reset. Without one, all are forgotten,
                and the next update may have other shapes.
        """
        streams = self._memory.streams
        if mask is None:
            self._memory = _Memory()
            return
        with torch.inference_mode(False):
            chosen = read_mask(mask, streams)
            if streams is not None and chosen.any():
                self._memory = self._memory._replace(streams=streams.restarted(chosen))

    def extra_repr(self) -> str:
        given = ((x, getattr(self._options, x.name)) for x in dataclasses.fields(Options))
        options = (f"{field.name}={x!r}" for field, x in given if x != field.default)
        return ", ".join([f"lag={self._lag}", *options])

    # The streams are no buffers: their shapes change, and DistributedDataParallel would overwrite
    # them with those of the first rank. So these four do what a module does for its buffers.

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for key, entry in storage.to_entries(self._memory.streams).items():
            destination[prefix + key] = entry

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        reports = missing_keys, unexpected_keys, error_msgs
        super()._load_from_state_dict(state_dict, prefix, local_metadata, strict, *reports)
        keys = {prefix + key: key for key in storage.KEYS}
        unexpected_keys[:] = [key for key in unexpected_keys if key not in keys]
        if missing := [key for key in keys if key not in state_dict]:
            missing_keys += missing
            return
        try:
            entries = {key: state_dict[full] for full, key in keys.items()}
            self._memory = _Memory(storage.from_entries(entries))
        except ValueError as error:
            error_msgs.append(f"{prefix}{error}")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        streams, trail, _ = self._memory
        if streams is not None:
            like = fn(streams.y.new_empty(0))
            self._memory = _Memory(streams.to(like.device, like.dtype), trail)
        return self

    def __getstate__(self) -> dict[str, Any]:
        streams, trail, _ = self._memory
        return super().__getstate__() | {"_memory": _Memory(streams, trail.without_graphs())}

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError(CANNOT_BE_TRACED)
