"""What a user is told about mounted sections and their retrograde cells, and what to do about it."""

from __future__ import annotations

import difflib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.histology import quality
from bmcr_app.histology.alignment import AlignedSeries
from bmcr_app.histology.retrograde.areas import CellLocations, CellLocator, find_area
from bmcr_app.histology.retrograde.mapping import MappedInjection
from bmcr_app.histology.retrograde.plot_placement import InjectionCentre, PlotDoubt, Unplaced
from bmcr_app.io.tiles.series import number_ranges

_MANY_ON_GLASS = 0.05
_MANY_OUTSIDE = 0.05
_MANY_OFF_TISSUE = 0.02
_MANY_ASTRAY = 0.1
_WIDEST_INJECTION_MM = 5

_ADVICE = {
    quality.FACE_DOWN: (
        "Its mirror image fits its neighbours better, so left and right may be swapped in it. Check the slide, and set "
        "`flip` in the table of sections."
    ),
    quality.MISPLACED: (
        "It fits better elsewhere in the series, so its label may be placed at the wrong level. Check its number, or "
        "set its `position` in the table of sections."
    ),
    quality.POOR: (
        "Its alignment score is low, so its label may be assigned to the wrong regions. Inspect it, and rotate, "
        "exclude or replace it in the table of sections if it is misaligned."
    ),
    quality.SMALL: (
        "It is smaller than both neighbours, so it may be torn and align badly. Edit its mask if tissue was missed, or "
        "give it a `substitute` in the table of sections."
    ),
    quality.FLIPPED: (
        "Its mirror image fits clearly better, so it was taken to be mounted face down. If it was not, its left and "
        "right are now swapped: set `flip` to no in the table of sections."
    ),
    quality.TURNED: (
        f"It was rotated by more than {quality.UPRIGHT_DEGREES}° to fit. Check that it is now upright; if not, set "
        "`rotate` in the table of sections."
    ),
}
_UNPLACED = {
    Unplaced.UNKNOWN_SECTION: "lie on sections that do not exist",
    Unplaced.SECTION_NOT_PLACED: "lie on sections that are excluded or blank",
    Unplaced.MISFIT: "are in plots that do not fit their sections",
    Unplaced.OUTSIDE_IMAGE: "lie outside their section's image",
}
_DOUBTS = {
    PlotDoubt.POOR: (
        "fit their sections poorly, so their cells may be misplaced. Inspect them in the report, and give fiducials"
    ),
    PlotDoubt.ODD: (
        "were rotated or scaled differently from the other plots, so their cells may be misplaced. Check that their "
        "outlines are complete, or give fiducials"
    ),
    PlotDoubt.STRETCHED: (
        "had to be stretched by over 30% in one direction, so their cells may be misplaced. Check their fiducials or "
        "outlines"
    ),
    PlotDoubt.MIRRORED: "fit only as mirror images of what was stated, and were mirrored. Check left and right",
    PlotDoubt.UPSIDE_DOWN: (
        "were turned upside down to fit, but their mirror images fit as well. If the plots' y runs upward, left and "
        "right are SWAPPED: import them with --mirrored"
    ),
    PlotDoubt.FLIPPED: (
        "lie on flipped sections, and fit either way. They were taken as drawn the right way round; if they were drawn "
        "from the flipped slides, write yes in their column mirrored"
    ),
}


def alignment_warnings(stain: str, aligned: AlignedSeries, orientation: str, hemisphere: str) -> Iterator[str]:
    """`orientation` and `hemisphere` are what the user has stated."""
    if aligned.doubt:
        yield (
            f"The {stain} sections would fit clearly better {aligned.doubt}, so their positions are probably WRONG. "
            f"Check the orientation ({orientation}), the spacing and the hemisphere ({hemisphere})."
        )
    flagged = {flag: [n for n, section in aligned.qualities.items() if flag in section.flags] for flag in _ADVICE}
    for flag, numbers in flagged.items():
        if numbers:
            which = f"Each of the {stain.title()} sections" if len(numbers) > 1 else f"{stain.title()} section"
            yield f"{which} {number_ranges(sorted(numbers))} {flag}. {_ADVICE[flag]}"
    if len(flagged[quality.FLIPPED]) > len(aligned.qualities) / 2:
        yield (
            f"Most {stain} sections were flipped to fit. The stated orientation of the sections, or of the two-photon "
            "volume, probably swaps left and right. Check both."
        )


def on_glass_warnings(kept: int, on_glass: int) -> Iterator[str]:
    if on_glass > _MANY_ON_GLASS * (kept + on_glass):
        yield (
            f"{on_glass:,} of {kept + on_glass:,} detections lie beside the tissue of the retrograde sections, and are "
            "not counted. If they are real cells, the tissue masks are too small: edit the masks."
        )


def unplaced_warnings(sections: Array, reasons: Array, known: Sequence[int], listed_in: str) -> Iterator[str]:
    """For plotted cells on those `sections`. `known` are the numbers of the sections that exist."""
    for reason, text in _UNPLACED.items():
        rows = reasons == reason.value
        if not (count := int(rows.sum())):
            continue
        hint = ""
        if reason is Unplaced.UNKNOWN_SECTION:
            hint = f" The sections are {number_ranges(sorted(known))[:120]}."
        elif reason is Unplaced.OUTSIDE_IMAGE and count > _MANY_OUTSIDE * len(reasons):
            hint = " Check the unit, and whether x and y are swapped."
        where = number_ranges(np.unique(sections[rows]).tolist())
        yield (
            f"{count:,} of {len(reasons):,} plotted cells {text} ({where[:200]}), and are NOT counted.{hint} "
            f"They are listed in {listed_in}."
        )


def unplaced_detection_warnings(sections: Array) -> Iterator[str]:
    """`sections` has the section of each detected cell that has no place."""
    if len(sections):
        where = number_ranges(np.unique(sections).tolist())
        text = _UNPLACED[Unplaced.SECTION_NOT_PLACED]
        yield f"{len(sections):,} detected cells {text} ({where}), and are NOT counted."


def sparse_plot_warnings(interval: int) -> Iterator[str]:
    if interval > 1:
        yield (
            f"Only one section in {interval} has cells, but all count as examined, which lowers densities. If the "
            "others were not searched, import the cells with --examined."
        )


def plot_warnings(doubts: Mapping[PlotDoubt, Sequence[int]]) -> Iterator[str]:
    for doubt, sections in doubts.items():
        yield f"The plots of section{'s' * (len(sections) > 1)} {number_ranges(sections)} {_DOUBTS[doubt]}."


def injection_centre_warnings(tracer: str, centre: InjectionCentre) -> Iterator[str]:
    for number, reason in centre.left_out.items():
        yield f"The injection of {tracer} on section {number} is left out: {reason}."
    if centre.width_mm > _WIDEST_INJECTION_MM:
        yield (
            f"The injection of {tracer} spans {centre.width_mm:.1f} mm. If these are two injections, their centre lies "
            "between them, and FLNe may leave out the wrong area. Check the injection's marks."
        )


def off_tissue_warnings(tracer: str, off_tissue: int, cells: int) -> Iterator[str]:
    if off_tissue > _MANY_OFF_TISSUE * cells:
        yield (
            f"{off_tissue:,} of {cells:,} cells of {tracer} lie in their image but off the tissue, so all of its "
            "cells may be misplaced. Check the unit of their coordinates, the direction of y, and the tissue masks."
        )


def injected_area_warnings(tracer: str, injection: MappedInjection, locator: CellLocator, space: str) -> Iterator[str]:
    stated, atlases = injection.native, locator.atlases.values()
    if stated.hemisphere not in ("", injection.hemisphere):
        yield (
            f"The injection of {tracer} is stated as {stated.hemisphere}, but lands in {injection.hemisphere} of "
            f"{space}: LEFT AND RIGHT may be swapped in every output. Check --orientation, the plots and the table."
        )
    if stated.area and atlases and not any(find_area(atlas, stated.area) for atlas in atlases):
        close = difflib.get_close_matches(stated.area, [name for one in atlases for name in one.names.values()], 1)
        hint = f" Is {close[0]!r} meant?" if close else ""
        yield (
            f"No atlas of {space} has the area {stated.area!r}, which is given for {tracer}, so FLNe leaves out the "
            f"area in which its centre lands.{hint}"
        )
    if locator.main is None or injection.location is None:
        return
    injected, at_centre = injection.areas[locator.main], int(injection.location.areas[locator.main][0])
    if not injected:
        yield (
            f"The injection of {tracer} lands in no area of {locator.main}, so its FLNe leaves none out and includes "
            "the intrinsic cells. Check the registration, or state the injected area."
        )
    elif injected != at_centre:
        yield (
            f"The injection of {tracer} lands in {locator.area_name(at_centre) or 'no area'} of {locator.main}, but "
            f"is given as {stated.area}. FLNe leaves out {locator.area_name(injected)}. "
            "Check the registration and the stated area."
        )


def astray_warnings(locations: CellLocations, locator: CellLocator, space: str) -> Iterator[str]:
    assigned = locator.assigned(locations)
    if locator.main and (astray := int((~assigned).sum())) > _MANY_ASTRAY * len(assigned):
        yield (
            f"{astray:,} of {len(assigned):,} cells lie in no area of {locator.main} in {space}, nor within "
            f"{locator.reach_mm * 1000:g} µm of one, so they count in no area. Unless they are subcortical, check the "
            "registration."
        )
