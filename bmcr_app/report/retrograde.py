"""Figures of retrogradely labelled cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.report.panels import WIDTH_INCHES, brightest, caption, dark_panels, dot_scale, mark_sides, scale_bar

_COLOURS = ("#ffd400", "#35c4ff", "#ff5fa8", "#6fe36f", "#ff8a3c", "#c3a0ff", "#ffffff", "#00c9a7")
_SOURCES = 15


@dataclass(frozen=True, eq=False)
class Labelling:
    """One tracer's cells and the centre of its injection."""

    tracer: str
    points: Array
    centre: Array | None = None


def _dots(panel: Any, tracers: Sequence[Labelling], axes: list[int]) -> None:
    every, size = dot_scale(len(one.points) for one in tracers)
    for number, one in enumerate(tracers):
        colour = _COLOURS[number % len(_COLOURS)]
        panel.scatter(*one.points[::every, axes].T, s=size, color=colour, linewidths=0, alpha=0.8, zorder=3)
        if one.centre is not None:
            panel.scatter(*one.centre[axes], s=130, marker="*", color=colour, edgecolors="black", zorder=4)


def _legend(figure: Figure, tracers: Sequence[Labelling]) -> None:
    for number, one in enumerate(tracers):
        place = 0.99 - 0.1 * ((len(tracers) - 1 - number) % 8), 0.02 + 0.05 * (number // 8)
        colour = _COLOURS[number % len(_COLOURS)]
        figure.text(*place, f"● {one.tracer[:12]}", color=colour, ha="right", fontsize=9, parse_math=False)


def cells_figure(brain: Volume, tracers: Sequence[Labelling]) -> Figure:
    """All cells seen from behind, from above and from the side, over the brain's shadow."""
    brain = (brain.crop(bounding_box(brain.data > 0, 3)) if brain.data.any() else brain).canonical()
    figure, panels = dark_panels(1, 3, 1.05)
    low, high = brain.grid.corners.min(axis=0), brain.grid.corners.max(axis=0)
    for panel, (axis, view) in zip(panels[0], {1: "Coronal", 2: "Horizontal", 0: "Sagittal"}.items(), strict=True):
        shadow, axes = brain.data.mean(axis=axis).T, [other for other in range(3) if other != axis]
        extent = [bound[other] for other in axes for bound in (low, high)]
        panel.imshow(shadow, origin="lower", extent=extent, cmap="gray", vmin=0, vmax=2.5 * brightest(shadow))
        _dots(panel, tracers, axes)
        mark_sides(panel, "A" if axis == 0 else "R")
        caption(panel, view)
    scale_bar(panels[0, 0])
    _legend(figure, tracers)
    if (every := dot_scale(len(one.points) for one in tracers)[0]) > 1:
        figure.text(0.5, 0.02, f"1 cell in {every} is drawn", color="white", ha="center", fontsize=9)
    return figure


def sources_figure(sources: Mapping[str, Sequence[tuple[str, float, float]]]) -> Figure:
    """For each tracer, the areas with the highest FLNe, from their names, FLNe and supragranular fractions."""
    columns, longest = min(len(sources), 3), min(_SOURCES, max(map(len, sources.values())))
    rows = -(-len(sources) // columns)
    figure = Figure(figsize=(WIDTH_INCHES, rows * (1 + 0.2 * longest)), layout="constrained")
    for number, (tracer, found) in enumerate(sources.items()):
        panel, top = figure.add_subplot(rows, columns, number + 1), sorted(found, key=lambda row: -row[1])[:_SOURCES]
        flne, above = (np.array([row[column] for row in top]) for column in (1, 2))
        panel.barh(range(len(top)), 100 * flne, color=np.where(np.isnan(above), "#98a2b3", "#e07b1a"))
        panel.barh(range(len(top)), 100 * flne * np.nan_to_num(above), color="#2f6fd0")
        panel.set_yticks(range(len(top)), [row[0][:28] for row in top], parse_math=False, fontsize=9)
        panel.set(ylim=(longest - 0.4, -0.6), xlabel="FLNe (%)")
        panel.set_title(tracer[:30], parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
    return figure


@dataclass(frozen=True, eq=False)
class AlignedPlot:
    """A plot on its section. Points are (x, y) in mm from the image's corner."""

    title: str
    edge: Array
    guides: Array
    cells: Array


def plots_figure(plots: Sequence[AlignedPlot]) -> Figure:
    figure, panels = dark_panels(1, 4, 0.85)
    for panel, plot in zip(panels[0], plots, strict=False):
        panel.scatter(*plot.edge.T, s=3, color="#98a2b3", linewidths=0)
        panel.scatter(*plot.guides.T, s=25 if len(plot.guides) < 8 else 2.5, color="#35c4ff", linewidths=0)
        panel.scatter(*plot.cells.T, s=2.5, color="#ffd400", linewidths=0)
        panel.set_aspect("equal")
        panel.invert_yaxis()
        caption(panel, plot.title)
    return figure
