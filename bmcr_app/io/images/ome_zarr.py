"""Read a user's OME-Zarr image, version 0.4 or 0.5."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.images.raster import ImageHeader, reading
from bmcr_app.io.units import mm_per


class ZarrPlanes:
    """The finest level of an image. `shape` is (planes, channels, rows, columns)."""

    def __init__(self, path: Path) -> None:
        import zarr

        self._path = path
        try:
            group = zarr.open_group(str(path), mode="r")
            multiscale = group.attrs.get("ome", group.attrs)["multiscales"][0]
            finest = multiscale["datasets"][0]
            self._folder, self._array = path / finest["path"], group[finest["path"]]
            axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in multiscale["axes"]]
            self._axes = ["c" if axis.get("type") == "channel" else axis["name"].lower() for axis in axes]
            sizes = dict(zip(self._axes, self._array.shape, strict=True))
            self.shape = (sizes.pop("z", 1), sizes.pop("c", 1), sizes.pop("y"), sizes.pop("x"))
        except (OSError, ValueError, KeyError, IndexError, TypeError) as error:
            raise DataError(
                f"{path} is not a complete OME-Zarr image of version 0.4 or 0.5 ({error!r}). Export or copy it again."
            ) from None
        if any(size > 1 for size in sizes.values()):
            raise DataError(f"{path} has the further axes {sizes}. Export a single time point.")
        scale = np.ones(len(axes))
        for step in (*finest.get("coordinateTransformations", ()), *multiscale.get("coordinateTransformations", ())):
            scale *= step.get("scale", 1)
        self.spacing_mm = {
            name: float(size) * mm_per(axis["unit"], path)
            for name, axis, size in zip(self._axes, axes, scale, strict=True)
            if name in "zyx" and axis.get("unit")
        }

    @property
    def header(self) -> ImageHeader:
        sizes = self.spacing_mm
        pixel_mm = (sizes["y"], sizes["x"]) if {"y", "x"} <= sizes.keys() else None
        return ImageHeader(self.shape, np.dtype(self._array.dtype), pixel_mm=pixel_mm)

    def read(self, plane: int, rows: slice) -> Array:
        """Every channel of those rows, as (channel, row, column)."""
        index = {"z": plane, "y": rows, "c": slice(None), "x": slice(None)}
        with reading(self._path):
            band = self._array[tuple(index.get(axis, 0) for axis in self._axes)]
        kept = [axis for axis in self._axes if axis in "cyx"]
        return band.transpose([kept.index(axis) for axis in "cyx" if axis in kept]).reshape(
            self.shape[1], -1, self.shape[3]
        )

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
        return [metadata + sorted(groups[plane // depth]) for plane in range(self.shape[0])]

    def close(self) -> None:
        self._array.store.close()
