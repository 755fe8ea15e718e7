"""Whole two-photon sections, from a source for each channel."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bmcr_app.core.channels import BACKGROUND, INJECTION, TRACER, anatomy_role, kind_of, name_of
from bmcr_app.core.errors import DataError, UnreadableError, UsageError
from bmcr_app.core.feedback import Feedback
from bmcr_app.core.geometry import Array
from bmcr_app.importers.catalogue import SourceCatalogue, SourcePlane
from bmcr_app.importers.contact_sheet import SheetPanel
from bmcr_app.importers.options import StatedGeometry
from bmcr_app.importers.overview import ImportOverview, sample_readable
from bmcr_app.importers.pairing import (
    CHANNEL_LETTERS,
    CHANNEL_WORDS,
    pair_channels,
    refuse_mixed_channels,
    shared_files,
)
from bmcr_app.importers.staging import previous_two_photon, staged, write_section
from bmcr_app.importers.stitchit import follow_recipe
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.raw import register_subject
from bmcr_app.io.files import write_sidecar
from bmcr_app.io.images.colours import holds_one_channel
from bmcr_app.io.tiles.numbering import counter_in_names
from bmcr_app.io.tiles.series import describe_acquisition, number_ranges


def flag_of(role: str) -> str:
    """As the user typed it, such as `--tracer GFP=`."""
    return f"--{kind_of(role)} {name_of(role)}=" if name_of(role) else f"--{kind_of(role)}"


def _size_of(plane: SourcePlane) -> str:
    return f"{plane.header.shape[3]} × {plane.header.shape[2]} pixels"


def _check_planes(catalogue: SourceCatalogue, first: SourceCatalogue) -> None:
    """Every section is one channel, of the size of the `first` channel's."""
    planes, source = catalogue.all_planes, catalogue.source
    usual, usual_type = Counter((_size_of(one), one.header.dtype) for one in planes).most_common(1)[0][0]
    for plane in planes:
        if len(plane.channels) > 1 and not plane.is_rgb:
            raise UsageError(
                f"{plane.path} holds {len(plane.channels)} channels. Pick one for each role, as in {source.place}:1 "
                f"and {source.place}:2."
            )
        if (_size_of(plane), plane.header.dtype) != (usual, usual_type):
            raise DataError(
                f"{plane.path} has {_size_of(plane)} of {plane.header.dtype}, but the others have {usual} of "
                f"{usual_type}. Images of one series must be alike: export it again, or take it out."
            )
    if usual != (wanted := _size_of(first.all_planes[0])):
        raise DataError(
            f"Images in {source} are {usual}, but those in {first.source} are {wanted}. Export all at one size."
        )


class TwoPhotonImport:
    """The channels by role. Creating it checks all that headers can tell."""

    def __init__(
        self,
        names: Names,
        channels: Mapping[str, SourceCatalogue],
        geometry: StatedGeometry,
        *,
        pattern: str | None,
        overwrite: bool,
    ) -> None:
        self.names, self.previous = names, previous_two_photon(names, overwrite=overwrite)
        self.channels = dict(channels)
        self.notes = [note for catalogue in channels.values() for note in catalogue.notes]
        pairs = itertools.permutations(channels, 2)
        self._sharing = {role for role, other in pairs if shared_files(channels[role], channels[other])}
        for role, catalogue in channels.items():
            if pattern is None:
                is_suspect = role in self._sharing and not catalogue.source.pick
                refuse_mixed_channels(catalogue, CHANNEL_WORDS + CHANNEL_LETTERS, any_token=is_suspect)
        self._drop_repeated_channel()
        catalogues = list(self.channels.values())
        geometry, by_recipe = follow_recipe(geometry, catalogues, pattern, self.notes)
        numbered = by_recipe or pair_channels(catalogues, pattern, self.notes)
        self.sections = dict(zip(self.channels, numbered, strict=True))
        self.numbers = sorted(set().union(*self.sections.values()))
        for catalogue in catalogues:
            _check_planes(catalogue, channels[anatomy_role(list(channels))])
            if catalogue.has_stacks and len(catalogue.files) > 1:
                self._check_stacks(catalogue, pattern)
        planes = [plane for catalogue in catalogues for plane in catalogue.all_planes]
        acquisition = geometry.settle([(plane.path, plane.header) for plane in planes], len(self.numbers), self.notes)
        self.acquisition = replace(acquisition, roles=tuple(self.channels))

    def _check_stacks(self, catalogue: SourceCatalogue, pattern: str | None) -> None:
        first, last = catalogue.files[0].name, catalogue.files[-1].name
        if pattern is None and not counter_in_names(catalogue.names):
            raise UsageError(
                f"{catalogue.source} holds several stacks, from {first} to {last}, whose names are not numbered in "
                "sequence. If they are channels, give each role its own file. If they follow one another, give "
                "--number-pattern."
            )
        self.notes.append(f"The stacks in {catalogue.source} follow one another, from {first} to {last}.")

    def _drop_repeated_channel(self) -> None:
        """Tracer is what stands out from the background, so a copy of the background would give maps of zeros."""

        def images(role: str) -> set[SourcePlane]:
            return {replace(plane, path=plane.path.resolve()) for plane in self.channels[role].all_planes}

        for role, other in itertools.combinations([role for role in self.channels if role in self._sharing], 2):
            if role not in self.channels or other not in self.channels or images(role).isdisjoint(images(other)):
                continue
            both = f"{flag_of(role)} and {flag_of(other)}"
            if images(role) != images(other):
                raise UsageError(f"{both} have some of their images in common. Give each only those of its channel.")
            kinds = kind_of(role), kind_of(other)
            if kinds == (TRACER, TRACER):
                raise UsageError(f"{both} are the same images. Pick each tracer's channel, as in SOURCE:2.")
            if (role, other) == (BACKGROUND, TRACER):
                del self.channels[other]
                self.notes.append(
                    f"{both} are the same images, so the brain has one channel, which is registered. It gets no "
                    "tracer maps: for those, give --tracer alone."
                )
            elif role == BACKGROUND and kinds[1] != INJECTION:
                raise UsageError(f"{both} are the same images, so no label would stand out. Leave out --background.")
            else:
                self.notes.append(f"{both} are the same images.")

    def _check_colours(self, role: str, plane: SourcePlane, pixels: Array) -> None:
        if holds_one_channel(pixels, plane.path):
            return
        place = self.channels[role].source.place
        fix = f"Pick a colour for each role, as in --background {place}:red --tracer {place}:green."
        if role in self._sharing:
            raise UsageError(f"{plane.path} is a mix of channels in different colours. {fix}")
        self.notes.append(f"{place} shows several colours, of which the brightest is taken at each pixel. {fix}")

    def _read_channel(self, role: str, number: int) -> Array:
        plane = self.sections[role].get(number) or UnreadableError(f"its {role} image is missing.")
        if isinstance(plane, UnreadableError):
            raise plane
        pixels = self.channels[role].scene(plane).read(plane.plane, channels=plane.channels)
        if not plane.is_rgb:
            return pixels[0]
        self._check_colours(role, plane, pixels)
        return pixels.max(axis=0)  # a grey or false-colour picture has its values in its brightest component

    def _read(self, number: int) -> Array:
        """Values stay as they are, for the run to scale the whole series alike."""
        return np.stack([self._read_channel(role, number) for role in self.channels])

    def _thumbnails(self, number: int) -> dict[str, SheetPanel]:
        pixel_mm = self.acquisition.pixel_mm
        return {role: SheetPanel.of(self._read_channel(role, number)[None], pixel_mm) for role in self.channels}

    def overview(self) -> ImportOverview:
        whole = [n for n in self.numbers if all(isinstance(own.get(n), SourcePlane) for own in self.sections.values())]
        if lacking := sorted(set(self.numbers) - set(whole)):
            self.notes.append(f"Section {number_ranges(lacking)} is missing or damaged in at least one channel.")
        sample = sample_readable(whole, self._thumbnails)
        shown = {role: {number: own[role] for number, own in sample.items()} for role in self.channels}
        sources = {role: str(catalogue.source) for role, catalogue in self.channels.items()}
        shape = self.channels[anatomy_role(list(self.channels))].all_planes[0].header.shape[2:]
        return ImportOverview("two-photon", whole, sources, shape, self.acquisition, shown)

    def run(self, feedback: Feedback) -> str:
        """Write one OME-TIFF a section, and say what was written. Warnings are added to `notes`."""
        missing = {}
        with staged(self.names, self.previous) as staging:
            for number in feedback.track(self.numbers, "Importing"):
                try:
                    write_section(staging, self.names, "2PE", number, self._read(number), self.acquisition)
                except UnreadableError as error:
                    missing[number] = str(error)
            if len(missing) == len(self.numbers):
                raise DataError(f"No section could be read: {next(iter(missing.values()))}")
        gaps = {"MissingSections": missing} if missing else {}
        write_sidecar(self.names.micr("2PE.json"), {**describe_acquisition(self.acquisition), **gaps})
        register_subject(self.names.root, self.names.entities)
        self.notes += [f"Section {number} leaves a gap: {why}" for number, why in missing.items()]
        return f"{len(self.numbers) - len(missing)} sections ({', '.join(self.channels)})"
