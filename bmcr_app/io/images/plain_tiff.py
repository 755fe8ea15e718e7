"""TIFF files that differ only in their pixels, as a microscope's tiles do. Parsing one takes longer than reading it."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bmcr_app.core.geometry import Array
from bmcr_app.io.images.scene import Scene, StoredPlane, reading

_LONGEST_HEADER = 2**16


@dataclass(frozen=True)
class PlainTiff:
    """A file of `size` bytes with one uncompressed plane. `rest` is all else in it, but the time of its writing."""

    plane: StoredPlane
    size: int
    rest: bytes

    @classmethod
    def of(cls, scene: Scene) -> PlainTiff | None:
        if (plane := scene.stored_plane) is None:
            return None
        with reading(scene.path):
            if (size := scene.path.stat().st_size) - len(plane.pixels) > _LONGEST_HEADER:
                return None
            with scene.path.open("rb", buffering=0) as stream:
                return cls(plane, size, _rest(stream.fileno(), plane, size))

    def read(self, path: Path) -> Array | None:
        """The pixels of another file, or None unless all else in it is the same."""
        with reading(path), path.open("rb", buffering=0) as stream:
            size = os.fstat(stream.fileno()).st_size
            if size != self.size or _rest(stream.fileno(), self.plane, size) != self.rest:
                return None
            pixels = np.empty(self.plane.shape, self.plane.dtype)
            if os.preadv(stream.fileno(), [pixels.view(np.uint8).data], self.plane.pixels.start) != pixels.nbytes:
                return None
        return pixels.astype(pixels.dtype.newbyteorder("="), copy=False)


def _rest(file: int, plane: StoredPlane, size: int) -> bytes:
    first, second = sorted((plane.date, plane.pixels), key=lambda span: span.start)
    gaps = (0, first.start), (first.stop, second.start), (second.stop, size)
    return b"".join(os.pread(file, stop - start, start) for start, stop in gaps if stop > start)
