"""BIDS chunks: tiles placed by their sidecars, or whole sections placed by their numbers."""

from __future__ import annotations

import itertools
import math
import os
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.io.files import is_stray, read_json
from bmcr_app.io.images.raster import EXTENSIONS
from bmcr_app.io.tiles.series import DEFAULT_ORIENTATION, ImagingParameters, Section, parse_acquisition
from bmcr_app.io.tiles.stack import lattice_step
from bmcr_app.io.units import mm_per

_MATRIX, _AXES = "ChunkTransformationMatrix", "ChunkTransformationMatrixAxis"
_SHARED = ("PixelSize", "PixelSizeUnits", "AnatomicalOrientation", "ChannelRoles", "Hemisphere")
_SAME_PLANE_MM = 2e-4
_NUMBER = rb"-?(?:0|[1-9][0-9]{0,15})(?:\.[0-9]+)?(?:[eE][-+]?[0-9]{1,2})?"
_USUAL_BYTES = 2**13
_Position = tuple[float, float, float | None]


@dataclass(slots=True)
class Chunk:
    """A chunk's image and its own sidecar. A sidecar without an image marks a missing tile.

    They are plain text, since making a `Path` takes as long as reading the sidecar.
    """

    image: str = ""
    sidecar: str = ""


def find_chunks(folder: Path, name: re.Pattern[str]) -> list[dict[int, Chunk]]:
    """Each series' chunks by number. `name` has the groups entities, number, suffix and extension."""
    series: dict[tuple[str, str], dict[int, Chunk]] = defaultdict(lambda: defaultdict(Chunk))
    kinds, strays, top = cache(lambda ending: ending.lower().removeprefix(".ome")), cache(is_stray), f"{folder}{os.sep}"
    for found in filter(None, map(name.fullmatch, os.listdir(folder))):  # noqa: PTH208
        entities, number, suffix, extension = found.groups()
        if strays(entities):
            continue
        if (kind := kinds(extension)) == ".json" and number:
            series[entities, suffix][int(number)].sidecar = top + found[0]
        elif kind == ".zarr" and number:
            raise DataError(
                f"{top}{found[0]} is a chunk in OME-Zarr. Give chunks as OME-TIFF, or one stitched OME-Zarr image."
            )
        elif kind in EXTENSIONS:
            if (chunk := series[entities, suffix][int(number or 1)]).image:
                what = f"{'chunk' if suffix in ('2PE', 'SPIM') else 'section'} {int(number or 1)}"
                raise DataError(f"{chunk.image} and {found[0]} are both {what}. Remove or rename one.")
            chunk.image = top + found[0]
    return [own for key, own in sorted(series.items()) if any(chunk.image for chunk in own.values())]


def example_of(chunks: Mapping[int, Chunk]) -> Path:
    return Path(next(chunk.image for chunk in chunks.values() if chunk.image))


@lru_cache(maxsize=16)
def _only_moves(linear: tuple[tuple[float, ...], ...], axes: tuple[str, ...], sizes: tuple[float, ...]) -> bool:
    scales = dict(zip(axes, np.diag(linear).tolist(), strict=True))
    pairs = zip("XY", sizes, strict=False)
    unscaled = all(min(abs(scales[axis] - 1), abs(scales[axis] / size - 1)) < 0.01 for axis, size in pairs)
    return unscaled and np.abs(linear - np.diag(np.diag(linear))).max() <= 1e-6


def _position_mm(sidecar: Mapping[str, Any], where: Path) -> _Position:
    """The translation as (row, column, z)."""
    try:
        matrix = [tuple(map(float, row)) for row in sidecar[_MATRIX]]
        axes = tuple(axis.upper() for axis in sidecar[_AXES])
        square = {len(matrix), *map(len, matrix)} == {len(axes) + 1}
        valid = sorted(axes) in (["X", "Y"], ["X", "Y", "Z"]) and square and math.isfinite(sum(map(sum, matrix)))
    except (KeyError, ValueError, TypeError, AttributeError):
        valid = False
    if not valid:
        raise DataError(
            f"{where}: {_MATRIX} is {sidecar.get(_MATRIX)!r} with {_AXES} {sidecar.get(_AXES)!r}. Give every chunk "
            'a 4 × 4 matrix with axes ["X", "Y", "Z"], or a 3 × 3 one with ["X", "Y"].'
        )
    linear, unit = tuple(row[:-1] for row in matrix[:-1]), mm_per(sidecar["PixelSizeUnits"], where)
    if not _only_moves(linear, axes, tuple(sidecar["PixelSize"])):
        raise DataError(
            f"{where}: {_MATRIX} turns, flips or scales its chunk ({list(map(list, linear))}), but tiles can only be "
            "moved. Put 1 or the pixel size on its diagonal, and state flips in AnatomicalOrientation."
        )
    at = {axis: row[-1] * unit for axis, row in zip(axes, matrix, strict=False)}
    return at["Y"], at["X"], at.get("Z")


def why_stacks_are_turned(sidecar: Mapping[str, Any], where: Path) -> str | None:
    """Check a matrix. One that flips or scales z is harmless for single planes, so that refusal is only prepared."""
    if _MATRIX not in sidecar or _position_mm(sidecar, where)[2] is None:
        return None
    z = [axis.upper() for axis in sidecar[_AXES]].index("Z")
    scale = float(sidecar[_MATRIX][z][z])
    if any(abs(scale / size - 1) < 0.01 for size in (1, *sidecar["PixelSize"][2:])):
        return None
    orientation = sidecar.get("AnatomicalOrientation", DEFAULT_ORIENTATION)
    return (
        f"{where}: {_MATRIX} {'flips' if scale < 0 else 'scales'} the planes of its chunk (z is multiplied by "
        f"{scale:g}), but AnatomicalOrientation {orientation!r} and PixelSize describe them as they are stored. Put 1 "
        "on its diagonal, and give the direction in which the stored planes run as the orientation's third letter."
    )


class _Twins:
    """Places the chunks whose sidecars repeat the first one's bytes, but for their translation. Most do."""

    def __init__(self, first: str, sidecar: Mapping[str, Any], where: Path) -> None:
        self._pattern, self._axes = None, [axis.upper() for axis in sidecar[_AXES]]
        self._unit, text = mm_per(sidecar["PixelSizeUnits"], where), _head(first)
        starts = list(re.finditer(rb'"%s"\s*:' % _MATRIX.encode(), text))
        if len(starts) != 1 or len(text) == _USUAL_BYTES or text.count(b"{") > 1:
            return
        size, numbers = len(self._axes) + 1, re.compile(_NUMBER).finditer(text, starts[0].end())
        entries = list(itertools.islice(numbers, size * size))
        if [float(entry[0]) for entry in entries] == [value for row in sidecar[_MATRIX] for value in row]:
            cuts = [0, *(at for entry in entries[size - 1 : -1 : size] for at in entry.span()), len(text)]
            fixed = (re.escape(text[start:end]) for start, end in zip(cuts[::2], cuts[1::2], strict=True))
            self._pattern = re.compile((b"(%s)" % _NUMBER).join(fixed))

    def position_mm(self, sidecar: str) -> _Position | None:
        """None if this one must be parsed."""
        if not self._pattern or not (found := self._pattern.fullmatch(_head(sidecar))):
            return None
        at = {axis: float(number) * self._unit for axis, number in zip(self._axes, found.groups(), strict=True)}
        return at["Y"], at["X"], at.get("Z")


def _head(file: str) -> bytes:
    descriptor = os.open(file, os.O_RDONLY)
    try:
        return os.read(descriptor, _USUAL_BYTES)
    finally:
        os.close(descriptor)


def _placed(
    images: list[str], positions: list[_Position], acquisition: ImagingParameters, where: Path
) -> list[Section]:
    places = np.nan_to_num(np.array(positions, float))
    z, order = places[:, 2], np.argsort(places[:, 2], kind="stable")
    groups = [np.sort(group) for group in np.split(order, np.flatnonzero(np.diff(z[order]) > _SAME_PLANE_MM) + 1)]
    planes = [float(z[group].mean()) for group in groups]
    step, sections = lattice_step(planes, acquisition.spacing_mm, where), []
    for plane, group in zip(planes, groups, strict=True):
        files = [(images[i],) for i in group.tolist()]
        names = [file.rpartition(os.sep)[2] for (file,) in files]
        sections.append(Section(1 + round((plane - planes[0]) / step), plane, names, files, places[group, :2]))
    return sections


def read_chunks(
    chunks: Mapping[int, Chunk],
    inherited: Mapping[str, Any],
    inherited_from: Path,
    notes: list[str],
    *,
    with_roles: bool = True,
) -> tuple[ImagingParameters, list[Section]]:
    """Sections from the chunks of one series, by chunk number. Sidecars are read; images are not."""
    first: dict[str, Any] | None = None
    images, positions, numbered, twins = list[str](), list[_Position](), list[tuple[int, Path]](), None
    for number in sorted(chunks):
        chunk = chunks[number]
        image = chunk.image or f"{chunk.sidecar[: -len('.json')]}.ome.tif"
        if twins and chunk.sidecar and (position := twins.position_mm(chunk.sidecar)):
            images.append(image)
            positions.append(position)
            continue
        where = Path(chunk.sidecar) if chunk.sidecar else inherited_from
        sidecar = {**inherited, **(read_json(where) if chunk.sidecar else {})}
        if first is None:
            wanted = {key: value for key, value in sidecar.items() if with_roles or key != "ChannelRoles"}
            first, first_from, acquisition = sidecar, where, parse_acquisition(wanted, where, notes)
        for key in _SHARED:
            if sidecar.get(key) != first.get(key):
                raise DataError(
                    f"{chunk.sidecar or chunk.image}: {key} is {sidecar.get(key, 'missing')!r}, but "
                    f"{first.get(key, 'missing')!r} in {first_from.name}. All chunks of a series must agree."
                )
        if _MATRIX in sidecar or _MATRIX in first:
            images.append(image)
            positions.append(_position_mm(sidecar, where))
            if turned := why_stacks_are_turned(sidecar, where):
                acquisition = replace(acquisition, turned_stacks=turned)
            if not twins and chunk.sidecar:
                twins = _Twins(chunk.sidecar, sidecar, where)
        else:
            numbered.append((number, Path(image)))
    if images and numbered:
        raise DataError(f"{numbered[0][1]} has no {_MATRIX}, but {Path(images[0]).name} has. Give it to every chunk.")
    if images:
        return acquisition, _placed(images, positions, acquisition, first_from)
    if acquisition.spacing_mm is None and len(numbered) > 1:
        raise DataError(f"{first_from}: PixelSize has no third value. Add the distance between sections to it.")
    return acquisition, [Section.whole(n, n * (acquisition.spacing_mm or 0), image) for n, image in numbered]
