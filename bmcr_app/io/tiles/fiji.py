"""The TileConfiguration.txt of Fiji's stitching plugin."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.io.files import list_folder, read_text
from bmcr_app.io.tiles.numbering import section_numbers
from bmcr_app.io.tiles.series import ImagingParameters, Section

_NAMES = ("tileconfiguration.txt", "tileconfiguration.registered.txt")
_MOST_PLANES_OFF = 0.35
_TILE = re.compile(r'"?([^;]+?)"?\s*;[^;]*;\s*\(([^)]*)\)[\s;]*')


def _read_tiles(path: Path) -> dict[int, dict[str, tuple[float, float]]]:
    """(row, column) offsets in pixels, by plane and file name. Registering leaves z a fraction of a plane off."""
    planes: dict[int, dict[str, tuple[float, float]]] = defaultdict(dict)
    first_z = None
    for number, line in enumerate(map(str.strip, read_text(path, max_bytes=2**27).split("\n")), start=1):
        if line.startswith("#") or not line.strip(";") or not (";" in line or "(" in line):
            continue
        match = _TILE.fullmatch(line)
        try:
            x, y, *z = (float(value) for value in (match[2] if match else "").split(","))
        except ValueError:
            match = None
        if not match or len(z) > 1 or not np.isfinite([x, y, *z]).all():
            raise DataError(f"{path}, line {number}: {line[:80]!r} is not a tile. Write name.tif; ; (460.0, 0.0).")
        depth = z[0] if z else 0.0
        first_z = depth if first_z is None else first_z
        if abs(depth - first_z - round(depth - first_z)) > _MOST_PLANES_OFF:
            raise DataError(
                f"{path}, line {number}: z is {depth - first_z:g} from the first tile's, which is not a whole number "
                "of sections. Tiles are not interpolated between planes: round the third numbers."
            )
        plane = planes[round(depth - first_z)]
        if match[1] in plane:
            raise DataError(f"{path}, line {number}: {match[1]!r} is listed twice. Keep one.")
        plane[match[1]] = (y, x)
    if not planes:
        raise DataError(f"{path} lists no tile. Give a TileConfiguration.txt with lines like name.tif; ; (0.0, 0.0).")
    return planes


def _configuration_in(folder: Path) -> Path | None:
    present = {path.name.lower(): path for path in list_folder(folder)}
    return next((present[name] for name in _NAMES if name in present), None)


def _section(path: Path, tiles: dict[str, tuple[float, float]], number: int, acquisition: ImagingParameters) -> Section:
    present = {entry.name.casefold(): entry.name for entry in list_folder(path.parent)}
    names = [name.replace("\\", "/") for name in tiles]
    # A list made on Windows or macOS may differ from the files in letter case.
    names = [name if (path.parent / name).exists() else present.get(name.casefold(), name) for name in names]
    positions = np.array(list(tiles.values())) * acquisition.pixel_mm
    files = [[str(path.parent / name)] for name in names]
    return Section(number, number * (acquisition.spacing_mm or 0), names, files, positions)


def read_fiji(source: Path, acquisition: ImagingParameters, notes: list[str]) -> list[Section]:
    """One file, whose z (if it has one) counts sections; or a folder with a subfolder for each section."""
    if single := _configuration_in(source) if source.is_dir() else source:
        planes = _read_tiles(single)
        return [_section(single, tiles, z - min(planes) + 1, acquisition) for z, tiles in sorted(planes.items())]
    paths = [path for folder in list_folder(source) if folder.is_dir() and (path := _configuration_in(folder))]
    if not paths:
        raise DataError(f"{source} holds no Mosaic_*.txt and no TileConfiguration.txt, nor do its subfolders.")
    sections = []
    for number, path in zip(section_numbers([path.parent for path in paths], None, notes), paths, strict=True):
        tiles, *others = _read_tiles(path).values()
        if others:
            raise DataError(f"{path} has several z offsets, but each subfolder must hold one section.")
        sections.append(_section(path, tiles, number, acquisition))
    return sections
