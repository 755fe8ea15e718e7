"""One plane of a brain, with its coordinates. The brain's left is on the picture's left, and marked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from bmcr_app.core.geometry import Array
from bmcr_app.report.panels import brightest, mark_sides, outline, scale_bar
from bmcr_app.report.paper import Style, colour_bar, coloured

_DIMMING = 1.4
"""Of the anatomy under an overlay."""
_FADE = 0.1


def _extent(points: Array, across: list[int]) -> tuple[float, float, float, float]:
    half = (points[1, 1] - points[0, 0]) / 2
    low, high = (points[0, 0] - half)[across], (points[-1, -1] + half)[across]
    return low[0], high[0], low[1], high[1]


def plane_figure(
    layers: Sequence[Array], points: Array, axis: int, regions: tuple[Array, Array] | None, style: Style
) -> Figure:
    """`points` (rows, columns, 3) are the pixels' places. `regions` are ids to outline, with places of their own.

    A layer over another is clear where it is 0. Unless the style sets a scale, it fades out over its lowest tenth.
    """
    across = [other for other in range(3) if other != axis]
    extent = _extent(points, across)
    aspect = np.clip((extent[3] - extent[2]) / (extent[1] - extent[0]), 0.2, 2)
    figure = Figure((style.width_inches, (style.width_inches - 1.2) * aspect + 0.7), layout="constrained")
    panel = figure.subplots()
    for values in layers:
        last, over = values is layers[-1], values is not layers[0]
        if values.ndim == 3:
            light = np.nan_to_num(np.abs(values))
            light = (light / (style.limits[1] if style.limits and last else brightest(light))).clip(0, 1)
            picture = np.dstack([light, light.max(axis=2) if over else np.ones(light.shape[:2])])
        else:
            grey = Style(colours="gray", limits=(0, _DIMMING * brightest(values)))
            own = replace(style, colours=style.colours or ("autumn" if over else "gray")) if last else grey
            picture = coloured(scale := own.scale(values), values)
            if over:
                fading = 1 if style.limits or style.log else (np.abs(values) / (_FADE * scale.get_clim()[1])).clip(0, 1)
                picture[..., 3] = np.nan_to_num(fading * ((values != 0) & ~(values < scale.get_clim()[0])), nan=1)
            if last and not (over and np.isin(values, (0, 1)).all()):
                colour_bar(figure, scale, style.label, 0.7)
        panel.imshow(picture, origin="lower", extent=extent, interpolation="none")
    if regions is not None:
        outline(panel, regions[0], _extent(regions[1], across), "#5fd7ff", 0.5)
    mark_sides(panel, "A" if axis == 0 else "R")
    scale_bar(panel)
    panel.set_title(f"{'xyz'[axis]} = {points[0, 0, axis]:z.2f} mm", size=9)
    panel.set_xlabel(f"{'xyz'[across[0]]} (mm)", size=8)
    panel.set_ylabel(f"{'xyz'[across[1]]} (mm)", size=8)
    panel.tick_params(labelsize=7)
    return figure
