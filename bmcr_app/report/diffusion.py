"""Figures of diffusion maps, fibres and streamlines. The brain's left is on the picture's left."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from bmcr_app.core.geometry import Array
from bmcr_app.core.streamlines import Streamlines
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.report.panels import WIDTH_INCHES, brightest, caption, dark_panels, scale_bar
from bmcr_app.report.volumes import VIEWS, cut, show, show_shadow

_STROKES_ACROSS = 44
_STREAMLINES = 2500
_MAP_COLUMNS = 6


def _around(volume: Volume, mask: Array) -> Volume:
    return (volume.crop(bounding_box(mask, 2)) if mask.any() else volume).canonical()


def fibre_figure(fa: Volume, axis: Volume) -> Figure:
    """Coloured FA above a close view of the fibres' directions, which shows a sign error that colour hides."""
    fa, axis = (_around(volume, fa.data > 0) for volume in (fa, axis))
    strength = fa.with_data((fa.data / brightest(fa.data, 99)).clip(0, 1))
    points, (figure, panels) = fa.with_data(fa.grid.points()), dark_panels(2, 3, 0.9)
    at = fa.grid.centre + np.array([0.12, 0, 0.1]) * fa.grid.extent
    for (above, below), (normal, view) in zip(panels.T, VIEWS.items(), strict=True):
        shade, across = cut(strength, normal, at[normal]), [other for other in range(3) if other != normal]
        vectors, places = (np.moveaxis(cut(volume, normal, at[normal]), 0, 2) for volume in (axis, points))
        show(above, (np.abs(vectors) * shade[..., None]).clip(0, 1), fa, normal, interpolation="nearest")
        show(below, shade, fa, normal, vmin=0, vmax=3)
        step = max(1, round(max(shade.shape) / _STROKES_ACROSS))
        vectors, places, shade = (
            values[::step, ::step][shade[::step, ::step] > 0.15] for values in (vectors, places, shade)
        )
        half = vectors[:, across] * 0.6 * step * fa.grid.spacing[across].min()
        strokes = np.stack([places[:, across] - half, places[:, across] + half], axis=1)
        colours = np.column_stack([0.25 + 0.75 * np.abs(vectors), np.sqrt(shade)]).clip(0, 1)
        below.add_collection(LineCollection(list(strokes), colors=colours, linewidths=1), autolim=False)
        caption(above, f"{view}, {'xyz'[normal]} = {at[normal]:z.1f} mm")
    scale_bar(panels[0, 0])
    return figure


def maps_figure(maps: Mapping[str, Volume], mask: Volume) -> Figure:
    """The same horizontal cut through each map."""
    columns = min(len(maps), _MAP_COLUMNS)
    figure, panels = dark_panels(-(-len(maps) // columns), columns, 1.25)
    for panel, (name, whole) in zip(panels.flat, maps.items(), strict=False):
        volume, white = _around(whole, mask.data), brightest(whole.data, 99)
        show(panel, cut(volume, 2, volume.grid.centre[2] + 0.1 * volume.grid.extent[2]), volume, 2, vmin=0, vmax=white)
        caption(panel, f"{name}, 0 to {white:.2g}")
    return figure


def motion_figure(shifts_mm: Array, bvals: Array, voxel_mm: float) -> Figure:
    figure = Figure(figsize=(WIDTH_INCHES, 2), layout="constrained")
    panel = figure.subplots()
    dots = panel.scatter(np.arange(len(shifts_mm)), shifts_mm / voxel_mm, c=bvals, s=14, cmap="viridis")
    panel.set(xlabel="Volume", ylabel="Shift (voxels)", ylim=(0, max(1, 1.1 * shifts_mm.max() / voxel_mm)))
    panel.spines[["top", "right"]].set_visible(False)
    figure.colorbar(dots, label="b (s/mm²)")
    return figure


def streamlines_figure(streamlines: Streamlines, brain: Volume) -> Figure:
    """Some streamlines from three sides, over the brain's shadow."""
    brain, (figure, panels) = _around(brain, brain.data > 0), dark_panels(1, 3, 1.0)
    owners = streamlines.owners[::2]
    points = streamlines.points[::2][owners < _STREAMLINES]
    segments = np.stack([points[:-1], points[1:]], axis=1)[np.diff(owners[: len(points)]) == 0]
    steps = np.abs(segments[:, 1] - segments[:, 0])
    colours = steps / np.maximum(steps.max(axis=1, keepdims=True), 1e-9)
    for panel, (normal, view) in zip(panels[0], VIEWS.items(), strict=True):
        show_shadow(panel, brain, normal)
        order = np.argsort(segments[:, 0, normal])
        flat = np.delete(segments[order], normal, axis=2)
        panel.add_collection(
            LineCollection(list(flat), colors=colours[order], linewidths=0.3, alpha=0.6), autolim=False
        )
        caption(panel, view)
    scale_bar(panels[0, 0])
    return figure
