"""Two-photon tiles, from a TissueCyte's folder or from Fiji's list of them."""

from __future__ import annotations

import os
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bmcr_app.core.errors import MissingInputError, UsageError
from bmcr_app.core.feedback import QUIET, Feedback
from bmcr_app.importers.options import ImportTarget, StatedGeometry, announce
from bmcr_app.importers.pixel_size import settle_pixel_size
from bmcr_app.importers.staging import previous_two_photon, source_folder, withdraw
from bmcr_app.importers.tile_overview import tile_overview
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.raw import check_target, register_subject
from bmcr_app.io.files import atomic, sweep_beside, write_sidecar
from bmcr_app.io.tiles.fiji import read_fiji
from bmcr_app.io.tiles.mosaic import mosaic_file
from bmcr_app.io.tiles.series import (
    ImagingParameters,
    Section,
    Series,
    describe_acquisition,
    number_ranges,
    parse_acquisition,
)
from bmcr_app.io.tiles.stack import SectionStack, common_header, inspect_series
from bmcr_app.io.tiles.tile_table import write_tile_table
from bmcr_app.io.tiles.tissuecyte import read_tissuecyte
from bmcr_app.io.tiles.tissuecyte_runs import has_mosaic


def _locate(source: Path) -> Path:
    """A TissueCyte's Mosaic file stands for its folder."""
    if not source.exists():
        raise MissingInputError(f"{source} does not exist. Give a TissueCyte folder or a TileConfiguration.txt.")
    if source.is_file() and source == mosaic_file(source.parent) and "tileconf" not in source.name.lower():
        return source.parent
    return source


def _with_header_sizes(geometry: StatedGeometry, source: Path) -> StatedGeometry:
    """Fiji's list has no sizes, but its tiles may."""
    listed = read_fiji(source, ImagingParameters((1.0, 1.0), 1.0, geometry.orientation, None), [])
    header = common_header((files[0] for files in listed[0].files), source)
    if not geometry.spacing_um and header.spacing_mm and header.shape[0] > 1:
        geometry = replace(geometry, spacing_um=header.spacing_mm * 1000)
    if geometry.pixel_size_um:
        return geometry
    if not header.pixel_mm:
        raise UsageError(f"{source} does not state a pixel size. Give --pixel-size X Y, in µm.")
    return replace(geometry, pixel_size_um=[size * 1000 for size in header.pixel_mm[::-1]])


def _read_series(names: Names, source: Path, geometry: StatedGeometry) -> Series:
    sidecar = geometry.sidecar()
    if source.is_dir() and has_mosaic(source):
        spacing_mm = geometry.spacing_um and geometry.spacing_um / 1000
        return read_tissuecyte(names.entities, source, sidecar, mosaic_file(source) or source, spacing_mm)
    if not (geometry.pixel_size_um and geometry.spacing_um):
        geometry = _with_header_sizes(geometry, source)
        sidecar = geometry.sidecar()
    notes: list[str] = []
    acquisition = parse_acquisition(sidecar, source, notes)
    sections = read_fiji(source, acquisition, notes)
    if len(sections) > 1 and not geometry.spacing_um:
        raise UsageError(f"{source} holds {len(sections)} sections. Give their distance as --spacing Z, in µm.")
    return Series(names.entities, source, acquisition, sections, notes)


def _with_true_pixels(series: Series, stack: SectionStack, sections: Sequence[Section]) -> tuple[Series, list[str]]:
    """A TissueCyte's nominal size gives way to the measured one. The user's stays, with a warning if they differ."""
    parameters = series.acquisition
    if parameters.stage_known:  # Fiji's offsets are in pixels, and so say nothing of their size
        return series, []
    source = "nominal" if parameters.pixel_source == "nominal" else "doubtful"
    stack, notes = settle_pixel_size(stack, sections, source, "the import's tiles.json")
    overrules = parameters.overrules_headers or source == "nominal"  # a tile's header has the nominal size at best
    return replace(series, acquisition=replace(parameters, pixel_mm=stack.pixel_mm, overrules_headers=overrules)), notes


def _copy_section(section: Section, folder: Path, *, link: bool) -> tuple[Section, int]:
    """The section with its files' places in the folder, and how many of them are missing."""
    (folder / f"{section.number:04}").mkdir(parents=True)
    top = os.path.commonpath([Path(file).parent for file in section.sources])
    places = {file: f"{section.number:04}/{Path(file).relative_to(top)}" for file in section.sources}
    missing = 0
    for file, place in places.items():
        (folder / place).parent.mkdir(parents=True, exist_ok=True)
        if not Path(file).is_file():
            missing += 1
        elif link:
            (folder / place).symlink_to(Path(file).resolve())
        else:
            shutil.copyfile(file, folder / place)
    return replace(section, files=[[places[file] for file in files] for files in section.files]), missing


def import_tiles(
    target: ImportTarget, source: Path, geometry: StatedGeometry, *, link: bool = False, feedback: Feedback = QUIET
) -> None:
    """Import two-photon tiles into the dataset's `sourcedata`, with one table of their stage positions.

    Parameters
    ----------
    target : ImportTarget
        The dataset and the subject.
    source : Path
        A TissueCyte folder of one or more runs, a TileConfiguration.txt, or a folder with one for each section.
    geometry : StatedGeometry
        The orientation, and any sizes in µm, which overrule the source's. Tiles from Fiji need a pixel size, unless
        their headers have one.
    link : bool
        Whether to link to the tiles instead of copying them.
    feedback : Feedback
        Receives messages, warnings and progress.
    """
    source = _locate(source.absolute())
    check_target(target.bids, [source])
    names = target.names()
    series = _read_series(names, source, geometry)
    previous = previous_two_photon(names, overwrite=target.overwrite)
    stack, planes, notes = inspect_series(series)
    series, of_pixels = _with_true_pixels(series, stack, planes)
    notes += of_pixels
    overview = tile_overview(series, replace(stack, pixel_mm=series.acquisition.pixel_mm), planes)
    feedback.say(overview.describe())
    if target.dry_run:
        feedback.warn_all(notes)
        overview.write_sheet(names, feedback, dry_run=True)
        return
    folder = source_folder(names, "tiles")
    copies: list[Section] = []
    lacking: list[int] = []
    sweep_beside(folder)  # a killed import's copy may be terabytes
    with atomic(folder) as staging:
        for section in feedback.track(series.sections, "Importing"):
            copy, missing = _copy_section(section, staging, link=link)
            copies.append(copy)
            lacking += [section.number] * missing
        write_tile_table(staging / "tiles.tsv", copies)
        withdraw(set(previous) - {folder})
    acquisition = series.acquisition
    checks = {"StageAxesKnown": acquisition.stage_known, "PixelSizeChecked": True}
    write_sidecar(folder, {**describe_acquisition(acquisition), **checks})
    register_subject(names.root, names.entities)
    if lacking:
        notes.append(f"{len(lacking)} tile files are missing, in section {number_ranges(sorted(set(lacking)))}.")
    tiles = sum(len(section.names) for section in series.sections)
    announce(f"{tiles} tiles in {len(planes)} section(s)", names, notes, feedback)
    overview.write_sheet(names, feedback, dry_run=False)
