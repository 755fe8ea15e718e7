"""The parts of a subject's page for mounted sections, and their methods text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bmcr_app.core.geometry import Array, Grid
from bmcr_app.core.tissue import tissue_threshold
from bmcr_app.core.volume import Volume
from bmcr_app.core.wording import counted
from bmcr_app.histology.alignment import placed_sections
from bmcr_app.histology.extent import spread_over
from bmcr_app.histology.placement import Placement, stage_axes
from bmcr_app.histology.thumbnails import MaskedSeries
from bmcr_app.histology.volumes import map_in_mm, stage_positions
from bmcr_app.io.bids.histology_outputs import StainNames
from bmcr_app.io.images import nifti
from bmcr_app.io.tables.tabular import read_frame
from bmcr_app.report import histology, volumes
from bmcr_app.report.links import View, file_link
from bmcr_app.report.page import Cell, Part, Picture
from bmcr_app.report.registration import quality_facts
from bmcr_app.spaces.resample import sample_nearest
from bmcr_app.spaces.transforms import IDENTITY, TransformPair

_STRIP_SECTIONS = 8
_STRIP_PIXELS = 260
_TITLE_LETTERS = 44


@dataclass(frozen=True, eq=False)
class Outlines:
    """The regions that are outlined on the sections, the way to their space, and what the caption calls them."""

    regions: Volume
    name: str = "the outline of the brain"
    to_regions: TransformPair = IDENTITY

    @classmethod
    def of_brain(cls, image: Volume) -> Outlines:
        return cls(image.with_data((image.data > tissue_threshold(image.data)).view(np.uint8)))


@dataclass(frozen=True, eq=False)
class PlacedStain:
    """A series on its native `grid`, which is indexed (section, row, column)."""

    names: StainNames
    masked: MaskedSeries
    placement: Placement
    grid: Grid
    pixels_across: int


def _strip(stain: PlacedStain, titles: Mapping[int, str], outlines: Outlines) -> Figure:
    """Pictures are turned so that the brain's left, or its back, is on the left, and its top or front is up."""
    grid, orientation = stain.grid, stain.placement.orientation
    step_mm = max(grid.extent[1:].max() / _STRIP_PIXELS, grid.spacing[1:].min())
    _, *in_plane = stage_positions(grid, orientation)
    rows, columns = (np.arange(along[0], along[-1] + step_mm / 2, step_mm) for along in in_plane)
    axes = stage_axes(orientation)
    across, up = (axis for axis in range(3) if not axes[axis, 0])

    def upright(plane: Array) -> Array:
        plane = plane.T if axes[across, 1] else plane
        return plane[:: -int(axes[up].sum()), :: int(axes[across].sum())]

    tiles = []
    sections, maps = placed_sections(stain.masked, stain.placement, stain.pixels_across, list(titles))
    for section, where in zip(sections, maps, strict=True):
        image = section.picture.sampled(where, rows, columns, step_mm, slice(1, 2))[0]
        points = np.stack(np.broadcast_arrays(where.depth_mm, rows[:, None], columns), axis=-1) @ axes.T
        regions = sample_nearest(outlines.regions, outlines.to_regions.transform_points(points))
        tiles.append(histology.Tile(titles[section.number], upright(image), upright(regions)))
    return histology.strip_figure(tiles, np.array(tiles[0].image.shape) * step_mm, "RAS"[across])


def _before_and_after(stain: PlacedStain) -> Picture:
    paths = {"As mounted": stain.names.unaligned_image, "Aligned": stain.names.image()}
    cutting_axis = int(np.abs(stage_axes(stain.placement.orientation)[:, 0]).argmax())
    figure = histology.across_figure({name: nifti.read_volume(path) for name, path in paths.items()}, cutting_axis)
    text = (
        "The stack resliced at right angles to the sections, before (top) and after alignment (bottom). After "
        "alignment, cortical layers and fibre tracts should be continuous, without steps."
    )
    return Picture.of(figure, text)


def _view_of(stain: PlacedStain) -> View:
    return View(stain.names.space, anatomy="fluorescence" if stain.names.stain == "retrograde" else stain.names.stain)


def _section_views(stain: PlacedStain, numbers: Sequence[int]) -> dict[int, View]:
    """Each at the middle of its section."""
    axes = stage_axes(stain.placement.orientation)
    _, row_mm, column_mm = stain.grid.centre @ axes
    depths = {number: map_in_mm(stain.masked.series, stain.placement, number).depth_mm for number in numbers}
    return {number: _view_of(stain).centred(axes @ (depth, row_mm, column_mm)) for number, depth in depths.items()}


def _show_suspects(part: Part, suspects: Any, stain: PlacedStain, outlines: Outlines) -> None:
    """`suspects` are the flagged rows of the table of sections."""
    rows = list(zip(suspects["section"], suspects["score"], suspects["flags"], strict=True))
    worst = sorted(rows, key=lambda row: row[1])[:_STRIP_SECTIONS]
    titles = {number: f"{number}: {flags}"[:_TITLE_LETTERS] for number, _, flags in worst}
    views = _section_views(stain, suspects["section"].tolist())
    picture = Picture.of(_strip(stain, titles, outlines), "The flagged sections with the lowest scores.")
    part.pictures.append(picture.with_places({f"section {number}": views[number] for number in titles}))
    cells = ((Cell(str(n), float(n), link=views[n]), f"{score:.2f}", why) for n, score, why in rows)
    part.table = [("Section", "Alignment score", "Flags"), *cells]
    table = stain.names.table
    folder = table.parent.relative_to(stain.names.names.root).as_posix()
    part.paragraphs = [
        "To flip, rotate or exclude a section, use the Explorer (bmcr explore OUT --edit BIDS), or copy "
        f"{table.name} to derivatives/annotations/{folder} and edit its columns. Then run the same command again."
    ]


def stain_part(stain: PlacedStain, outlines: Outlines, volume_mm3: float, more_facts: Mapping[str, str]) -> Part:
    """How one series was aligned, and which of its sections are suspect."""
    series, table = stain.masked.series, read_frame(stain.names.table)
    aligned = table[table["turned"].notna()]  # a lone section has no score
    numbers, scores, flagged = aligned["section"].to_numpy(), aligned["score"].to_numpy(), aligned["flags"].notna()
    facts = {
        "Sections": f"{len(aligned)} of {len(table)} aligned, typically {series.usual_gap_mm * 1000:g} µm apart",
        "Tissue volume": f"{volume_mm3:,.0f} mm³",
        "Median alignment score (0 to 1)": f"{np.median(scores):.2f}" if np.isfinite(scores).all() else "n/a",
        "Corrected by hand": counted(len(series.corrections), "section"),
        **more_facts,
    }
    evenly = spread_over(len(numbers), _STRIP_SECTIONS + 2)[1:-1] or [0]
    strip = _strip(stain, {int(numbers[i]): f"Section {numbers[i]}" for i in evenly}, outlines)
    pictures = [
        _before_and_after(stain),
        Picture.of(strip, f"Aligned sections with {outlines.name}. The lines should follow the edges of the tissue."),
        Picture.of(
            histology.scores_figure(numbers, scores, flagged.to_numpy()),
            "The alignment score of each section is its squared local normalised cross-correlation with its target. It "
            "should change gradually along the brain. Flagged sections are red.",
            photo=False,
        ).leading_to(file_link(stain.names.table)),
    ]
    part = Part(f"{stain.names.stain.title()} sections", facts, pictures, files=[file_link(stain.names.table)])
    part.view = _view_of(stain)
    if flagged.any():
        _show_suspects(part, aligned[flagged], stain, outlines)
    return part


def reconstruction_part(
    space: str, moved: Path, template: Volume, regions: Volume, quality: Mapping[str, Any], sectors: Sequence[int]
) -> Part:
    """The registration of a reconstruction, which is `moved` into the space, beside the template's image."""
    figure = volumes.registration_figure(nifti.read_volume(moved), template, regions, ("Sections", space))
    text = (
        "The reconstructed brain after registration (top) and the template (bottom). The template's outlines should "
        "follow the same anatomical borders in both."
    )
    facts = {**quality_facts(quality), "Landmark sectors": ", ".join(map(str, sectors)) or "none"}
    return Part(f"Reconstruction in {space}", facts, [Picture.of(figure, text)], view=View(space))
