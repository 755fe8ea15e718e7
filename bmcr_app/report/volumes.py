"""Figures of volumes. The brain's left is always on the picture's left, and marked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure

from bmcr_app.core.geometry import Array
from bmcr_app.core.label_arrays import region_ids
from bmcr_app.core.volume import Volume, bounding_box
from bmcr_app.report.panels import brightest, caption, dark_panels, mark_sides, outline, scale_bar

VIEWS = {1: "Coronal", 2: "Horizontal", 0: "Sagittal"}
CUTS = ((1, 0.8), (1, 0.55), (1, 0.3), (2, 0.6), (0, 0.38))
_MANY_REGIONS = 300
"""With more, as Allen's summary structures are, lines of the usual width would hide the tissue."""
_SIGNED = LinearSegmentedColormap.from_list("signed", ["#9ff", "#06f", "#222", "#e20", "#ff4"])


def extent_of(volume: Volume, axis: int) -> list[float]:
    corners = volume.grid.corners
    return [bound(corners[:, other]) for other in range(3) if other != axis for bound in (np.min, np.max)]


def cut(volume: Volume, axis: int, at_mm: float) -> Array:
    """The plane of a volume with R, A, S axes, with rows that run upward."""
    point = volume.grid.centre
    point[axis] = at_mm
    index = int(np.clip(np.rint(volume.grid.to_index(point)[axis]), 0, volume.data.shape[axis] - 1))
    return np.moveaxis(volume.data, axis, 0)[index].T


def show(panel: Any, plane: Array, volume: Volume, axis: int, **style: Any) -> None:
    panel.imshow(plane, origin="lower", extent=extent_of(volume, axis), **{"cmap": "gray", **style})
    mark_sides(panel, "A" if axis == 0 else "R")


def show_shadow(panel: Any, background: Volume, axis: int) -> None:
    """The mean of a volume with R, A, S axes along one of them, dimly."""
    shadow = background.data.mean(axis=axis).T
    show(panel, shadow, background, axis, vmin=0, vmax=2.2 * brightest(shadow))


def around_regions(regions: Volume) -> tuple[slice, ...]:
    """The box that the pictures of a registration show."""
    return bounding_box(regions.data > 0, np.array(regions.data.shape) // 12)


def registration_figure(moved: Volume, template: Volume, regions: Volume, names: Sequence[str]) -> Figure:
    """The registered brain above the template, both under the template's outlines. All three share one grid."""
    box = around_regions(regions)
    moved, template, regions = (volume.crop(box).canonical() for volume in (moved, template, regions))
    figure, axes = dark_panels(2, len(CUTS), 1.1)
    low, span = regions.grid.corners.min(axis=0), np.ptp(regions.grid.corners, axis=0)
    width = 0.25 if len(region_ids(regions.data)) > _MANY_REGIONS else 0.45
    for row, volume, name in zip(axes, (moved, template), names, strict=True):
        white = 1.25 * brightest(volume.data)
        for panel, (axis, share) in zip(row, CUTS, strict=True):
            at = low[axis] + share * span[axis]
            show(panel, cut(volume, axis, at), volume, axis, vmin=0, vmax=white)
            outline(panel, cut(regions, axis, at), extent_of(regions, axis), "#ffb000", width)
            caption(panel, f"{name}, {'xyz'[axis]} = {at:.1f}")
    scale_bar(axes[0, 0])
    return figure


def mask_figure(
    image: Volume, mask: Volume, centre: Array, cells: Array | None = None, glow: Volume | None = None
) -> Figure:
    """Three cuts through a point with a mask's outline. With `glow`, close-ups of that image and the cells as well."""
    image, mask, glow = image.canonical(), mask.canonical(), glow and glow.canonical()
    figure, axes = dark_panels(2 if glow else 1, 3, 0.8)
    white = 1.25 * brightest(image.data)
    for column, (axis, view) in enumerate(VIEWS.items()):
        show(axes[0, column], cut(image, axis, centre[axis]), image, axis, vmin=0, vmax=white)
        caption(axes[0, column], f"{view}, {'xyz'[axis]} = {centre[axis]:z.2f} mm")
        if glow:
            panel, across = axes[1, column], [other for other in range(3) if other != axis]
            show(panel, cut(glow, axis, centre[axis]), glow, axis, vmin=0, vmax=max(glow.data[mask.data].max(), 1))
            if cells is not None:
                near = np.abs(cells[:, axis] - centre[axis]) < max(0.05, 0.6 * mask.grid.spacing[axis])
                panel.scatter(*cells[near][:, across].T, s=5, color="#ff4fa3", linewidths=0)
            reach = 0.4 + 0.7 * float(mask.grid.crop(bounding_box(mask.data)).extent.max())
            panel.set_xlim(centre[across[0]] + 1.25 * reach * np.array([-1, 1]))
            panel.set_ylim(centre[across[1]] + reach * np.array([-1, 1]))
        for panel in axes[:, column]:
            outline(panel, cut(mask, axis, centre[axis]), extent_of(mask, axis), "#00e0ff", 1.0)
    for panel in axes[:, 0]:
        scale_bar(panel)
    return figure


def projection_figure(background: Volume, density: Volume) -> Figure:
    """Tracer summed along each line of sight, in µm, over the brain's shadow."""
    background, density = background.canonical(), density.canonical()
    figure, axes = dark_panels(1, 3, 1.0)
    for panel, (axis, view) in zip(axes[0], VIEWS.items(), strict=True):
        show_shadow(panel, background, axis)
        thickness = np.ma.masked_less(density.data.sum(axis=axis).T * density.grid.spacing[axis] * 1000, 0.5)
        shown = panel.imshow(
            thickness, origin="lower", extent=extent_of(density, axis), cmap="viridis", norm=LogNorm(1, 3000)
        )
        caption(panel, view)
    scale_bar(axes[0, 0])
    bar = figure.colorbar(shown, cax=figure.add_axes((0.78, 0.09, 0.19, 0.025)), orientation="horizontal")
    bar.ax.tick_params(colors="white", labelsize=7)
    return figure


def statistic_figure(image: Volume, z: Volume, regions: Volume, centre: Array) -> Figure:
    """Three cuts through a point, with the z scores that are not 0 in colour. All have axes along R, A and S."""
    image, z, regions = (volume.canonical() for volume in (image, z, regions))
    figure, axes = dark_panels(1, 3, 0.9)
    white, top = 1.4 * brightest(image.data), max(float(np.abs(z.data).max()), 1.0)
    for panel, (axis, view) in zip(axes[0], VIEWS.items(), strict=True):
        show(panel, cut(image, axis, centre[axis]), image, axis, vmin=0, vmax=white)
        scores = np.ma.masked_equal(cut(z, axis, centre[axis]), 0)
        shown = panel.imshow(scores, origin="lower", extent=extent_of(z, axis), cmap=_SIGNED, vmin=-top, vmax=top)
        outline(panel, cut(regions, axis, centre[axis]), extent_of(regions, axis), "#ffffff70", 0.4)
        caption(panel, f"{view}, {'xyz'[axis]} = {centre[axis]:z.2f} mm")
    scale_bar(axes[0, 0])
    bar = figure.colorbar(shown, cax=figure.add_axes((0.78, 0.07, 0.19, 0.025)), orientation="horizontal")
    bar.ax.tick_params(colors="white", labelsize=7)
    return figure


def overview_figure(volume: Volume) -> Figure:
    """Three cuts through the middle, which show a wrong section order, spacing or orientation."""
    return mask_figure(volume, volume.with_data(np.broadcast_to(False, volume.data.shape)), volume.grid.centre)
