"""Tell the user what an update had to do to go on, and which streams failed."""

from torch import Tensor

from ..._results.report import complain, name_item, report_failures
from ..._runtime.small import is_zero
from ..._runtime.warning import warn
from .step import MOST_HELD, Stepped

_LISTED = 8


def report(stepped: Stepped, dropped: Tensor | None, on_failure: str) -> None:
    """Warn or raise, as that option of `smooth` says. `dropped` (B, n) marks bad new rows."""
    shape = stepped.streams.shape
    if stepped.is_widened is not None and stepped.is_widened.any():
        warn(
            f"prior_cov: over {MOST_HELD} rows have left the window of "
            f"{_name(stepped.is_widened, shape)} and determined only a mixture of its flat "
            "components. What is still open has a very wide prior from now on, and no flat one.",
            RuntimeWarning,
        )
    if dropped is not None:
        rows = dropped.any(0).nonzero()[:_LISTED, 0].tolist()
        complain(
            f"NON_FINITE for {_name(dropped, shape)}: some new rows ({', '.join(map(str, rows))}) "
            "hold inf or make the cost overflow, and are treated as missing. Look for inf and "
            "huge numbers in y and inputs; mark a missing y with NaN.",
            on_failure,
        )
    if not is_zero(stepped.solution.status):
        report_failures(stepped.solution, on_failure)
        if on_failure == "warn" and stepped.is_broken.any():
            lost = _name(stepped.is_broken, shape)
            complain(f"No new row is at fault, so {lost} will start anew.", on_failure)


def _name(marked: Tensor, shape: tuple[int, ...]) -> str:
    """The streams with any of `marked` (B, n), in words."""
    places = marked.any(1).nonzero()[:, 0].tolist()
    if not shape:
        return "the stream"
    names = ", ".join(name_item(place, shape) for place in places[:_LISTED])
    more = f" and {len(places) - _LISTED} more" * (len(places) > _LISTED)
    return f"stream{'s' * (len(places) > 1)} {names}{more}"
