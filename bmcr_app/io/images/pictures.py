"""PNG and JPEG files."""

from __future__ import annotations

import threading
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, ImageFile

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.images.adjusted import upright
from bmcr_app.io.images.scene import DEFLATE_RATIO, ImageHeader, Scene, check_claim

_OPENING = threading.Lock()


def _open(path: Path) -> ImageFile.ImageFile:
    """Sections are far larger than Pillow expects, so our own limit applies. A caller's pictures keep Pillow's."""
    with _OPENING:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            return Image.open(path)
        finally:
            Image.MAX_IMAGE_PIXELS = limit


class _Picture(Scene):
    """Transparency is dropped."""

    banded = False

    def __init__(self, path: Path, image: ImageFile.ImageFile) -> None:
        channels = 1 if image.mode in ("1", "L", "LA", "P") or image.mode.startswith("I") else 3
        deep = any("16" in str(tile.args) for tile in image.tile)
        dtype = np.dtype(np.uint16 if deep else np.uint8)
        super().__init__(path, ImageHeader((1, channels, image.height, image.width), dtype, rgb=channels == 3))
        self._is_png = image.format == "PNG"
        if image.mode == "P" and image.palette:
            self.palette = np.frombuffer(bytes(image.palette.palette), np.uint8).reshape(-1, 3)
        pixels_a_byte = 8 if image.mode in ("1", "P") else 1
        check_claim(self.header, path.stat().st_size, DEFLATE_RATIO * pixels_a_byte, path)

    def decode(self, plane: int, rows: slice, channels: list[int]) -> Array:
        if self._is_png and self.palette is None:
            pixels = imagecodecs.png_decode(self.path.read_bytes())  # Pillow would cut 16-bit colour to 8
        else:
            with _open(self.path) as image:
                pixels = np.asarray(image.convert("RGB") if self.header.rgb else image)
        planar = np.moveaxis(np.atleast_3d(pixels), 2, 0)[:, rows]
        return planar if channels == list(range(len(planar))) else planar[channels]


def open_picture(path: Path) -> list[Scene]:
    with _open(path) as image:
        if image.format != "MPO" and (frames := getattr(image, "n_frames", 1)) > 1:  # a camera's second is a preview
            raise DataError(f"{path} is an animation of {frames} frames. Save them as a TIFF stack, or one file each.")
        exif = Image.Exif()  # not getexif, which decodes all of a PNG to look behind its pixels
        exif.load(image.info.get("exif", b""))
        return [upright(_Picture(path, image), exif.get(ExifTags.Base.Orientation))]
