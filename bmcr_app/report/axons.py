"""What a subject's page says and shows of axon length and direction."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from bmcr_app.core.volume import Volume
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.images import nifti
from bmcr_app.report.links import View
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.panels import brightest, caption, dark_panels, outline, scale_bar
from bmcr_app.report.volumes import VIEWS, show, show_shadow
from bmcr_app.stpt.axon_length import COARSEST_PIXEL_MM
from bmcr_app.stpt.sums import is_volume


def axons_figure(background: Volume, length: Volume, orientation: Volume, unresolved: Volume) -> Figure:
    """Three views of the greatest length along each line of sight, and below of the direction in that voxel."""
    background, length, orientation, unresolved = (
        one.canonical() for one in (background, length, orientation, unresolved)
    )
    figure, axes = dark_panels(2, 3, 0.85)
    scale = Normalize(0, brightest(length.data[length.data > 0], 99.9), clip=True)
    for (above, below), (axis, view) in zip(axes.T, VIEWS.items(), strict=True):
        where = length.data.argmax(axis=axis, keepdims=True)
        most = np.ma.masked_equal(np.take_along_axis(length.data, where, axis).squeeze(axis).T, 0)
        vectors = np.take_along_axis(orientation.data, where[..., None], axis).squeeze(axis).swapaxes(0, 1)
        for panel in (above, below):
            show_shadow(panel, background, axis)
        show(above, most, length, axis, cmap="viridis", norm=scale)
        show(below, np.dstack([np.abs(vectors), np.sqrt(scale(most).filled(0))]).clip(0, 1), length, axis)
        outline(above, unresolved.data.max(axis=axis).T, above.images[-1].get_extent(), "#ff4fa3", 0.7, smooth=False)
        caption(above, view)
    scale_bar(axes[0, 0])
    bar = figure.colorbar(
        axes[0, 0].images[-1], cax=figure.add_axes((0.78, 0.53, 0.19, 0.014)), orientation="horizontal"
    )
    bar.ax.tick_params(colors="white", labelsize=7)
    return figure


def axons_part(background: Volume, length: Path, orientation: Path, unresolved: Path) -> Part:
    keys, part = read_json(sidecar_of(length)), Part("Axon length")
    if keys["PixelsTooCoarse"]:
        part.paragraphs = [
            f"Axon length cannot be measured in pixels larger than {1000 * COARSEST_PIXEL_MM:g} µm. The length maps "
            "are therefore lower bounds, all tracer is marked as unresolved, and length_mm is n/a in the region tables."
        ]
        return part
    part.view = View("2PE", anatomy="background", signal=("length",))
    part.facts["Axon length in the plane of the sections"] = f"{keys['LengthMm']:,.1f} mm"
    part.facts["Tracer too dense to resolve axons"] = f"{keys['UnresolvedShare']:.0%}, including the injection site"
    if keys["LengthMm"] and is_volume(background.grid):
        maps = nifti.read_volume(length), nifti.read_volume(orientation, components=True)
        text = (
            "Top: maximum projections of axon length density, in mm of axon per mm² of section. Within the pink "
            "outlines the axons merge, so their length is a lower bound. Bottom: their orientation in the plane of the "
            "sections. Red is left–right, green anterior–posterior and blue dorsal–ventral; dark has no main direction."
        )
        figure = axons_figure(background, *maps, nifti.read_mask(unresolved, allow_empty=True))
        part.pictures.append(Picture.of(figure, text))
    return part


def axons_methods(length: Path) -> str:
    if read_json(sidecar_of(length))["PixelsTooCoarse"]:
        return ""
    return (
        "Axon length and orientation were measured in the plane of the sections, along the smoothed skeleton of the "
        "tracer mask (Guo–Hall thinning). Cell bodies and confluent label were excluded."
    )
