"""Place a whole series: by reconstruction or by matching to a volume, with the user's corrections."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.histology import volumes
from bmcr_app.histology.matching import Partner, match_sections
from bmcr_app.histology.placement import Placement, SectionMap
from bmcr_app.histology.planes import MountedSection
from bmcr_app.histology.quality import AlignmentQuality
from bmcr_app.histology.reconstruction import Reconstruction, beside, reconstruct
from bmcr_app.histology.reference import ReferenceVolume, TemplateBrain
from bmcr_app.histology.series import MountedSeries
from bmcr_app.histology.settings import AlignmentSettings
from bmcr_app.histology.thumbnails import MaskedSeries
from bmcr_app.stpt.sums import NATIVE_MM

_MOST_VOXELS = 2**30
_BETWEEN_PLANES_MM = 0.1


@dataclass(frozen=True, eq=False)
class AlignedSeries:
    """Where the sections lie, and how well they fit."""

    placement: Placement
    shown: dict[int, int]
    """By rising depth, each placed section and the one whose image it shows: its own, or its substitute's."""
    qualities: dict[int, AlignmentQuality]
    """Of the sections that show their own image."""
    grid: Grid
    """The native grid, indexed (section, row, column)."""
    doubt: str | None = None
    """How the whole series would fit clearly better, if it would."""
    to_template: Array | None = None
    """The affine fit from the stage to the template's RAS, if a template guided the reconstruction."""


def reconstruct_series(
    masked: MaskedSeries, settings: AlignmentSettings, template: TemplateBrain | None = None, hemisphere: str = "both"
) -> AlignedSeries:
    """Reconstruct a brain from its serial sections (Majka et al. 2016).

    Parameters
    ----------
    masked : MaskedSeries
        The sections. Their orientation becomes that of the stage.
    settings : AlignmentSettings
    template : TemplateBrain, optional
        Constrains the stack's overall shape. Without one, sections are aligned to one another only.
    hemisphere : {"L", "R", "both"}
        What the sections show.

    Returns
    -------
    AlignedSeries
        Its grid is the smallest that holds the sections.
    """
    orientation = masked.series.orientation
    sections = masked.on_stage(masked.aligned_numbers, orientation, settings.pixels_across)
    result = reconstruct(
        sections,
        orientation,
        settings,
        ReferenceVolume.of(template.mask_of(hemisphere), template.image) if template else None,
        one_hemisphere=hemisphere != "both",
        rivals=template.other_hemispheres(hemisphere) if template else {},
    )
    return _with_substitutes(masked, sections, result, orientation, settings)


def match_series(
    masked: MaskedSeries,
    reference: ReferenceVolume,
    grid: Grid,
    orientation: str,
    settings: AlignmentSettings,
    partners: Mapping[int, Partner] | None = None,
    *,
    between_planes: bool = False,
) -> AlignedSeries:
    """Find each section's plane in a volume of the same brain, and register it to that plane.

    Parameters
    ----------
    masked : MaskedSeries
    reference : ReferenceVolume
        The two-photon volume, or the reconstruction of another stain. If it has a tracer layer, the sections' tracer
        channel is compared with that.
    grid : Grid
        The volume's grid, indexed (section, row, column).
    orientation : str
        That of the stage.
    settings : AlignmentSettings
    partners : mapping of int to Partner, optional
        Images of the same sections that are already placed, by section number.
    between_planes : bool
        Whether the sections were cut between the volume's planes, as those of another series are.

    Returns
    -------
    AlignedSeries
    """
    with_tracer = reference.has_tracer
    sections = masked.on_stage(masked.aligned_numbers, orientation, settings.pixels_across, with_tracer=with_tracer)
    searched = grid
    if between_planes:
        parts = max(1, round(grid.spacing[0] / _BETWEEN_PLANES_MM))
        searched = grid.with_spacing(grid.spacing / [parts, 1, 1])
    depths = volumes.stage_positions(searched, orientation)[0]
    result = match_sections(sections, reference, orientation, depths, settings, partners)
    return _with_substitutes(masked, sections, result, orientation, settings, grid)


def placed_sections(
    masked: MaskedSeries, placement: Placement, pixels_across: int, numbers: Sequence[int] | None = None
) -> tuple[list[MountedSection], list[SectionMap]]:
    """Sections of a placed series with their maps, as alignment takes them. By default, all that were aligned."""
    numbers = masked.aligned_numbers if numbers is None else numbers
    sections = masked.on_stage(numbers, placement.orientation, pixels_across)
    return sections, [volumes.map_in_mm(masked.series, placement, section.number) for section in sections]


def partners_from(masked: MaskedSeries, placement: Placement, pixels_across: int) -> dict[int, Partner]:
    """A placed series, for `match_series` to fit later images of the same sections to."""
    sections, maps = placed_sections(masked, placement, pixels_across)
    return {section.number: Partner(section.picture, where) for section, where in zip(sections, maps, strict=True)}


def _with_substitutes(
    masked: MaskedSeries,
    sections: Sequence[MountedSection],
    result: Reconstruction,
    orientation: str,
    settings: AlignmentSettings,
    grid: Grid | None = None,
) -> AlignedSeries:
    """A damaged section shows its substitute's image, and is registered rigidly to it so that its cells are placed."""
    series = masked.series
    aligned = {section.number: section for section in sections}
    maps = dict(zip(aligned, result.maps, strict=True))
    shown = {number: number for number in aligned}
    for number, correction in series.corrections.items():
        if correction.substitute is None or correction.exclude:
            continue
        (damaged,) = masked.on_stage([number], orientation, settings.pixels_across)
        substitute = aligned[correction.substitute]
        where = maps[substitute.number]
        where = replace(where, depth_mm=where.depth_mm + damaged.depth_mm - substitute.depth_mm)
        if not correction.lost and damaged.picture.area_mm2:
            where = beside(damaged, substitute, where)
        maps[number] = where
        shown[number] = substitute.number
    depths = {number: where.depth_mm for number, where in maps.items()}
    in_pixels = {n: replace(where, matrix=series.images[n].mm_to_pixels @ where.matrix) for n, where in maps.items()}
    return AlignedSeries(
        Placement(orientation, in_pixels),
        shown={number: shown[number] for number in sorted(shown, key=depths.__getitem__)},
        qualities=dict(zip(aligned, result.qualities, strict=True)),
        grid=grid or _enclosing_grid(series, sections, result.maps, np.array(list(depths.values()))),
        doubt=result.doubt,
        to_template=result.to_world,
    )


def _enclosing_grid(
    series: MountedSeries, sections: Sequence[MountedSection], maps: Sequence[SectionMap], depths: Array
) -> Grid:
    corners = [volumes.extent_on_plane(where, one.picture.tissue_mm) for one, where in zip(sections, maps, strict=True)]
    gaps = np.diff(np.sort(depths))
    step_mm = float(np.percentile(gaps, 25, method="lower")) if len(gaps) else series.spacing_mm
    pixel_mm = max(NATIVE_MM, min(series.pixel_mm))
    grid = volumes.grid_around(depths, np.concatenate(corners), max(step_mm, NATIVE_MM), pixel_mm, series.orientation)
    if np.prod(grid.shape, dtype=float) > _MOST_VOXELS:
        raise DataError(f"The sections span {grid.extent.round().tolist()} mm. Check the pixel size and the spacing.")
    return grid
