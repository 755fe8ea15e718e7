"""A user's OME-Zarr: one image, or the several that bioformats2raw puts below one root."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.images.scene import BEST_RATIO, ImageHeader, Scene, as_pixel, check_claim, plane_axis
from bmcr_app.io.units import mm_per

_AXES_OF_TYPES = {"channel": "c", "time": "time"}


def _ome_keys(group: Any) -> Any:
    """Version 0.5 keeps them under `ome`."""
    return group.attrs.get("ome", group.attrs)


def _axis_name(axis: dict[str, str]) -> str:
    name = _AXES_OF_TYPES.get(axis.get("type", ""), axis["name"].lower())
    return "time" if name == "t" else name


def _stored_bytes(folder: Path, enough: int) -> int:
    total = 0
    for top, _, names in os.walk(folder, followlinks=True):
        for name in names:
            if (total := total + Path(top, name).stat().st_size) > enough:
                return total
    return total


class ZarrScene(Scene):
    """The finest level of an image, whose group lies in `folder`."""

    def __init__(self, path: Path, group: Any, folder: Path) -> None:
        keys = _ome_keys(group)
        multiscale = keys["multiscales"][0]
        finest = multiscale["datasets"][0]
        self._folder, self._array = folder / finest["path"], group[finest["path"]]
        stated = multiscale.get("axes", "tczyx")  # before version 0.3 there were always these five
        axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in stated]
        self._axes = [_axis_name(axis) for axis in axes]
        sizes = dict(zip(self._axes, self._array.shape, strict=True))
        channels, rows, columns = sizes.pop("c", 1), sizes.pop("y"), sizes.pop("x")
        self._along = plane_axis(sizes, path) or "z"
        if self._along not in ("z", "time"):
            raise DataError(f"{path} has the further axis {self._along!r}. Export it with z, channels, y and x only.")
        scale = np.ones(len(axes))
        for step in (*finest.get("coordinateTransformations", ()), *multiscale.get("coordinateTransformations", ())):
            scale *= step.get("scale", 1)
        if (scale < 0).any():
            raise DataError(f"{path} has the scale {scale.tolist()}, which flips it. State flips in the orientation.")
        size_mm = {
            name: float(size) * mm_per(axis["unit"], path)
            for name, axis, size in zip(self._axes, axes, scale, strict=True)
            if name in ("z", "y", "x") and axis.get("unit")
        }
        header = ImageHeader(
            (sizes.get(self._along, 1), channels, rows, columns),
            np.dtype(self._array.dtype),
            pixel_mm=as_pixel(size_mm.get("y"), size_mm.get("x")),
            spacing_mm=size_mm.get("z") or None,
            name=str(multiscale.get("name") or ""),
            channel_names=tuple(str(one.get("label", "")) for one in keys.get("omero", {}).get("channels", ())),
            timed=self._along == "time",
        )
        super().__init__(path, header)
        # Blank chunks are not stored, so a store need only be able to hold one plane.
        one_plane = ImageHeader((1, 1, rows, columns), header.dtype)
        check_claim(one_plane, _stored_bytes(self._folder, one_plane.nbytes // BEST_RATIO), BEST_RATIO, path)

    def decode(self, plane: int, rows: slice, channels: list[int]) -> Array:
        index = {self._along: plane, "y": rows, "c": channels, "x": slice(None)}
        band = self._array.oindex[tuple(index.get(axis, 0) for axis in self._axes)]
        kept = [axis for axis in self._axes if axis in ("c", "y", "x")]
        ordered = band.transpose([kept.index(axis) for axis in "cyx" if axis in kept])
        return ordered.reshape(len(channels), -1, self.header.shape[3])

    def files_by_plane(self) -> list[list[str]]:
        """The chunk files of each plane, so that a change inside the store redoes only the planes it touches."""
        z = self._axes.index("z") if "z" in self._axes else None
        depth = 1 if z is None else (self._array.shards or self._array.chunks)[z]
        groups, start = defaultdict(list), len(str(self._folder))
        for folder, _, names in os.walk(self._folder, followlinks=True):
            for file in (f"{folder}/{name}" for name in names):
                if len(indices := re.findall(r"\d+", file[start:])) == len(self._axes):
                    groups[0 if z is None else int(indices[z])].append(file)
        metadata = [str(path) for path in (self._folder / "zarr.json", self._folder / ".zarray") if path.exists()]
        return [metadata + sorted(groups[plane // depth]) for plane in range(self.header.shape[0])]


def is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr" or (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


def open_zarr(path: Path, closing: ExitStack) -> list[Scene]:
    import zarr

    try:
        root = zarr.open_group(str(path), mode="r")
        closing.callback(root.store.close)
        if "multiscales" in _ome_keys(root):
            return [ZarrScene(path, root, path)]
        if "plate" in _ome_keys(root):
            raise DataError(f"{path} is a plate of wells. Give the folder of one of its images.")
        names = sorted((name for name in root.group_keys() if name.isdecimal()), key=int) or ["0"]
        return [ZarrScene(path, root[name], path / name) for name in names]
    except (OSError, ValueError, KeyError, IndexError, TypeError) as error:
        raise DataError(
            f"{path} is not a complete OME-Zarr image of version 0.4 or 0.5 ({error!r}). Export or copy it again."
        ) from None
