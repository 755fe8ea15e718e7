"""Turn mounted sections, or slides with several, into a raw BIDS series."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError, UnreadableError, UsageError
from bmcr_app.core.feedback import Feedback
from bmcr_app.core.geometry import Array
from bmcr_app.importers.catalogue import SourceCatalogue, SourcePlane
from bmcr_app.importers.contact_sheet import SheetPanel
from bmcr_app.importers.options import StatedGeometry
from bmcr_app.importers.overview import ImportOverview, first_middle_last, sample_readable
from bmcr_app.importers.pairing import CHANNEL_WORDS, refuse_mixed_channels
from bmcr_app.importers.staging import staged, write_section
from bmcr_app.io import units
from bmcr_app.io.bids.histology import MAX_SECTIONS, STAINS, default_roles, parse_fluorescent_roles, parse_hemisphere
from bmcr_app.io.bids.names import Names, parse_name
from bmcr_app.io.bids.raw import register_subject
from bmcr_app.io.files import write_sidecar
from bmcr_app.io.images.colours import holds_one_channel, is_one_channel_in_disguise
from bmcr_app.io.images.raster import EXTENSIONS, SCANS
from bmcr_app.io.images.slides import area_averages, resized
from bmcr_app.io.tiles.numbering import section_numbers
from bmcr_app.io.tiles.series import describe_acquisition

_OVERVIEW_MM = 0.06
_SCANNER_PIXELS = 2**28
_SCANNER_TOLERANCE = 0.05


@dataclass(frozen=True)
class Mounting:
    """What the user states about mounted sections. Slides that hold `per_slide` sections each are split.

    A scanner's files are reduced to `scan_pixel_um`. `retrograde_roles` names each channel of fluorescent images.
    """

    hemisphere: str | None = None
    retrograde_roles: Sequence[str] | None = None
    per_slide: int | None = None
    by_columns: bool = False
    scan_pixel_um: float = 3.0


def _is_scan(plane: SourcePlane) -> bool:
    """NDPI and SVS always come from a slide scanner; CZI, Imaris and Zarr do if they are that large."""
    suffix = plane.path.suffix.lower()
    return suffix in SCANS or (suffix not in EXTENSIONS and math.prod(plane.header.shape[2:]) > _SCANNER_PIXELS)


class SeriesImport:
    """One stain's source. Creating it checks all that headers can tell."""

    def __init__(
        self,
        names: Names,
        stain: str,
        catalogue: SourceCatalogue,
        geometry: StatedGeometry,
        mounting: Mounting,
        *,
        pattern: str | None,
        overwrite: bool,
    ) -> None:
        entities, self.suffix = STAINS[stain]
        self.names = own = Names(names.root, {**names.entities, **entities})
        self.stain, self.catalogue, self.mounting, self.notes = stain, catalogue, mounting, list(catalogue.notes)
        self.hemisphere = mounting.hemisphere and parse_hemisphere(mounting.hemisphere, "--hemisphere")
        micr = own.folder("micr")
        self.previous = [path for part in ("", "chunk-*_") for path in micr.glob(f"{own.label}_{part}{self.suffix}.*")]
        if self.previous and not overwrite:
            raise UsageError(
                f"{self.previous[0]} exists. Give another --subject or --sample, or --overwrite to replace it."
            )
        self._check_planes(pattern)
        numbered = catalogue.numbered(section_numbers(catalogue.names, pattern, self.notes), mounting.per_slide)
        self.slides = {number: one for number, one in numbered.items() if isinstance(one, SourcePlane)}
        self.missing = {number: str(one) for number, one in numbered.items() if isinstance(one, UnreadableError)}
        self.splits = 1 if catalogue.has_stacks else mounting.per_slide or 1
        self.is_split = bool(mounting.per_slide) and not catalogue.has_stacks

        planes = catalogue.all_planes
        self.is_scan = any(map(_is_scan, planes))
        if self.is_scan and (plain := [one.path for one in planes if one.path.suffix.lower() in EXTENSIONS]):
            raise DataError(
                f"{plain[0]} lies among a scanner's files, but is an ordinary image. Export all in the same format."
            )
        geometry = replace(geometry, tolerance=_SCANNER_TOLERANCE) if self.is_scan else geometry
        headers = [(one.path, one.header) for one in planes]
        self.acquisition = geometry.settle(headers, len(numbered) * self.splits, self.notes)
        self.stored_pixel_mm = self.acquisition.pixel_mm
        finest = units.pixel_mm(mounting.scan_pixel_um, "--scan-pixel-size") if self.is_scan else 0
        pixel = (max(self.stored_pixel_mm[0], finest), max(self.stored_pixel_mm[1], finest))
        self.acquisition = replace(self.acquisition, pixel_mm=pixel)
        self.is_false_colour = False
        if stain == "retrograde":
            self.acquisition = replace(self.acquisition, roles=self._fluorescent_roles())

    def _check_planes(self, pattern: str | None) -> None:
        catalogue = self.catalogue
        if len(catalogue.all_planes) > MAX_SECTIONS:
            raise DataError(f"{catalogue.source} holds more sections than the limit of {MAX_SECTIONS:,}.")
        for plane in catalogue.all_planes:
            is_stack = len(catalogue.files) == 1 and not self.mounting.per_slide and not _is_scan(plane)
            if plane.header.shape[0] > 1 and not is_stack:
                raise DataError(
                    f"{plane.path} holds {plane.header.shape[0]} planes, which may be focal planes. Save one file "
                    "for each section or slide, or all sections as one stack."
                )
        if pattern is None:
            refuse_mixed_channels(catalogue, CHANNEL_WORDS)

    def _fluorescent_roles(self) -> tuple[str, ...]:
        first, *others = self.slides.values()
        count, stated = len(first.channels), self.mounting.retrograde_roles
        if odd := [one.path for one in others if len(one.channels) != count]:
            raise DataError(
                f"{odd[0]} and {first.path.name} differ in their kind or their channels. Export all in the same way."
            )
        roles = parse_fluorescent_roles(stated, "--retrograde-roles") if stated else default_roles(count)
        if first.is_rgb and (not stated or len(roles) == 1):
            test = holds_one_channel if stated else is_one_channel_in_disguise
            with suppress(UnreadableError):
                shown = [self.slides[number] for number in first_middle_last(list(self.slides))]
                self.is_false_colour = all(test(self._read(plane), plane.path) for plane in shown)
        if self.is_false_colour:
            self.notes.append(f"{self.catalogue.source} is RGB, but shows a single channel, so it is read as one.")
            return ("retrograde",)
        if len(roles) != count:
            raise DataError(
                f"{first.path} has {count} channel(s), but the roles are {', '.join(roles)}. Give one role for each "
                "channel with --retrograde-roles."
            )
        if count > 1 and not stated:
            self.notes.append(
                f"The channels in {self.catalogue.source} are taken for {', '.join(roles)}. "
                "If not, give --retrograde-roles."
            )
        return roles

    def _shape(self, plane: SourcePlane) -> list[int]:
        sizes = zip(plane.header.shape[2:], self.stored_pixel_mm, self.acquisition.pixel_mm, strict=True)
        return [max(1, round(count * stored / new)) for count, stored, new in sizes]

    def _read(self, plane: SourcePlane) -> Array:
        scene, shape = self.catalogue.scene(plane), self._shape(plane)
        pixels = area_averages(scene.level_for(shape[1]) if self.is_scan else scene, plane.plane, plane.channels, shape)
        if not self.is_false_colour:
            return pixels
        if not holds_one_channel(pixels, plane.path):
            raise DataError(f"{plane.path} shows several colours, unlike the others. Give --retrograde-roles.")
        return pixels.max(axis=0, keepdims=True)

    def _sections(self, first: int) -> Iterator[tuple[int, Array]]:
        """The section with that number, or those of the slide whose numbers begin there."""
        pixels = self._read(self.slides[first])
        if not self.is_split:
            yield first, pixels
            return

        from bmcr_app.histology.slides import find_sections  # slow to import

        size, pixel_mm = np.array(pixels.shape[1:]), self.acquisition.pixel_mm
        step = max(_OVERVIEW_MM, *pixel_mm)
        shape = np.maximum(np.rint(size * pixel_mm / step), 1).astype(int)
        overview = resized(pixels, *shape.tolist())
        fluorescent = self.stain == "retrograde"
        found = find_sections(
            overview, step, most=self.splits, by_columns=self.mounting.by_columns, fluorescent=fluorescent
        )
        boxes = np.rint(found * size / shape).astype(int)
        if len(boxes) < self.splits:
            self.notes.append(
                f"{self.slides[first].path} shows {len(boxes)} of {self.splits} sections, which are numbered from "
                f"{first}. If one before them was lost, correct their positions in the table of sections."
            )
        for offset, ((top, left), (bottom, right)) in enumerate(boxes):
            yield first + offset, pixels[:, top:bottom, left:right]

    def _rows_of_sheet(self, pixels: Array, *, rgb: bool) -> dict[str, Array]:
        if len(pixels) == 1 or (rgb and not self.acquisition.roles):
            return {self.stain: pixels}
        roles = self.acquisition.roles or [self.stain] * len(pixels)
        return {f"{role} (channel {i + 1})": pixels[i : i + 1] for i, role in enumerate(roles)}

    def overview(self) -> ImportOverview:
        thumbnails: dict[str, dict[int, SheetPanel]] = {}

        def thumbnails_of(first: int) -> dict[int, dict[str, SheetPanel]]:
            return {
                number: {
                    row: SheetPanel.of(own, self.acquisition.pixel_mm)
                    for row, own in self._rows_of_sheet(pixels, rgb=self.slides[first].is_rgb).items()
                }
                for number, pixels in self._sections(first)
            }

        found = {n: rows for slide in sample_readable(self.slides, thumbnails_of).values() for n, rows in slide.items()}
        for number in first_middle_last(sorted(found)) if found else ():
            for row, thumbnail in found[number].items():
                thumbnails.setdefault(row, {})[number] = thumbnail
        numbers = [first + offset for first in self.slides for offset in range(self.splits)]
        shape = np.max([self._shape(plane) for plane in self.slides.values()], axis=0).tolist()
        sources = {", ".join(self.acquisition.roles or [self.stain]): str(self.catalogue.source)}
        return ImportOverview(self.stain, numbers, sources, shape, self.acquisition, thumbnails, at_most=self.is_split)

    def _sidecar(self) -> dict[str, Any]:
        keys = describe_acquisition(self.acquisition)
        if self.hemisphere:
            keys["Hemisphere"] = self.hemisphere
        if self.stain == "nissl":
            keys["SampleStaining"] = "Nissl"
        if self.missing and not self.mounting.per_slide:
            keys["MissingSections"] = self.missing
        return keys

    def _write(self, folder: Path, first: int) -> None:
        rgb = self.slides[first].is_rgb and not self.is_false_colour
        for number, pixels in self._sections(first):
            write_section(folder, self.names, self.suffix, number, pixels, self.acquisition, rgb=rgb)

    def run(self, feedback: Feedback) -> str:
        """Write one OME-TIFF a section, and say what was written. Warnings are added to `notes`."""
        with staged(self.names, self.previous) as staging:
            for first in feedback.track(list(self.slides), "Importing"):
                try:
                    self._write(staging, first)
                except UnreadableError as error:
                    self.missing[first] = str(error)
            if not (written := list(staging.iterdir())):
                why = next(iter([*self.missing.values(), *self.notes[::-1]]))
                raise DataError(f"No {self.stain} section was found. {why}")
        # The list tells a section that was archived from one that a new import lacks.
        numbers = sorted(int(parse_name(path.name)[0]["chunk"]) for path in written)
        write_sidecar(self.names.micr(f"{self.suffix}.json"), {**self._sidecar(), "ImportedSections": numbers})
        register_subject(self.names.root, self.names.entities)
        self.notes.extend(f"Image {number} leaves a gap: {why}" for number, why in self.missing.items())
        return f"{len(written)} sections ({self.stain})"
