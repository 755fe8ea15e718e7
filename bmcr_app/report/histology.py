"""Figures of mounted sections and of their reconstruction."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.report.panels import WIDTH_INCHES, brightest, caption, dark_panels, mark_sides, outline, scale_bar

_VIEWS = {0: "Sagittal", 1: "Coronal", 2: "Horizontal"}
_STRIP_COLUMNS = 4


def across_figure(stacks: Mapping[str, Volume], cutting_axis: int) -> Figure:
    """A row of cuts across the sections for each stack. `cutting_axis` is 0, 1 or 2 for R, A or S."""
    first, second = (axis for axis in range(3) if axis != cutting_axis)
    figure, axes = dark_panels(len(stacks), 3, 0.72)
    for row, (name, volume) in zip(axes, stacks.items(), strict=True):
        volume = volume.canonical()
        volume, white = volume.crop(bounding_box(volume.data > 0, 2)), 1.1 * brightest(volume.data, 99)
        for panel, (axis, share) in zip(row, ((first, 0.42), (first, 0.25), (second, 0.5)), strict=True):
            mass = np.cumsum(volume.data.sum(axis=tuple(other for other in range(3) if other != axis), dtype=float))
            plane = np.take(volume.data, int(np.searchsorted(mass, share * mass[-1])), axis).T
            width, height = np.delete(volume.grid.extent, axis)
            style = {"cmap": "gray", "vmin": 0, "vmax": white, "interpolation": "nearest"}
            panel.imshow(plane, origin="lower", extent=(0, width, 0, height), **style)
            mark_sides(panel, "A" if axis == 0 else "R")
            caption(panel, f"{name}: {_VIEWS[axis].lower()}")
        scale_bar(row[0])
    return figure


@dataclass(frozen=True, eq=False)
class Tile:
    """One section of a strip, as seen from the front or the side, with the regions to outline on it."""

    title: str
    image: Array
    regions: Array


def strip_figure(tiles: Sequence[Tile], size_mm: Sequence[float], right: str) -> Figure:
    """`size_mm` is each picture's height and width, and `right` the direction in which its right lies."""
    rows, extent = -(-len(tiles) // _STRIP_COLUMNS), (0, size_mm[1], size_mm[0], 0)
    figure, axes = dark_panels(rows, _STRIP_COLUMNS, float(np.clip(size_mm[0] / size_mm[1], 0.5, 1.3)))
    for panel, tile in zip(axes.flat, tiles, strict=False):
        panel.imshow(tile.image, cmap="gray", vmin=0, vmax=1.15 * brightest(tile.image, 99), extent=extent)
        outline(panel, tile.regions, (0, size_mm[1], 0, size_mm[0]), "#ffb000", 0.45)
        mark_sides(panel, right)
        caption(panel, tile.title)
    scale_bar(axes[0, 0])
    return figure


def scores_figure(numbers: Array, scores: Array, flagged: Array) -> Figure:
    figure = Figure(figsize=(WIDTH_INCHES, 2.3), layout="constrained")
    panel = figure.subplots()
    panel.plot(numbers, scores, marker="o", markersize=2.5, linewidth=0.8, color="#2f6fd0")
    panel.scatter(numbers[flagged], scores[flagged], s=28, color="#d1242f", zorder=3)
    for number, score in list(zip(numbers[flagged], scores[flagged], strict=True))[:40]:
        panel.annotate(str(number), (number, score), (0, -11), textcoords="offset points", ha="center", fontsize=7)
    panel.set(xlabel="Section", ylabel="Alignment score", ylim=(0, 1))
    panel.spines[["top", "right"]].set_visible(False)
    return figure
