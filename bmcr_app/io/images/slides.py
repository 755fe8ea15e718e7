"""Pixels of mounted sections and of whole slides, also NDPI and SVS, without holding a large one in memory."""

from __future__ import annotations

import re
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import tifffile

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.images import raster

SCANS = (".ndpi", ".svs")
_BAND_PIXELS = 2**25


def resized(pixels: Array, rows: int, columns: int) -> Array:
    if pixels.shape[1:] == (rows, columns):
        return pixels
    plain = pixels if pixels.dtype in (np.uint8, np.uint16) else np.nan_to_num(pixels.astype(np.float32))
    return np.array([cv2.resize(channel, (columns, rows), interpolation=cv2.INTER_AREA) for channel in plain])


def read_reduced(path: Path, shape: tuple[int, ...]) -> Array:
    """Area averages of a section, as (channel, *shape). Transparency is dropped."""
    header = raster.read_header(path)
    (_, count, rows, columns), keep = header.shape, slice(3 if header.rgb else None)
    if path.suffix.lower() not in raster.TIFF or count * rows * columns <= _BAND_PIXELS:
        return resized(raster.read_image(path)[0, keep], *shape)
    with closing(raster.TiffPlanes(path)) as planes:
        height = max(1, _BAND_PIXELS // (count * columns * 512)) * 512
        bands = (planes.read(0, slice(top, top + height))[keep] for top in range(0, rows, height))
        return resized(np.concatenate([resized(band, band.shape[1], shape[1]) for band in bands], axis=1), *shape)


def _stated_pixel_mm(page: Any) -> float | None:
    if match := re.search(r"MPP\s*=\s*([0-9.]+)", page.description):
        return float(match[1]) / 1000
    per_cm = page.resolution[0] if page.resolutionunit == tifffile.RESUNIT.CENTIMETER else 0
    return 10 / per_cm if per_cm > 100 else None


@dataclass(frozen=True)
class Slide:
    """An image file at the size at which it is imported. `shape` and `pixel_mm` are (row, column)."""

    path: Path
    shape: tuple[int, ...]
    pixel_mm: tuple[float, float]
    rgb: bool
    channels: int
    level: int = 0

    @classmethod
    def open(cls, path: Path, pixel_mm: tuple[float, float], finest_mm: float) -> Slide:
        """A scanner's file is taken at `finest_mm`, if its own pixels are finer. Other images keep theirs."""
        if path.suffix.lower() not in SCANS:
            header = raster.read_header(path)
            if header.shape[0] > 1:
                raise DataError(f"{path} holds {header.shape[0]} planes. Save one file for each section or slide.")
            return cls(path, header.shape[2:], pixel_mm, header.rgb, 3 if header.rgb else header.shape[1])
        with raster.reading(path), tifffile.TiffFile(path) as tiff:
            levels, stated = tiff.series[0].levels, _stated_pixel_mm(tiff.pages[0])
            if levels[0].axes != "YXS":
                raise DataError(f"{path} has the axes {levels[0].axes}. Export one focal plane, as RGB or TIFF.")
            sizes = [level.shape[:2] for level in levels]
        if stated and abs(stated / pixel_mm[1] - 1) > 0.05:
            raise DataError(
                f"{path} was scanned at {stated * 1000:.4g} µm a pixel, but --pixel-size says {pixel_mm[1] * 1000:g}. "
                "Give the scanner's own pixel size."
            )
        pixel = (max(pixel_mm[0], finest_mm), max(pixel_mm[1], finest_mm))
        shape = tuple(max(1, round(n * own / new)) for n, own, new in zip(sizes[0], pixel_mm, pixel, strict=True))
        return cls(path, shape, pixel, True, 3, max(i for i, size in enumerate(sizes) if size[1] >= shape[1]))

    def read(self, shape: tuple[int, ...] | None = None) -> Array:
        """All of it as (channel, row, column), by default at its `shape`."""
        shape = shape or self.shape
        if self.path.suffix.lower() not in SCANS:
            return read_reduced(self.path, shape)
        import zarr

        with raster.reading(self.path), tifffile.TiffFile(self.path) as tiff:
            level = zarr.open(tiff.series[0].aszarr(level=self.level), mode="r")
            height = max(1, _BAND_PIXELS // (3 * level.shape[1] * 512)) * 512
            bands = (np.moveaxis(level[top : top + height, :, :3], 2, 0) for top in range(0, level.shape[0], height))
            return resized(np.concatenate([resized(b, b.shape[1], shape[1]) for b in bands], axis=1), *shape)
