"""Turn a lab's plain folders into raw BIDS. The originals are only read."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from bmcr_app.core.errors import DataError, UnreadableError, UsageError
from bmcr_app.core.geometry import Array
from bmcr_app.io.bids.dataset import DEFAULT_SAMPLE
from bmcr_app.io.bids.names import Names
from bmcr_app.io.bids.raw import register_subject
from bmcr_app.io.files import atomic, remove, sidecar_of, sweep_beside, write_sidecar
from bmcr_app.io.images.raster import list_images, read_image
from bmcr_app.io.tiles.numbering import section_numbers
from bmcr_app.io.tiles.pixels import as_counts
from bmcr_app.io.tiles.series import Acquisition, Section, Series, describe_acquisition, number_ranges
from bmcr_app.io.tiles.stack import common_header, inspect_series
from bmcr_app.io.tiles.tile_table import write_tile_table

Track = Callable[[Sequence[Any]], Iterable[Any]]
"""Wraps a long loop, to show progress."""

_CLASSIC_TIFF_BYTES = 3 * 2**30


def _source_folder(names: Names, kind: str) -> Path:
    sample = names.entities.get("sample", DEFAULT_SAMPLE)
    folder = Names(names.root / "sourcedata", names.entities).folder("")
    return folder / (kind if sample == DEFAULT_SAMPLE else f"sample-{sample}_{kind}")


def _previous_import(names: Names, *, overwrite: bool) -> list[Path]:
    """What an earlier import of this sample wrote."""
    if (in_place := _source_folder(names, "tissuecyte")).exists():
        raise UsageError(f"{in_place} already holds this sample. Give another --subject or --sample.")
    tiles, micr = _source_folder(names, "tiles"), names.folder("micr")
    found = [*micr.glob(f"{names.label}_2PE.*"), *micr.glob(f"{names.label}_chunk-*_2PE.*")]
    found += [path for path in (tiles, sidecar_of(tiles)) if path.exists()]
    if found and not overwrite:
        raise UsageError(f"{found[0]} exists. Give another --subject or --sample, or --overwrite to replace it.")
    return found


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
    return pixels if pixels.dtype == np.uint8 else as_counts(pixels, path)


def write_section(
    folder: Path, names: Names, suffix: str, number: int, pixels: Array, acquisition: Acquisition, *, rgb: bool = False
) -> None:
    """One OME-TIFF, from pixels indexed (channel, row, column)."""
    sizes = dict(zip("XYZ", describe_acquisition(acquisition)["PixelSize"], strict=False))
    large = pixels.nbytes > _CLASSIC_TIFF_BYTES
    tifffile.imwrite(
        folder / names.micr(f"{suffix}.ome.{'btf' if large else 'tif'}", chunk=f"{number:04}").name,
        np.moveaxis(pixels, 0, 2) if rgb else pixels.astype(np.uint8) if pixels.dtype == bool else pixels,
        ome=True,
        bigtiff=large,
        photometric="rgb" if rgb else "minisblack",
        compression="zlib",
        compressionargs={"level": 1},
        tile=(512, 512) if min(pixels.shape[1:]) > 1024 else None,
        metadata={
            "axes": "YXS" if rgb else "CYX",
            **({"Channel": {"Name": list(acquisition.roles)}} if acquisition.roles and not rgb else {}),
            **{f"PhysicalSize{axis}": size for axis, size in sizes.items()},
            **{f"PhysicalSize{axis}Unit": "µm" for axis in sizes},
        },
    )


def _withdraw(previous: Iterable[Path]) -> None:
    """Sidecars go first and are written last, so that a run refuses an import that was stopped half way."""
    for path in sorted(previous, key=lambda path: path.suffix != ".json"):
        remove(path)


@contextmanager
def staged(names: Names, previous: Sequence[Path]) -> Iterator[Path]:
    """A hidden folder whose files replace the `previous` ones in `micr`, if the block succeeds."""
    staging, micr = names.root / f".import-{names.label}", names.folder("micr")
    remove(staging)
    staging.mkdir(parents=True)
    try:
        yield staging
        _withdraw(previous)
        micr.mkdir(parents=True, exist_ok=True)
        for path in list(staging.iterdir()):
            path.rename(micr / path.name)
    finally:
        remove(staging)


def import_sections(
    names: Names,
    folders: Mapping[str, Path],
    acquisition: Acquisition,
    *,
    pattern: str | None = None,
    overwrite: bool = False,
    track: Track = iter,
) -> tuple[int, list[str]]:
    """Write one OME-TIFF a section, from a folder for each role. Returns how many, and warnings."""
    previous, notes = _previous_import(names, overwrite=overwrite), list[str]()
    acquisition = replace(acquisition, roles=tuple(folders))
    files = _pair_channels(folders, pattern, notes)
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
    missing = {}
    with staged(names, previous) as staging:
        for number in track(list(files)):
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
    return len(files) - len(missing), notes


def import_tiles(
    names: Names, series: Series, *, link: bool = False, overwrite: bool = False, track: Track = iter
) -> list[str]:
    """Copy or link tiles below `sourcedata`, with one table of their positions. Returns warnings."""
    previous = _previous_import(names, overwrite=overwrite)
    notes = inspect_series(series)[2]
    folder, moved, lacking = _source_folder(names, "tiles"), list[Section](), list[int]()
    sweep_beside(folder)  # a killed import's copy may be terabytes
    with atomic(folder) as staging:
        for section in track(series.sections):
            (staging / f"{section.number:04}").mkdir(parents=True)
            top = os.path.commonpath([Path(file).parent for file in section.sources])
            places = {file: f"{section.number:04}/{Path(file).relative_to(top)}" for file in section.sources}
            for file, place in places.items():
                (staging / place).parent.mkdir(parents=True, exist_ok=True)
                if not Path(file).is_file():
                    lacking.append(section.number)
                elif link:
                    (staging / place).symlink_to(Path(file).resolve())
                else:
                    shutil.copyfile(file, staging / place)
            moved.append(replace(section, files=[[places[file] for file in files] for files in section.files]))
        write_tile_table(staging / "tiles.tsv", moved)
        _withdraw(set(previous) - {folder})
    acquisition = series.acquisition
    write_sidecar(folder, {**describe_acquisition(acquisition), "StageAxesKnown": acquisition.stage_known})
    register_subject(names.root, names.entities)
    if lacking:
        notes.append(f"{len(lacking)} tile files are missing, in section {number_ranges(sorted(set(lacking)))}.")
    return notes
