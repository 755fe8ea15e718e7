"""Our own OME-Zarr 0.5 stores: sharded, with a pyramid in y and x, and written one section at a time."""

from __future__ import annotations

import filecmp
import itertools
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import zarr

from bmcr_app.core.channels import CELLS, TRACER, kind_of, name_of, of_kind
from bmcr_app.core.geometry import Array, Grid
from bmcr_app.io.files import FORMAT_VERSION, copy_file, remove
from bmcr_app.io.images.shards import CHUNK, SHARD, PlaneWriter, ShardedArray

LABELS = "labels/tracer"
_COLOURS = {
    **dict.fromkeys(("background", "red"), "FF0000"),
    **dict.fromkeys(("tracer", "green"), "00FF00"),
    **dict.fromkeys(("injection", "blue"), "0000FF"),
    "retrograde": "FF00FF",
}
_FURTHER_COLOURS = ("FF00FF", "00FFFF", "FF8000", "FFFF00")


def labels_folder(stain: str = "") -> str:
    return f"{LABELS}-{stain}" if stain else LABELS


def channel_colours(roles: Sequence[str]) -> list[str]:
    """As RRGGBB. The first tracer is green, and each further tracer or channel of cells has a colour of its own."""
    further = [*of_kind(roles, TRACER)[1:], *of_kind(roles, CELLS)]
    own = dict(zip(further, itertools.cycle(_FURTHER_COLOURS)))
    return [own.get(role) or _COLOURS.get(kind_of(role), "FFFFFF") for role in roles]


def level_shapes(rows: int, columns: int) -> list[tuple[int, int]]:
    """Halve until a section fits one chunk, and at least once."""
    shapes = [(rows, columns)]
    while len(shapes) < 2 or max(shapes[-1]) > CHUNK:
        shapes.append(((shapes[-1][0] + 1) // 2, (shapes[-1][1] + 1) // 2))
    return shapes


def _halve(band: Array, *, labels: bool) -> Array:
    """Means of 2 × 2 pixels; for labels the maximum, so that thin axons stay visible from afar."""
    half = np.empty((len(band), (band.shape[1] + 1) // 2, (band.shape[2] + 1) // 2), band.dtype)
    if band.shape[1] % 2:
        band = np.concatenate([band, band[:, -1:]], axis=1)
    pairs = band.shape[2] // 2
    parts = [(band[..., : 2 * pairs], half[..., :pairs]), (band[..., 2 * pairs :].repeat(2, axis=2), half[..., pairs:])]
    for whole, halved in parts:  # an odd last column counts twice
        if labels:
            rows = np.maximum(whole[:, ::2], whole[:, 1::2])
            np.maximum(rows[..., ::2], rows[..., 1::2], out=halved)
        elif halved.size:
            for channel, out in zip(whole, halved, strict=True):
                cv2.resize(channel, out.shape[::-1], out, interpolation=cv2.INTER_AREA)
    return half


class SectionWriter:
    """Takes a section in bands from top to bottom. All but the last must be `CHUNK` rows high, or a multiple.

    The section is written aside, and takes the place of what was in its slot only once the last band has come.
    """

    def __init__(self, pyramid: Pyramid, slot: int) -> None:
        self._pyramid, self._slot, self._rows_left = pyramid, slot, pyramid.grid.shape[1]
        self._aside = pyramid.path / f".{slot:08x}.section"
        self.abandon()
        self._levels = [PlaneWriter(pyramid.array(level), slot, self._aside) for level in range(pyramid.levels)]
        self._aside.mkdir()

    def push(self, band: Array) -> None:
        """`band` is indexed (channel, row, column)."""
        self._rows_left -= band.shape[1]
        for level, writer in enumerate(self._levels):
            band = _halve(band, labels=self._pyramid.labels) if level else band
            writer.push(band)
        if not self._rows_left:
            self._move_in()

    def _move_in(self) -> None:
        outdated = set(self._pyramid.shards(self._slot))
        for shard, new in (pair for level in self._levels for pair in level.written.items()):
            if shard not in outdated or not filecmp.cmp(new, shard, shallow=False):  # spares a backup the same bytes
                shard.parent.mkdir(parents=True, exist_ok=True)
                new.replace(shard)
            outdated.discard(shard)
        for shard in outdated:
            shard.unlink()
        self.abandon()

    def abandon(self) -> None:
        """Drop the bands so far, and leave the slot as it was."""
        remove(self._aside)


@dataclass(frozen=True, eq=False)
class Pyramid:
    """A multiscale image indexed (channel, section, row, column). `grid` is that of the last three axes."""

    path: Path
    grid: Grid
    channels: Sequence[str]
    labels: bool = False

    @property
    def levels(self) -> int:
        return len(level_shapes(*self.grid.shape[1:]))

    def mask_of(self, stain: str = "") -> Pyramid:
        """The mask of the tracer that has this name, or of the one that has none."""
        return Pyramid(self.path / labels_folder(stain), self.grid, (TRACER,), labels=True)

    @property
    def masks(self) -> list[Pyramid]:
        """Those of all the tracers among the channels."""
        return [self.mask_of(name_of(role)) for role in of_kind(self.channels, TRACER)]

    def seal_masks(self) -> None:
        for mask in self.masks:
            mask.seal()
        listed = [mask.path.name for mask in self.masks]
        _set_attributes(self.mask_of().path.parent, {"ome": {"version": "0.5", "labels": listed}})

    def level(self, level: int, mode: str = "r") -> Any:
        return zarr.open_array(str(self.path / str(level)), mode=mode, zarr_format=3)

    def array(self, level: int = 0) -> ShardedArray:
        """The fast way to a box of one section."""
        return ShardedArray.open(self.path / str(level))

    def _shapes(self) -> list[tuple[int, ...]]:
        return [(len(self.channels), self.grid.shape[0], *shape) for shape in level_shapes(*self.grid.shape[1:])]

    def prepare(self) -> None:
        """Create the arrays, or give them these shapes. Sections stay until they are written again, or sealed out."""
        try:
            if [self.level(level).shape for level in range(self.levels)] == self._shapes():
                return
        except (OSError, ValueError):
            pass
        dtype = np.dtype("uint8" if self.labels else "uint16")
        # A chunk as one block of Blosc's is both smaller and faster than in the many that it would choose.
        codec = zarr.codecs.BloscCodec(
            cname="zstd", clevel=1, shuffle="bitshuffle", blocksize=CHUNK * CHUNK * dtype.itemsize
        )
        with tempfile.TemporaryDirectory() as staging:
            group = zarr.create_group(staging, zarr_format=3)
            for level, shape in enumerate(self._shapes()):
                group.create_array(
                    str(level),
                    shape=shape,
                    dtype=dtype,
                    chunks=(1, 1, CHUNK, CHUNK),
                    shards=(1, 1, SHARD, SHARD),
                    compressors=codec,
                    dimension_names=tuple("czyx"),
                    fill_value=0,
                )
            for folder in ("", *map(str, range(self.levels))):
                copy_file(Path(staging, folder, "zarr.json"), self.path / folder / "zarr.json")

    def array_metadata(self) -> list[Path]:
        """The files that `prepare` leaves, and that no section changes."""
        return [self.path / str(level) / "zarr.json" for level in range(self.levels)]

    def _folders(self, slot: int) -> list[Path]:
        channels = range(len(self.channels))
        return [self.path / f"{level}/c/{channel}/{slot}" for level in range(self.levels) for channel in channels]

    def shards(self, slot: int) -> list[Path]:
        """The files that hold one section."""
        return [path for folder in self._folders(slot) for path in sorted(folder.glob("*/*"))]

    def erase(self, slot: int) -> None:
        for folder in self._folders(slot):
            remove(folder)

    def _trim(self) -> None:
        """Remove the levels, channels and sections that are left from when the arrays were larger."""
        counts = {"*": self.levels, "*/c/*": len(self.channels), "*/c/*/*": self.grid.shape[0]}
        for pattern, count in counts.items():
            for folder in list(self.path.glob(pattern)):
                if folder.name.isdecimal() and int(folder.name) >= count:
                    remove(folder)

    def _multiscale(self) -> dict[str, Any]:
        micrometres = (self.grid.spacing * 1000).round(6)
        datasets = []
        for level in range(self.levels):
            factor = np.array([1, 2**level, 2**level])
            steps = [
                {"type": "scale", "scale": [1.0, *(micrometres * factor).tolist()]},
                {"type": "translation", "translation": [0.0, *(micrometres * (factor - 1) / 2).tolist()]},
            ]
            datasets.append({"path": str(level), "coordinateTransformations": steps})
        axes = [{"name": "c", "type": "channel"}, *({"name": a, "type": "space", "unit": "micrometer"} for a in "zyx")]
        return {"name": self.path.name, "axes": axes, "datasets": datasets, "type": "max" if self.labels else "mean"}

    def seal(self, windows: Sequence[float] = ()) -> None:
        """Write the metadata by which viewers know the image. `windows` is each channel's brightest shown value."""
        self._trim()
        ome: dict[str, Any] = {"version": "0.5", "multiscales": [self._multiscale()]}
        if self.labels:
            ome["image-label"] = {"colors": [{"label-value": 1, "rgba": [255, 255, 0, 255]}]}
        else:
            shown = [
                {
                    "label": name,
                    "color": colour,
                    "active": True,
                    "window": {"min": 0, "max": 65535, "start": 0, "end": max(1.0, float(end))},
                }
                for name, colour, end in zip(self.channels, channel_colours(self.channels), windows, strict=True)
            ]
            ome["omero"] = {"channels": shown}
        _set_attributes(self.path, {"ome": ome, "bmcr": {"FormatVersion": FORMAT_VERSION}})

    def unseal(self) -> None:
        """Keep a store that is being rewritten from passing for a finished one."""
        _set_attributes(self.path, {})


def _set_attributes(path: Path, attributes: dict[str, Any]) -> None:
    group = zarr.open_group(str(path), mode="a", zarr_format=3)
    if group.attrs.asdict() != attributes:
        group.attrs.put(attributes)
