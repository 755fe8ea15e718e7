"""Scenes as their headers say they are meant: turned upright, calibrated, coloured, or joined into one stack."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.io.images.scene import Scene

_EXIF = {  # transpose, then reverse the rows, then the columns
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}
_SIGNED = (-32768.0, 1.0)


class _Upright(Scene):
    def __init__(self, stored: Scene, orientation: int) -> None:
        self._stored, self._orientation = stored, orientation
        header = stored.header
        transposed = _EXIF[orientation][0]
        if transposed:
            planes, channels, rows, columns = header.shape
            pixel = header.pixel_mm and (header.pixel_mm[1], header.pixel_mm[0])
            header = replace(header, shape=(planes, channels, columns, rows), pixel_mm=pixel)
        note = "turned or mirrored as its orientation tag (EXIF) says, which Fiji may not show"
        super().__init__(stored.path, replace(header, notes=(*header.notes, note)))
        self.banded, self.palette = stored.banded and not transposed, stored.palette

    def decode(self, plane: int, rows: slice, channels: list[int]) -> Array:
        transposed, upside_down, mirrored = _EXIF[self._orientation]
        if upside_down:
            height = self.header.shape[2]
            rows = slice(height - rows.stop, height - rows.start)
        if transposed:
            pixels = self._stored.read(plane, channels=channels).swapaxes(1, 2)[:, rows]
        else:
            pixels = self._stored.read(plane, rows, channels)
        return np.ascontiguousarray(pixels[:, :: -1 if upside_down else 1, :: -1 if mirrored else 1])


def upright(scene: Scene, orientation: object) -> Scene:
    """The scene as a viewer shows it, by the orientation tag of EXIF and TIFF."""
    return _Upright(scene, orientation) if isinstance(orientation, int) and orientation in _EXIF else scene


class Calibrated(Scene):
    """A polynomial of the stored values. ImageJ saves signed 16-bit images so, shifted by 32,768."""

    def __init__(self, stored: Scene, coefficients: Sequence[float]) -> None:
        self._stored = stored
        header = stored.header
        if tuple(coefficients) == _SIGNED and header.dtype == np.uint16:
            header = replace(header, dtype=np.dtype(np.int16))
        else:
            note = f"ImageJ's calibration is applied, with the coefficients {', '.join(map(str, coefficients))}"
            header = replace(header, dtype=np.dtype(np.float32), notes=(*header.notes, note))
        super().__init__(stored.path, header)
        self.banded = stored.banded
        stored_values = np.arange(np.iinfo(stored.header.dtype).max + 1)
        self._values = np.polynomial.polynomial.polyval(stored_values, coefficients).astype(header.dtype)

    def decode(self, plane: int, rows: slice, channels: list[int]) -> Array:
        return self._values[self._stored.read(plane, rows, channels)]


class Coloured(Scene):
    """The colours of a palette, for a photograph whose stored values are only their numbers."""

    def __init__(self, stored: Scene, palette: Array) -> None:
        self._stored, self._colours = stored, palette.T
        planes, _, rows, columns = stored.header.shape
        header = replace(stored.header, shape=(planes, 3, rows, columns), dtype=palette.dtype, rgb=True)
        super().__init__(stored.path, header)
        self.banded = stored.banded

    def decode(self, plane: int, rows: slice, channels: list[int]) -> Array:
        return self._colours[channels][:, self._stored.read(plane, rows)[0]]


class Stacked(Scene):
    """Scenes of one shape as the planes of one image: a stack that was saved page by page."""

    def __init__(self, scenes: Sequence[Scene], notes: Sequence[str] = ()) -> None:
        first = scenes[0].header
        self._planes = [(scene, plane) for scene in scenes for plane in range(scene.header.shape[0])]
        shape = (len(self._planes), *first.shape[1:])
        super().__init__(scenes[0].path, replace(first, shape=shape, maybe_planes=False, notes=(*first.notes, *notes)))
        self.banded, self.palette = scenes[0].banded, scenes[0].palette

    def decode(self, plane: int, rows: slice, channels: list[int]) -> Array:
        scene, own = self._planes[plane]
        return scene.read(own, rows, channels)
