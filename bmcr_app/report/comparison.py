"""Figures of many injections: matrices and scatter plots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bmcr_app.core.geometry import Array
from bmcr_app.report.panels import shortened
from bmcr_app.report.paper import Style, colour_bar, coloured
from bmcr_app.statistics.matrices import SIDES

_SMALLEST_POINTS = 4.0
_PANEL_INCHES = 4.0
"""Rows are made thinner to keep a panel this high, as long as their names can be read."""
_FEW_ROWS = 20
"""With more, each panel names its columns."""
_LETTER_INCHES = 0.0085  # for each point of size


def row_label(injection: str, area: str | None) -> str:
    return f"{injection} · {area}" if area else injection


def _ticks(axis: Any, names: Sequence[str], step_inches: float, **style: Any) -> None:
    """Every name, or every few where they would be too small to read."""
    every = int(np.ceil(_SMALLEST_POINTS / (66 * step_inches)))
    size = min(8.0, 66 * step_inches * every)
    axis.set_ticks(range(0, len(names), every), map(shortened, names[::every]), size=size, parse_math=False, **style)
    axis.set_tick_params(length=0)


def _by_side(columns: Sequence[str], values: Array) -> dict[str, tuple[list[str], Array]]:
    """Ipsi- and contralateral columns apart, if that is what they are. A side with nothing examined is left out."""
    sides = {f"{s.title()}lateral": [i for i, name in enumerate(columns) if name.startswith(f"{s}_")] for s in SIDES}
    if sum(map(len, sides.values())) < len(columns) or np.isnan(values).all():
        return {"": (list(columns), values)}
    return {
        title: ([columns[i].partition("_")[2] for i in own], values[:, own])
        for title, own in sides.items()
        if np.isfinite(values[:, own]).any()
    }


def matrix_figure(rows: Sequence[str], columns: Sequence[str], values: Array, style: Style) -> Figure:
    """Grey is n/a."""
    parts, scale = _by_side(columns, values), style.scale(values)
    across = max(len(names) for names, _ in parts.values())
    beside, below = (8 * _LETTER_INCHES * max(len(shortened(name)) for name in names) for names in (rows, columns))
    room = max(style.width_inches - beside - 1.1, style.width_inches / 3)
    step_x = room / across
    least_y = min(0.13, 9 / len(rows))
    step_y = max(least_y, min(step_x, 0.26, _PANEL_INCHES / len(rows)))
    shared = len({tuple(names) for names, _ in parts.values()}) == 1 and len(rows) <= _FEW_ROWS
    height = len(parts) * (len(rows) * step_y + 0.35) + below * min(1, 9 * step_x) * (1 if shared else len(parts))
    figure = Figure((style.width_inches, max(height, 1.8)), layout="constrained")
    panels = figure.subplots(len(parts), squeeze=False)[:, 0]
    for panel, (title, (names, own)) in zip(panels, parts.items(), strict=True):
        panel.imshow(coloured(scale, own), aspect="auto", interpolation="none")
        panel.set_title(title, size=9, loc="left")
        _ticks(panel.yaxis, rows, step_y)
        _ticks(panel.xaxis, names, step_x, rotation=90)
        panel.tick_params(labelbottom=not shared or panel is panels[-1])
        panel.spines[:].set_visible(False)
    colour_bar(figure, scale, style.label, min(1, 3.5 / height))
    return figure


@dataclass(frozen=True, eq=False)
class Scatter:
    """`points` is (2, n)."""

    points: Array
    x: str
    y: str
    title: str = ""
    log: bool = False


def scatter_figure(plots: Sequence[Scatter], width_inches: float = Style.width_inches) -> Figure:
    """Three in a row. On logarithmic axes, zeros lie along the edges."""
    rows = -(-len(plots) // 3)
    figure = Figure((width_inches, rows * width_inches / 3.6), layout="constrained")
    for place, plot in enumerate(plots, 1):
        panel = figure.add_subplot(rows, 3, place)
        x, y = plot.points
        panel.scatter(x, y, s=np.clip(1500 / len(x), 3, 24), color="#2f6fd0", alpha=0.7, lw=0)
        if plot.log and (plot.points > 0).any():
            least = 10 ** np.floor(np.log10(plot.points[plot.points > 0].min()))
            for set_scale, set_limits in ((panel.set_xscale, panel.set_xlim), (panel.set_yscale, panel.set_ylim)):
                set_scale("symlog", linthresh=least, linscale=0.5)
                set_limits(-least / 2, 1.5 * np.nanmax(plot.points))
        if set(x[np.isfinite(x)]) == {0, 1}:
            panel.set(xticks=(0, 1), xlim=(-0.5, 1.5))
        panel.set_xlabel(shortened(plot.x), size=8, parse_math=False)
        panel.set_ylabel(shortened(plot.y), size=8, parse_math=False)
        panel.set_title(plot.title, size=8.5, parse_math=False)
        panel.tick_params(labelsize=7)
        panel.spines[["top", "right"]].set_visible(False)
    return figure
