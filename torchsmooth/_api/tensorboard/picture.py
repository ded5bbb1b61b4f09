"""Pictures of one item as RGB pixels, drawn with Pillow, which TensorBoard brings.

Any value may be NaN or infinite. Its row is then left out of the curve and marked in red.
"""

from typing import Any

import numpy as np

MOST_STRIPS = 6
_WIDTH, _HEIGHT, _PLANE = 640, 440, 256
_PEN = 4  # pixels; thinner strokes vanish when TensorBoard shrinks the picture to fit its card
_TITLE, _CAPTION = 26, 36
_MOST_POINTS = 2000
_BLUE, _GREY, _RED = "#1f77b4", "#bbbbbb", "#d62728"


def draw_states(now: np.ndarray, first: np.ndarray | None = None, caption: str = "") -> np.ndarray:
    """An iterate (T, d) over time, beside the plane of components 0 and 1; `first` is in grey."""
    picture, top = _canvas(caption)
    size, curves = now.shape[1], [now] if first is None else [first, now]
    left, height = (_PLANE + 2 * _PEN) * (size > 1), (_HEIGHT - top) // size
    if size > 1:
        plane = _panel([x[:, :2] for x in curves], "x1 against x0", _PLANE, _PLANE)
        picture.paste(plane, (0, (top + _HEIGHT - _PLANE) // 2))
    for i in range(size):
        title, broken = f"x{i}: {_range(now[:, i])}", ~np.isfinite(now[:, i])
        lines = [_over_time(x[:, i]) for x in curves]
        panel = _panel(lines, title, _WIDTH - left, height - _PEN, broken)
        picture.paste(panel, (left, top + i * height))
    return np.array(picture)


def draw_measurements(y: np.ndarray, caption: str) -> np.ndarray:
    """Columns of y (T, m) over time, those with an infinity before all. NaN is just a gap."""
    picture, top = _canvas(caption)
    columns = np.sort(np.argsort(~np.isinf(y).any(0), kind="stable")[:MOST_STRIPS])
    height = (_HEIGHT - top) // len(columns)
    for place, i in enumerate(columns):
        values, missing = y[:, i], int(np.isnan(y[:, i]).sum())
        title = f"y{i}: {_range(values)}" + f", {missing} of {len(y)} missing" * bool(missing)
        broken = np.isinf(values)
        if broken.any():
            title += f", inf at row {broken.argmax()}"
        panel = _panel([_over_time(values)], title, _WIDTH, height - _PEN, broken, joined=False)
        picture.paste(panel, (0, top + place * height))
    return np.array(picture)


def draw_convergence(curves: dict[str, np.ndarray], caption: str) -> np.ndarray:
    """Quantities (iterations,) by name, each from its first value to its last."""
    count = len(next(iter(curves.values())))
    if not count:
        return np.array(_canvas(f"{caption}\n\nIt failed at its start, before any step.")[0])
    picture, top = _canvas(f"{caption}, {count} iteration{'s' * (count > 1)}")
    height = (_HEIGHT - top) // len(curves)
    for place, (name, values) in enumerate(curves.items()):
        ends = values[[0, -1]] if count > 1 else values
        title = f"{name.replace('_', ' ')}: " + " to ".join(map(_number, ends))
        broken, positive = ~np.isfinite(values), values[np.isfinite(values) & (values > 0)]
        wide = len(positive) and positive.max() / 100 > positive.min()
        if wide and (name == "predicted_decrease" or not (values <= 0).any()):
            values, title = np.log(np.where(values > 0, values, np.nan)), f"{title} (log scale)"
        panel = _panel([_over_time(values)], title, _WIDTH, height - _PEN, broken)
        picture.paste(panel, (0, top + place * height))
    return np.array(picture)


def _canvas(caption: str) -> tuple[Any, int]:
    """An empty picture, and the first row of pixels below its caption."""
    from PIL import Image, ImageDraw

    picture = Image.new("RGB", (_WIDTH, _HEIGHT), "white")
    _write(ImageDraw.Draw(picture), caption, "black", _CAPTION - 10)
    return picture, _CAPTION if caption else 0


def _write(pen: Any, text: str, colour: str, size: int) -> None:
    """Bold, at the top left: TensorBoard shrinks by dropping pixels, and would lose minus signs."""
    for right, down in ((0, 0), (1, 0), (0, 1), (1, 1)):
        pen.text((2 * _PEN + right, down), text, colour, font_size=size)


def _range(values: np.ndarray) -> str:
    finite = values[np.isfinite(values)]
    return (
        f"{_number(finite.min())} to {_number(finite.max())}" if len(finite) else "no finite value"
    )


def _number(value: float) -> str:
    """Without the plus of an exponent, which is easily taken for a minus in a small picture."""
    return f"{value:.3g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")


def _over_time(values: np.ndarray) -> np.ndarray:
    return np.stack([np.linspace(0, 1, len(values)), values], 1)


def _panel(
    curves: list[np.ndarray],
    title: str,
    width: int,
    height: int,
    broken: np.ndarray | None = None,
    joined: bool = True,
) -> Any:
    """Curves (n, 2), scaled to fill the panel with the last, behind which the others are grey.

    `broken` (n,) are the rows to mark. Points are dots if they are not `joined`, or stand alone.
    """
    from PIL import Image, ImageDraw

    panel = Image.new("RGB", (width, height), "#f2f2f2")
    pen = ImageDraw.Draw(panel)
    if broken is not None:
        across = np.linspace(0.05, 0.95, len(broken)) if len(broken) > 1 else np.full(1, 0.5)
        for column in np.unique((across[: len(broken)][broken] * width).round()):
            pen.line([column, _TITLE, column, height], _RED, _PEN)
    halves, finite = curves[-1] / 2, np.isfinite(curves[-1])  # so that no difference overflows
    low = halves.min(0, where=finite, initial=np.inf)
    high = halves.max(0, where=finite, initial=-np.inf)
    for curve in curves:
        colour = _BLUE if curve is curves[-1] else _GREY
        with np.errstate(all="ignore"):
            unit = np.where(high > low, (curve / 2 - low) / (high - low), 0.5)
        points = (0.05 + 0.9 * unit.clip(-2, 3)) * (width, _TITLE - height) + (0, height)
        points[~np.isfinite(curve).all(1)] = np.nan
        if joined:
            _join(pen, points[:: 1 + len(points) // _MOST_POINTS], colour)
        else:  # thinned by place and not by row, so that a lone outlier stays
            _dots(pen, np.unique((points[~np.isnan(points[:, 0])] / 2).round(), axis=0) * 2, colour)
    _write(pen, title, "#444444", _TITLE - 3)
    return panel


def _join(pen: Any, points: np.ndarray, colour: str) -> None:
    """A line through pixels (n, 2), broken at NaN."""
    edges = np.flatnonzero(np.diff(np.pad(~np.isnan(points[:, 0]), 1)))
    for begin, end in edges.reshape(-1, 2):
        if end - begin > 1:
            pen.line(points[begin:end].ravel().tolist(), colour, _PEN, joint="curve")
        else:
            _dots(pen, points[begin:end], colour)


def _dots(pen: Any, points: np.ndarray, colour: str) -> None:
    for x, y in points.tolist():
        pen.ellipse([x - _PEN, y - _PEN, x + _PEN, y + _PEN], colour)
