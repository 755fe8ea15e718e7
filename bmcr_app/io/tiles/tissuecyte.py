"""A TissueCyte's own folder. The layout is inferred from others' readers; no real Mosaic file has been tried."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.files import list_folder, natural_key, read_text
from bmcr_app.io.tiles.series import ROLES, UNUSED, ImagingParameters, Section, number_ranges, parse_acquisition
from bmcr_app.io.tiles.stack import MAX_SLOTS
from bmcr_app.io.tiles.tile_folders import TileFiles, TileFolder, TileNames

_MOSAIC = re.compile(r"mosaic.*\.txt", re.IGNORECASE)
_KEY = re.compile(r"\n(?![xy]pos)([^:\n]*):(.*)")
_POSITIONS = [re.compile(rf"{axis}pos[-+0-9 \t]*+:[ \t]*+([-+]?[0-9]++)(?![.,])") for axis in "xy"]
_MM_PER_STAGE_UNIT = 1e-4
_MAX_TILES_A_SECTION = 100_000


@dataclass(frozen=True)
class _Mosaic:
    """A Mosaic file: its keys in lower case, and the (X, Y) in mm that the stage reported for each tile."""

    path: Path
    keys: dict[str, str]
    stage_mm: Array

    def number(self, key: str, default: float | None = None) -> float:
        if key not in self.keys and default is not None:
            return default
        with suppress(KeyError, ValueError):
            if math.isfinite(value := float(self.keys[key].replace(",", "."))):
                return value
        raise DataError(f"{self.path}: {key} is {self.keys.get(key, 'missing')!r}. Write {key}:NUMBER.")


def mosaic_file(folder: Path) -> Path | None:
    return next((path for path in list_folder(folder) if _MOSAIC.fullmatch(path.name)), None)


def _read_mosaic(path: Path) -> _Mosaic:
    text = "\n" + read_text(path, max_bytes=2**24).lower()
    keys = {key.strip(): value.strip() for key, value in _KEY.findall(text)}
    x, y = (np.fromstring(" ".join(axis.findall(text)), sep=" ") for axis in _POSITIONS)
    return _Mosaic(path, keys, np.column_stack([x[: len(y)], y[: len(x)]]) * _MM_PER_STAGE_UNIT)


def _serpentine(mosaic: _Mosaic) -> Array:
    along, across = int(mosaic.number("mrows")), int(mosaic.number("mcolumns"))
    line, place = np.divmod(np.arange(along * across), along)
    place = np.where(line % 2, along - 1 - place, place)
    return np.column_stack([place * mosaic.number("mrowres"), line * mosaic.number("mcolumnres")]) / 1000


def _first_tile(span: tuple[int, int], count: int, section: int, own: _Mosaic | None, folder: Path) -> int:
    """The number of a section's first tile, which must not be guessed from the files if that tile is missing."""
    stated = [int(own.number("startnum"))] if own and "startnum" in own.keys else []
    complete = [span[0]] if span[1] - span[0] == count - 1 else []
    for start in (*complete, *stated, (section - 1) * count, 0):
        if start <= span[0] and span[1] < start + count:
            return start
    raise DataError(
        f"{folder} holds tiles {span[0]} to {span[1]}, which do not fit a mosaic of {count} tiles. "
        "Check mrows, mcolumns and layers, or add startnum:NUMBER to the section's Mosaic file."
    )


def _acquisition(
    mosaic: _Mosaic, layers: int, sidecar: Mapping[str, Any], where: Path, notes: list[str]
) -> ImagingParameters:
    if "PixelSize" not in sidecar:
        sidecar = {**sidecar, "PixelSize": [mosaic.number("xres"), mosaic.number("yres")], "PixelSizeUnits": "um"}
    acquisition = parse_acquisition(sidecar, where, notes)
    spacing = acquisition.spacing_mm or mosaic.number("sectionres") / 1000 / layers
    if layers > 1:
        notes.append(f"The {layers} optical layers of each cut are taken as sections {spacing * 1000:g} µm apart.")
    return replace(acquisition, spacing_mm=spacing, stage_known="StageAxes" in sidecar)


def _stage_axes(sidecar: Mapping[str, Any], where: Path) -> Array:
    """From the stage's (X, Y) to (row, column). The default holds only until the overlaps tell better."""
    given = sidecar.get("StageAxes", ["+Y", "-X"])
    directions = {"+X": (1, 0), "-X": (-1, 0), "+Y": (0, 1), "-Y": (0, -1)}
    names = [str(name).upper() for name in given] if isinstance(given, list) else []
    if set(names) - directions.keys() or sorted(name[1] for name in names) != ["X", "Y"]:
        raise DataError(f'{where}: StageAxes is {given!r}. Give those along column and row, as in ["+Y", "-X"].')
    return np.array([directions[name] for name in reversed(names)]).T


def read_tissuecyte(
    folder: Path, sidecar: Mapping[str, Any], where: Path, notes: list[str]
) -> tuple[ImagingParameters, list[Section]]:
    """Index the folder by its names and Mosaic files. `sidecar` overrides the sizes that they give."""
    if (path := mosaic_file(folder)) is None:
        raise DataError(f"{folder} has no Mosaic_*.txt. Give the folder that holds that file and the section folders.")
    mosaic = _read_mosaic(path)
    layers = max(1, int(mosaic.number("layers", 1))) if mosaic.number("zscan", 0) else 1
    count = int(mosaic.number("mrows") * mosaic.number("mcolumns"))
    if not 0 < count * layers <= _MAX_TILES_A_SECTION:
        raise DataError(f"{path} describes {count * layers} tiles a section. Correct mrows, mcolumns or layers.")
    acquisition = _acquisition(mosaic, layers, sidecar, where, notes)

    cuts: dict[int, tuple[TileFolder, _Mosaic | None, tuple[int, int]]] = {}
    for entry in list_folder(folder):
        if entry.is_dir() and (match := re.fullmatch(r".*-(\d+)", entry.name)) and (tiles := TileFolder(entry)).span:
            if twin := cuts.get(int(match[1])):
                raise DataError(f"{twin[0].path} and {entry} are the same section. Move one of them away.")
            own_file = min(filter(_MOSAIC.fullmatch, tiles.others), key=natural_key, default=None)
            cuts[int(match[1])] = (tiles, _read_mosaic(entry / own_file) if own_file else None, tiles.span)
    if not cuts:
        raise DataError(f"{folder} has no section folder with tiles, such as ID-0001/DATE-TIME-0_01.tif.")
    found, announced = range(min(cuts), max(cuts) + 1), min(int(mosaic.number("sections", 0)), MAX_SLOTS)
    if absent := [n for n in range(1, announced + 1) if n not in found]:
        notes.append(f"Section {number_ranges(absent)} is announced in {path.name} but missing.")
    channels = sorted({channel for tiles, *_ in cuts.values() for channel in tiles.channels})
    if acquisition.roles is None and channels[0] == 1:
        acquisition = replace(acquisition, roles=tuple(dict(enumerate(ROLES, 1)).get(c, UNUSED) for c in channels))

    reported = {n: own.stage_mm[:count] for n, (_, own, _) in cuts.items() if own and len(own.stage_mm) >= count}
    usual = next(iter(reported.values())) if reported else _serpentine(mosaic)
    sections = []
    for cut, (tiles, own, span) in cuts.items():
        start = _first_tile(span, count * layers, cut, own, tiles.path)
        positions = reported.get(cut, usual) @ _stage_axes(sidecar, where)
        for layer in range(layers):
            numbers = range(start + layer * count, start + (layer + 1) * count)
            number = (cut - 1) * layers + layer + 1
            names, files = TileNames(tiles, numbers, channels), TileFiles(tiles, numbers, channels)
            sections.append(Section(number, number * (acquisition.spacing_mm or 0), names, files, positions))
    return acquisition, sections
