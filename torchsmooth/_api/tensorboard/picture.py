"""A picture of a trajectory, drawn with Pillow, which TensorBoard brings."""

from typing import Any

import numpy as np

MOST_STRIPS = 6
_WIDTH, _HEIGHT, _PLANE = 640, 440, 256
_PEN = 4  # pixels; thinner strokes vanish when TensorBoard shrinks the picture to fit its card
_TITLE = 26


def draw(first: np.ndarray, now: np.ndarray) -> np.ndarray:
    """RGB pixels: two iterates (T, d) over time, beside the plane of components 0 and 1."""
    from PIL import Image

    size = now.shape[1]
    picture = Image.new("RGB", (_WIDTH, _HEIGHT), "white")
    left, height = (_PLANE + 2 * _PEN) * (size > 1), _HEIGHT // size
    if size > 1:
        plane = _panel(first[:, :2], now[:, :2], "x1 against x0", _PLANE, _PLANE)
        picture.paste(plane, (0, (_HEIGHT - _PLANE) // 2))
    for i in range(size):
        before, after = (np.stack([np.linspace(0, 1, len(x)), x[:, i]], 1) for x in (first, now))
        title = f"x{i}: {now[:, i].min():.3g} to {now[:, i].max():.3g}"
        picture.paste(
            _panel(before, after, title, _WIDTH - left, height - _PEN), (left, i * height)
        )
    return np.array(picture)


def _panel(first: np.ndarray, now: np.ndarray, title: str, width: int, height: int) -> Any:
    """Two curves (n, 2), scaled to fill the panel with the second."""
    from PIL import Image, ImageDraw

    panel = Image.new("RGB", (width, height), "#f2f2f2")
    pen = ImageDraw.Draw(panel)
    low, high = now.min(0) / 2, now.max(0) / 2  # halves, so that no difference overflows
    for curve, colour in ((first, "#bbbbbb"), (now, "#1f77b4")):
        with np.errstate(all="ignore"):
            unit = np.where(high > low, (curve / 2 - low) / (high - low), 0.5)
        points = (0.05 + 0.9 * unit.clip(-2, 3)) * (width, _TITLE - height) + (0, height)
        pen.line(points.ravel().tolist(), colour, _PEN, joint="curve")
    pen.text((2 * _PEN, 0), title, "#555555", font_size=_TITLE - 4)
    return panel
