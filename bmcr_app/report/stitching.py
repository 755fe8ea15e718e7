"""The part of a subject's page that shows how its tiles were put together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.io.tables.tabular import read_frame
from bmcr_app.report import sections, volumes
from bmcr_app.report.links import View
from bmcr_app.report.page import Part, Picture
from bmcr_app.report.stitched_crops import StitchedSections, middle_section, tile_corner
from bmcr_app.stpt.sums import is_volume


@dataclass(frozen=True, eq=False)
class Tiling:
    """The `table` of the tiles' places, their `shape`, the stage's error, and the shading `fields` by role."""

    table: Path
    shape: tuple[int, ...]
    refined: bool
    drift_pixels: float | None
    fields: Mapping[str, Array]


def stitching_part(stitched: StitchedSections, background: Volume, right: str, tiling: Tiling | None) -> Part:
    """`right` is the direction in which columns increase. Sections that came whole have no `tiling`."""
    part, (number, section) = Part("Stitching", view=View("2PE", anatomy="background")), middle_section(stitched)
    places, shape, corner = np.zeros((0, 2)), np.zeros(2), None
    if tiling:
        tiles, shape = read_frame(tiling.table, usecols=["section", "row", "column"]), np.array(tiling.shape)
        places = tiles.loc[tiles["section"] == number, ["row", "column"]].to_numpy()
        corner = tile_corner(stitched, number, section, places, shape)
        part.facts["Tile positions"] = "refined from the overlaps" if tiling.refined else "as recorded by the stage"
        if tiling.drift_pixels is not None:
            part.facts["Stage error between neighbouring tiles"] = f"{tiling.drift_pixels:.1f} pixels (90th percentile)"
    figure = sections.seams_figure(section, places * stitched.pixel_mm, shape * stitched.pixel_mm, corner, right)
    text = "One section in the orientation in which it was imaged. It should show no seams and no doubled structures."
    view = View("2PE", anatomy="background").centred(stitched.middle_of(stitched.slots[number]))
    part.pictures.append(Picture.of(figure, text).leading_to(view))
    if tiling and tiling.fields:
        text = (
            "The flat field of each channel, by which every tile is divided. It should be smooth and show no anatomy."
        )
        part.pictures.append(Picture.of(sections.shading_figure(tiling.fields), text))
    if is_volume(background.grid):
        text = (
            "Three planes through the stack, in the orientation that was stated for it. Dorsal should be up in the "
            "coronal and sagittal planes; if it is not, correct the orientation. Black stripes are missing sections."
        )
        part.pictures.append(Picture.of(volumes.overview_figure(background), text))
    return part


def stitching_methods(tiling: Tiling | None) -> str:
    if tiling is None:
        return "Sections were supplied as whole images, and needed no stitching."
    shading = f"flat-field corrected ({', '.join(tiling.fields)}), " if tiling.fields else ""
    places = "by cross-correlation of their overlaps" if tiling.refined else "at their stage positions"
    return f"Tiles were {shading}placed {places} and blended linearly."
