"""Figures of sections at the microscope's resolution, as they were imaged."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from bmcr_app.core.geometry import Array
from bmcr_app.report.panels import brightest, caption, dark_panels, mark_sides, outline, scale_bar


@dataclass(frozen=True, eq=False)
class Crop:
    """Part of a section. `size_mm` is its (height, width), and `marks` a mask or (row, column) points on it.

    `centre` is in the RAS mm of the brain's own space.
    """

    title: str
    pixels: Array
    size_mm: Array
    marks: Array | None = None
    centre: Array | None = None

    @property
    def extent(self) -> tuple[float, ...]:
        return 0, self.size_mm[1], self.size_mm[0], 0


def _show(panel: Any, crop: Crop, white: float | None = None, gamma: float = 1.0) -> None:
    shown = np.clip(crop.pixels / (white or brightest(crop.pixels)), 0, 1) ** gamma
    panel.imshow(shown, cmap="gray", vmin=0, vmax=1, extent=crop.extent)
    caption(panel, crop.title)


def shading_figure(fields: Mapping[str, Array]) -> Figure:
    figure, axes = dark_panels(1, 4, 0.8)
    for panel, (role, field) in zip(axes[0], fields.items(), strict=False):
        panel.imshow(field, cmap="magma", vmin=0.4, vmax=1.4)
        caption(panel, f"{role}: {field.min():.2f} to {field.max():.2f}")
    return figure


def seams_figure(section: Crop, tiles_mm: Array, tile_mm: Array, corner: Crop | None, right: str) -> Figure:
    """A whole section; then, if it has tiles, where they lie and a close-up of a place where they meet."""
    aspect = float(np.clip(section.size_mm[0] / section.size_mm[1], 0.6, 1.1))
    figure, axes = dark_panels(1, 3 if corner else 2, aspect)
    _show(axes[0, 0], section)
    mark_sides(axes[0, 0], right)
    scale_bar(axes[0, 0])
    if corner:
        _show(axes[0, 1], section)
        caption(axes[0, 1], "The same, with the outlines of the tiles")
        for top, left in tiles_mm:
            axes[0, 1].add_patch(Rectangle((left, top), *tile_mm[::-1], fill=False, color="#00e0ff", linewidth=0.4))
        _show(axes[0, 2], corner)
        scale_bar(axes[0, 2])
    return figure


def crops_figure(crops: Sequence[Crop], tissue: float) -> Figure:
    """Each crop bare, and below with what was found in it. `tissue` is the brightness of unlabelled tissue."""
    figure, axes = dark_panels(2, max(4, len(crops)), 1.0)
    for (bare, marked), crop in zip(axes.T, crops, strict=False):
        for panel in (bare, marked):
            _show(panel, crop, max(brightest(crop.pixels, 99.8), 4 * tissue), gamma=0.7)
        caption(marked, "")
        scale_bar(bare)
        if crop.marks is not None and crop.marks.dtype == bool:
            outline(marked, crop.marks, (0, crop.size_mm[1], 0, crop.size_mm[0]), "#ffd400", smooth=False)
        elif crop.marks is not None:
            rows, columns = ((crop.marks + 0.5) * crop.size_mm / crop.pixels.shape).T
            marked.scatter(columns, rows, s=45, facecolors="none", edgecolors="#ff4fa3", linewidths=0.8)
    return figure
