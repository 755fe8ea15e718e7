"""What all image figures share: dark panels, direction marks, scale bars and outlines."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from bmcr_app.core.geometry import Array
from bmcr_app.report.outlines import border_lines

WIDTH_INCHES = 10.4
_MOST_DOTS = 20_000
OPPOSITE = dict(zip("RLAPSI", "LRPAIS", strict=True))
_MARK = {"color": "white", "fontsize": 9, "bbox": {"facecolor": "black", "alpha": 0.5, "pad": 1.5, "linewidth": 0}}


def dark_panels(rows: int, columns: int, aspect: float = 0.85) -> tuple[Figure, Array]:
    """A figure with a grid of bare axes, each `aspect` times as high as wide."""
    height = rows * (WIDTH_INCHES / columns * aspect + 0.22)
    figure = Figure(figsize=(WIDTH_INCHES, height), facecolor="black")
    spacing = {"left": 0.005, "right": 0.995, "bottom": 0.03 / height, "top": 1 - 0.24 / height, "wspace": 0.03}
    axes = figure.subplots(rows, columns, squeeze=False, gridspec_kw={**spacing, "hspace": 0.24 * rows / height + 0.03})
    for panel in axes.flat:
        panel.set_axis_off()
    return figure, axes


def shortened(name: str, letters: int = 40) -> str:
    return name if len(name) <= letters else name[: letters - 1] + "…"


def caption(panel: Any, text: str) -> None:
    panel.set_title(text, color="#d0d5dd", fontsize=8.5, pad=3, parse_math=False)


def mark_sides(panel: Any, right: str) -> None:
    """Write the direction in which the picture's right lies there, and its opposite on the left."""
    for x, letter, side in ((0.01, OPPOSITE[right], "left"), (0.99, right, "right")):
        panel.text(x, 0.97, letter, transform=panel.transAxes, ha=side, va="top", weight="bold", **_MARK)


def scale_bar(panel: Any) -> None:
    """For a panel whose coordinates are millimetres."""
    width = abs(np.diff(panel.get_xlim())[0])
    length = max((size for size in np.outer(10.0 ** np.arange(-3, 3), (1, 2, 5)).flat if size <= width / 4), default=0)
    panel.plot([0.04, 0.04 + length / width], [0.04, 0.04], color="white", linewidth=2, transform=panel.transAxes)
    panel.text(
        0.04,
        0.07,
        f"{length:g} mm" if length >= 1 else f"{length * 1000:g} µm",
        transform=panel.transAxes,
        **{**_MARK, "fontsize": 7},
    )


def brightest(values: Array, percentile: float = 99.5) -> float:
    """A white point that a few bright pixels do not set."""
    sample = values.flat[:: max(1, values.size // 300_000) | 1]
    return float(np.percentile(sample[sample > 0], percentile)) if (sample > 0).any() else 1.0


def dot_scale(counts: Iterable[int]) -> tuple[int, float]:
    """One cell in how many to draw, and the area of a dot. Sets of cells that are seen together must share both."""
    most = max(counts, default=0)
    every = 1 + most // _MOST_DOTS
    return every, float(np.clip(3000 * every / max(most, 1), 0.6, 6))


def outline(
    panel: Any, labels: Array, extent: Sequence[float], colour: str, width: float = 0.6, *, smooth: bool = True
) -> None:
    """Lines between pixels of different labels. `extent` is (left, right, y of row 0, y past the last row)."""
    pixel = np.array([(extent[1] - extent[0]) / labels.shape[1], (extent[3] - extent[2]) / labels.shape[0]])
    path = border_lines(labels, smooth=smooth)[:, ::-1] * pixel + (extent[0], extent[2])  # one, in an SVG too
    panel.add_collection(LineCollection([path], colors=colour, linewidths=width, capstyle="round"), autolim=False)
