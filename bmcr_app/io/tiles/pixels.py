"""The pixels of a checked series, as 16-bit counts indexed (role, row, column)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from bmcr_app.core.channels import anatomy_role
from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.images.plain_tiff import PlainTiff
from bmcr_app.io.images.raster import open_image
from bmcr_app.io.images.scene import ALL_ROWS, Scene
from bmcr_app.io.tiles.series import Section
from bmcr_app.io.tiles.stack import SectionStack, scope_of

_READ_WHOLE_BELOW = 2**24


def _check_shape(shape: tuple[int, ...], stack: SectionStack, file: object) -> None:
    if tuple(shape[-2:]) != stack.tile_shape:
        raise DataError(
            f"{file} is {shape[-1]} × {shape[-2]} pixels, but the others are {stack.tile_shape[1]} × "
            f"{stack.tile_shape[0]}. Images of one series must be alike: export it again, or take it out."
        )


def _open(files: Sequence[str], channels: Sequence[int], stack: SectionStack, closing: ExitStack) -> list[Scene]:
    """A tile's one file, or the file of each of those channels."""
    chosen = [files[channel] for channel in channels] if len(files) > 1 else files
    images = [closing.enter_context(open_image(Path(file), scope_of(files))) for file in chosen]
    for image in images:
        _check_shape(image.header.shape, stack, image.path)
    return images


def _read_counts(
    images: Sequence[Scene], plane: int, rows: slice, channels: Sequence[int] | None, stack: SectionStack
) -> list[Array]:
    """Those channels of one file, or else the one channel of each file, which may be saved as RGB."""
    if channels is not None:
        return list(stack.scale.counts(images[0].read(plane, rows, channels), images[0].path))
    planes = (image.read(plane, rows) for image in images)
    greys = (pixels[0] if len(pixels) == 1 else pixels[:3].max(axis=0) for pixels in planes)
    return [stack.scale.counts(grey, image.path) for grey, image in zip(greys, images, strict=True)]


def _read_alike(
    files: Sequence[str], wanted: Sequence[int], stack: SectionStack, seen: Mapping[int, PlainTiff | None]
) -> list[Array] | None:
    """None unless each channel's file is laid out as the one that was `seen`."""
    images = []
    for channel in wanted:
        path, layout = Path(files[channel if len(files) > 1 else 0]), seen.get(channel)
        if layout is None or (pixels := layout.read(path)) is None:
            return None
        images.append(stack.scale.counts(pixels, path))
    return images


def read_tile(
    stack: SectionStack,
    section: Section,
    tile: int,
    roles: tuple[str, ...] | None = None,
    seen: dict[int, PlainTiff | None] | None = None,
) -> list[Array]:
    """One image for each role, by default all. A missing or damaged file raises `UnreadableError`.

    A caller who reads many tiles of a section passes the same `seen` each time, at first empty. It keeps the layout
    of each channel's first file, so that files like it need not be parsed.
    """
    wanted = [stack.channels[stack.roles.index(role)] for role in roles or stack.roles]
    files = section.files[tile]
    if seen and (alike := _read_alike(files, wanted, stack, seen)):
        return alike
    with ExitStack() as closing:
        images = _open(files, wanted, stack, closing)
        counts = _read_counts(images, section.plane, ALL_ROWS, wanted if len(files) == 1 else None, stack)
        for channel, image in zip(wanted, images, strict=False):
            if seen is not None and channel not in seen:
                seen[channel] = PlainTiff.of(image)
        return counts


def read_anatomy(stack: SectionStack, section: Section, tile: int) -> Array:
    """The channel by which tiles are aligned."""
    return read_tile(stack, section, tile, (anatomy_role(stack.roles),))[0]


def read_bands(stack: SectionStack, section: Section, rows: int) -> Iterator[Array]:
    """A whole section from top to bottom, without holding all of a large one."""
    files, height = section.files[0], stack.tile_shape[0]
    with ExitStack() as closing:
        images = _open(files, stack.channels, stack, closing)
        is_large = len(stack.channels) * np.prod(stack.tile_shape) >= _READ_WHOLE_BELOW
        step = 4 * rows if is_large and all(image.banded for image in images) else height
        channels = stack.channels if len(files) == 1 else None
        for start in range(0, height, step):
            strip = np.stack(_read_counts(images, section.plane, slice(start, start + step), channels, stack))
            yield from (strip[:, top : top + rows] for top in range(0, strip.shape[1], rows))
