"""Turn a folder of mounted sections, or of slides with several, into a raw BIDS series."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError, UnreadableError, UsageError
from bmcr_app.core.feedback import Feedback
from bmcr_app.core.geometry import Array
from bmcr_app.importers.staging import staged, write_section
from bmcr_app.io import units
from bmcr_app.io.bids.histology import MAX_SECTIONS, STAINS, default_roles, parse_fluorescent_roles, parse_hemisphere
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.raw import register_subject
from bmcr_app.io.files import list_folder, write_sidecar
from bmcr_app.io.images import raster
from bmcr_app.io.images.slides import SCANS, Slide, resized
from bmcr_app.io.tiles.numbering import section_numbers
from bmcr_app.io.tiles.series import ImagingParameters, describe_acquisition

_OVERVIEW_MM = 0.06


@dataclass(frozen=True)
class Mounting:
    """What the user states about mounted sections. Slides that hold `per_slide` sections each are split.

    NDPI and SVS scans are reduced to `scan_pixel_um`. `retrograde_roles` names each channel of fluorescent images.
    """

    hemisphere: str | None = None
    retrograde_roles: Sequence[str] | None = None
    per_slide: int | None = None
    by_columns: bool = False
    scan_pixel_um: float = 3.0


@dataclass(frozen=True)
class SeriesImport:
    """One stain's folder. Creating it checks all that can be checked without reading a pixel."""

    names: Names
    stain: str
    acquisition: ImagingParameters
    mounting: Mounting
    slides: dict[int, Slide]
    previous: list[Path]
    missing: dict[int, str]
    notes: list[str]

    @classmethod
    def of(
        cls,
        names: Names,
        stain: str,
        folder: Path,
        acquisition: ImagingParameters,
        mounting: Mounting,
        *,
        pattern: str | None,
        overwrite: bool,
    ) -> SeriesImport:
        if mounting.hemisphere:
            mounting = replace(mounting, hemisphere=parse_hemisphere(mounting.hemisphere, "--hemisphere"))
        if mounting.retrograde_roles:
            stated_roles = parse_fluorescent_roles(mounting.retrograde_roles, "--retrograde-roles")
            acquisition = replace(acquisition, roles=stated_roles)
        scan_pixel_mm = units.pixel_mm(mounting.scan_pixel_um, "--scan-pixel-size")
        entities, suffix = STAINS[stain]
        own = Names(names.root, {**names.entities, **entities})
        notes: list[str] = []
        previous = [p for part in ("", "chunk-*_") for p in own.folder("micr").glob(f"{own.label}_{part}{suffix}.*")]
        if previous and not overwrite:
            raise UsageError(f"{previous[0]} exists. Give another --subject or --sample, or --overwrite to replace it.")
        paths = [path for path in list_folder(folder) if path.suffix.lower() in (*raster.EXTENSIONS, *SCANS)]
        if not 0 < len(paths) <= MAX_SECTIONS:
            raise DataError(
                f"{folder} holds {len(paths)} TIFF, PNG, JPEG, NDPI or SVS images. Give the folder that holds the "
                f"images themselves, 1 to {MAX_SECTIONS:,} of them."
            )
        slides, missing = {}, {}
        for number, path in sorted(zip(section_numbers(paths, pattern, notes), paths, strict=True)):
            try:
                slides[number] = Slide.open(path, acquisition.pixel_mm, scan_pixel_mm)
            except UnreadableError as error:
                missing[number] = str(error)
        if not slides:
            raise DataError(f"No section could be read: {next(iter(missing.values()))}")
        first = next(iter(slides.values()))
        for slide in slides.values():
            if slide.pixel_mm != first.pixel_mm or (stain == "retrograde" and slide.channels != first.channels):
                raise DataError(
                    f"{slide.path} and {first.path.name} differ in their kind or their channels. Export all alike."
                )
        roles = (acquisition.roles or default_roles(first.channels)) if stain == "retrograde" else None
        if roles and len(roles) != first.channels:
            raise DataError(
                f"{first.path} has {first.channels} channel(s), but the roles are {', '.join(roles)}. Name each."
            )
        if roles and first.channels > 1 and not acquisition.roles:
            notes.append(f"The channels in {folder} are taken for {', '.join(roles)}. If not, give --retrograde-roles.")
        acquisition = replace(acquisition, pixel_mm=first.pixel_mm, roles=roles)
        return cls(own, stain, acquisition, mounting, slides, previous, missing, notes)

    def _sections(self, number: int) -> Iterator[tuple[int, Array]]:
        slide = self.slides[number]
        pixels = slide.read()
        per_slide = self.mounting.per_slide
        if not per_slide:
            yield number, pixels
            return

        from bmcr_app.histology.slides import find_sections  # slow to import

        step = max(_OVERVIEW_MM, *slide.pixel_mm)
        shape = np.maximum(np.rint(np.multiply(slide.shape, slide.pixel_mm) / step), 1).astype(int)
        overview = resized(pixels, *shape.tolist())
        fluorescent = self.stain == "retrograde"
        found = find_sections(
            overview, step, most=per_slide, by_columns=self.mounting.by_columns, fluorescent=fluorescent
        )
        boxes = np.rint(found * slide.shape / shape).astype(int)
        first = (number - min(1, *self.slides)) * per_slide + 1
        if len(boxes) < per_slide:
            self.notes.append(
                f"{slide.path} shows {len(boxes)} of {per_slide} sections, which are numbered from {first}. "
                "If one before them was lost, correct their positions in the table of sections."
            )
        for offset, ((top, left), (bottom, right)) in enumerate(boxes):
            yield first + offset, pixels[:, top:bottom, left:right]

    def run(self, feedback: Feedback) -> int:
        """Write one OME-TIFF a section, and return how many. Warnings are added to `notes`."""
        suffix, written = STAINS[self.stain][1], []
        with staged(self.names, self.previous) as staging:
            for number in feedback.track(list(self.slides), "Importing"):
                rgb = self.slides[number].rgb
                try:
                    for section, pixels in self._sections(number):
                        write_section(staging, self.names, suffix, section, pixels, self.acquisition, rgb=rgb)
                        written.append(section)
                except UnreadableError as error:
                    self.missing[number] = str(error)
            if not written:
                raise DataError(
                    f"No {self.stain} section was found. {next(iter([*self.missing.values(), *self.notes[::-1]]))}"
                )
        keys = describe_acquisition(self.acquisition)
        keys["ImportedSections"] = written  # tells a section that was archived from one that a new import lacks
        if self.mounting.hemisphere:
            keys["Hemisphere"] = self.mounting.hemisphere
        if self.stain == "nissl":
            keys["SampleStaining"] = "Nissl"
        if self.missing and not self.mounting.per_slide:
            keys["MissingSections"] = self.missing
        write_sidecar(self.names.micr(f"{suffix}.json"), keys)
        register_subject(self.names.root, self.names.entities)
        self.notes.extend(f"Image {number} leaves a gap: {why}" for number, why in self.missing.items())
        return len(written)
