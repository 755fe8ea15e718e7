"""Whole two-photon sections, from a folder of images for each channel."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.core.feedback import Feedback
from bmcr_app.core.geometry import Array
from bmcr_app.importers.options import announce
from bmcr_app.importers.staging import previous_two_photon, staged, write_section
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.raw import register_subject
from bmcr_app.io.files import write_sidecar
from bmcr_app.io.images.raster import list_images, read_image
from bmcr_app.io.tiles.numbering import section_numbers
from bmcr_app.io.tiles.series import ImagingParameters, describe_acquisition
from bmcr_app.io.tiles.stack import common_header

_OME_TYPES = {"bool": "uint16", "float16": "float32", "int64": "float64", "uint64": "float64"}


def _pair_channels(folders: Mapping[str, Path], pattern: str | None, notes: list[str]) -> dict[int, list[Path | None]]:
    """Each section's file in every channel's folder."""
    numbered, own_notes = [], list[str]()
    for folder in folders.values():
        paths = list_images(folder)
        numbered.append(dict(zip(section_numbers(paths, pattern, own_notes), paths, strict=True)))
    notes.extend(own_notes)
    if any(files.keys() != numbered[0].keys() for files in numbered) and pattern is None:
        # Files can be paired only where their numbers really stand in their names.
        named = all(str(number) in path.name for files in numbered for number, path in files.items())
        shared = set.intersection(*map(set, numbered))
        ends = {(min(files), max(files)) for files in numbered}
        if not named or not shared or (len(ends) > 1 and len({len(files) for files in numbered}) == 1):
            counts = ", ".join(f"{folder} has {len(f)}" for folder, f in zip(folders.values(), numbered, strict=True))
            raise DataError(
                f"The channels' files cannot be paired by their names: {counts} sections, numbered differently. "
                "Give every channel the same sections, or say where the number is with --number-pattern."
            )
    return {number: [files.get(number) for files in numbered] for number in sorted(set().union(*numbered))}


def _read_plane(path: Path | None, role: str) -> Array:
    if path is None:
        raise UnreadableError(f"its {role} image is missing.")
    # A grey or false-colour picture saved as RGB has its values in its brightest component.
    pixels = read_image(path)[0, :3].max(axis=0)
    # Values stay as they are, for the run to scale the whole series alike. OME has no 64-bit integers or half floats.
    return pixels.astype(_OME_TYPES.get(pixels.dtype.name, pixels.dtype), copy=False)


def _check_sizes(folders: Mapping[str, Path], files: Mapping[int, Sequence[Path | None]]) -> None:
    """Every file holds one image, of the background's size."""
    headers = [
        common_header((str(path) for paths in files.values() if (path := paths[i])), folder)
        for i, folder in enumerate(folders.values())
    ]
    for folder, header in zip(folders.values(), headers, strict=True):
        planes, channels, rows, columns = header.shape
        if planes > 1 or (channels > 1 and not header.rgb):
            raise DataError(f"Each file in {folder} holds {planes * channels} images. Save one file for each.")
        if (rows, columns) != headers[0].shape[2:]:
            raise DataError(
                f"Images in {folder} are {columns} × {rows} pixels, but those of the background are "
                f"{headers[0].shape[3]} × {headers[0].shape[2]}. Export all channels at one size."
            )


def import_two_photon(
    names: Names,
    folders: Mapping[str, Path],
    acquisition: ImagingParameters,
    *,
    pattern: str | None,
    overwrite: bool,
    feedback: Feedback,
) -> None:
    """Write one OME-TIFF a section. `folders` is by role, with the background first."""
    previous = previous_two_photon(names, overwrite=overwrite)
    acquisition = replace(acquisition, roles=tuple(folders))
    notes: list[str] = []
    files = _pair_channels(folders, pattern, notes)
    _check_sizes(folders, files)
    missing = {}
    with staged(names, previous) as staging:
        for number in feedback.track(list(files), "Importing"):
            try:
                pixels = np.stack([_read_plane(path, role) for path, role in zip(files[number], folders, strict=True)])
            except UnreadableError as error:
                missing[number] = str(error)
                continue
            write_section(staging, names, "2PE", number, pixels, acquisition)
        if len(missing) == len(files):
            raise DataError(f"No section could be read: {next(iter(missing.values()))}")
    gaps = {"MissingSections": missing} if missing else {}
    write_sidecar(names.micr("2PE.json"), {**describe_acquisition(acquisition), **gaps})
    register_subject(names.root, names.entities)
    notes += [f"Section {number} leaves a gap: {why}" for number, why in missing.items()]
    announce(f"{len(files) - len(missing)} sections ({', '.join(folders)})", names, notes, feedback)
