"""Pixels of mounted sections and of whole slides, without holding a large one in memory."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.io.images import raster
from bmcr_app.io.images.scene import Scene

_BAND_PIXELS = 2**25


def resized(pixels: Array, rows: int, columns: int) -> Array:
    if pixels.shape[1:] == (rows, columns):
        return pixels
    plain = pixels if pixels.dtype in (np.uint8, np.uint16) else np.nan_to_num(pixels.astype(np.float32))
    return np.array([cv2.resize(channel, (columns, rows), interpolation=cv2.INTER_AREA) for channel in plain])


def area_averages(scene: Scene, plane: int, channels: Sequence[int], shape: Sequence[int]) -> Array:
    """Those channels of a plane at another size, as (channel, *shape). A large one is read in bands."""
    _, count, rows, columns = scene.header.shape
    if not scene.banded or count * rows * columns <= _BAND_PIXELS or tuple(shape) == (rows, columns):
        return resized(scene.read(plane, channels=channels), *shape)
    height = max(1, _BAND_PIXELS // (count * columns * 512)) * 512
    bands = (scene.read(plane, slice(top, top + height), channels) for top in range(0, rows, height))
    return resized(np.concatenate([resized(band, band.shape[1], shape[1]) for band in bands], axis=1), *shape)


def read_reduced(path: Path, shape: tuple[int, ...]) -> Array:
    """Area averages of a section, as (channel, *shape). Transparency is dropped."""
    with raster.open_image(path, photograph=True) as image:
        return area_averages(image, 0, range(image.header.colours), shape)
