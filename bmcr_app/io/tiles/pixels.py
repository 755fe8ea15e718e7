"""The pixels of a checked series, as 16-bit counts indexed (role, row, column)."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.images.ome_zarr import ZarrPlanes
from bmcr_app.io.images.raster import TIFF, TiffPlanes, read_image
from bmcr_app.io.tiles.series import Section
from bmcr_app.io.tiles.stack import SectionStack

_READ_WHOLE_BELOW = 2**24


def _check_shape(shape: tuple[int, ...], stack: SectionStack, file: object) -> None:
    if tuple(shape[-2:]) != stack.tile_shape:
        raise DataError(
            f"{file} is {shape[-1]} × {shape[-2]} pixels, but the others are {stack.tile_shape[1]} × "
            f"{stack.tile_shape[0]}. Images of one series must be alike: export it again, or take it out."
        )


def read_tile(stack: SectionStack, section: Section, tile: int, roles: tuple[str, ...] | None = None) -> list[Array]:
    """One image for each role, by default all. A missing or damaged file raises `UnreadableError`."""
    wanted = [stack.channels[stack.roles.index(role)] for role in roles or stack.roles]
    files = section.files[tile]
    images: list[Array] = []
    for file in [files[channel] for channel in wanted] if len(files) > 1 else files:
        pixels = read_image(Path(file))
        _check_shape(pixels.shape, stack, file)
        images.extend(stack.scale.counts(pixels[section.plane], file))
    if len(files) == 1 and len(images) <= max(wanted):
        raise DataError(f"{files[0]} has only {len(images)} channels, fewer than the others. Export it again.")
    return images if len(files) > 1 else [images[channel] for channel in wanted]


def read_bands(stack: SectionStack, section: Section, rows: int) -> Iterator[Array]:
    """A whole section from top to bottom, without holding all of a large one."""
    path, height = Path(section.files[0][0]), stack.tile_shape[0]
    planes: ZarrPlanes | TiffPlanes | None = None
    if path.suffix.lower() == ".zarr":
        planes = ZarrPlanes(path)
    elif path.suffix.lower() in TIFF and len(section.files[0]) == 1:
        planes = TiffPlanes(path)
        if np.prod(planes.shape) < _READ_WHOLE_BELOW:
            planes.close()
            planes = None
    if planes is None:
        whole = np.stack(read_tile(stack, section, 0))
        yield from (whole[:, top : top + rows] for top in range(0, height, rows))
        return
    with closing(planes):
        _check_shape(planes.shape, stack, path)
        for start in range(0, height, 4 * rows):
            strip = stack.scale.counts(
                planes.read(section.plane, slice(start, start + 4 * rows))[list(stack.channels)], path
            )
            yield from (strip[:, top : top + rows] for top in range(0, strip.shape[1], rows))
