"""Users' image files as the networks take them: a section at a time, with the channels sorted out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError, MissingInputError, UsageError
from bmcr_app.core.geometry import Array
from bmcr_app.io.files import split_extension
from bmcr_app.io.images import raster
from bmcr_app.io.images.colours import holds_one_channel
from bmcr_app.io.images.scene import ImageHeader, Scene
from bmcr_app.nets.levels import Levels, levels_from_zero, levels_of_samples, thinned
from bmcr_app.nets.model import Model

MAX_SECTION_PIXELS = 2**30
_LEVEL_SECTIONS = 8


def by_stem(paths: Sequence[Path]) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for path in paths:
        if (other := found.setdefault(split_extension(path.name)[0], path)) != path:
            raise DataError(f"{other} and {path.name} differ only in their extension. Rename or remove one.")
    return found


def find_images(source: Path) -> dict[str, Path]:
    """The one file, or the images of a folder, by stem."""
    if not source.exists():
        raise MissingInputError(f"{source} does not exist.")
    if raster.is_image(source):
        return by_stem([source])
    if not source.is_dir():
        raise raster.unknown_format(source)
    return by_stem(raster.list_images(source))


def _open_image(path: Path, *, alone: bool) -> AbstractContextManager[Scene]:
    """Each plane is worked on by itself, so time points do as well as sections."""
    return raster.open_image(path, raster.WHOLE_DATASET if alone else raster.OWN_PLANES, frames=True)


@dataclass(frozen=True)
class ImageFile:
    """`shape` is (sections, channels, rows, columns), without transparency."""

    path: Path
    header: ImageHeader
    shape: tuple[int, ...]
    alone: bool = False

    @classmethod
    def open(cls, path: Path, *, has_channels: bool = False, alone: bool = False) -> ImageFile:
        """A file that is named `alone` stands for all of its OME dataset; in a folder, each has its own planes."""
        with _open_image(path, alone=alone) as image:
            header = image.header
        sections, channels, rows, columns = header.shape
        if rows * columns > MAX_SECTION_PIXELS:
            raise DataError(
                f"{path} has {columns} × {rows} pixels, past the limit of {MAX_SECTION_PIXELS:,}. Cut it into smaller "
                "images."
            )
        if not has_channels and header.maybe_planes:
            return cls(path, header, (channels, 1, rows, columns), alone)
        return cls(path, header, (sections, header.colours, rows, columns), alone)

    @property
    def size(self) -> tuple[int, ...]:
        return self.shape[0], *self.shape[2:]

    def sections(self, which: Sequence[int]) -> Iterator[Array]:
        """Arrays (channel, row, column). A stack is never in memory as a whole."""
        with _open_image(self.path, alone=self.alone) as image:
            for index in which:
                if self.shape[0] == self.header.shape[0]:
                    yield image.read(index, channels=range(self.shape[1]))
                else:
                    yield image.read(0, channels=[index])

    @cached_property
    def shows_one_channel(self) -> bool:
        """Whether it is RGB, but only grey or in false colour."""
        if not self.header.rgb or self.shape[1] == 1:
            return False
        (middle,) = self.sections([self.shape[0] // 2])
        return holds_one_channel(middle, self.path)

    def grey(self, section: Array) -> Array:
        if len(section) == 1:
            return section[0]
        return section.max(axis=0).astype(np.float32) if self.shows_one_channel else section.mean(0, np.float32)

    def require_size_of(self, other: ImageFile) -> None:
        if self.size != other.size:
            mine, theirs = (" × ".join(map(str, one.size[::-1])) for one in (self, other))
            raise DataError(
                f"{self.path} has {mine} columns, rows and sections, but {other.path} has {theirs}. "
                "Save both at the same size."
            )


@dataclass(frozen=True)
class Source:
    """An image, and which of its channels (counted from 1) or which second file the user named."""

    image: ImageFile
    finds_cells: bool
    channel: int | None = None
    background_channel: int | None = None
    background: ImageFile | None = None

    def __post_init__(self) -> None:
        for number, file in ((self.channel, self.image), (self.background_channel, self.background or self.image)):
            if number and number > file.shape[1]:
                raise UsageError(f"Channel {number} was asked for, but {file.path} has {file.shape[1]}.")
        if self.background:
            self.background.require_size_of(self.image)
        elif self.background_channel and self.channel in (None, self.background_channel):
            raise UsageError(f"The background is channel {self.background_channel}. Name another with --channel.")

    @property
    def _has_default_roles(self) -> bool:
        return not (self.finds_cells or self.channel or self.image.header.rgb) and self.image.shape[1] > 1

    @property
    def assumption(self) -> str | None:
        """What had to be guessed, for the user to check."""
        if self.image.shape[0] != self.image.header.shape[0]:
            return f"its {self.image.shape[0]} planes are taken for sections. If they are colours, give --channel"
        if self._has_default_roles:
            background = "" if self.background else " and channel 1 for the background"
            return f"channel 2 is taken for the tracer{background}. If that is wrong, give --channel"
        if not self.finds_cells and not self.channel and self.image.shape[1] > 1:
            taken = "brightest colour is taken" if self.image.shows_one_channel else "colours are averaged"
            return f"its {taken}. To use one of them, give --channel"
        if self.image.header.timed:
            return f"the {self.image.shape[0]} points of its time axis are taken for sections"
        return None

    def sections(self, which: Sequence[int] | None = None) -> Iterator[list[Array]]:
        """For cells, the colours of each section; for tracer, that channel and then any background."""
        which = range(self.image.shape[0]) if which is None else which
        others = self.background.sections(which) if self.background else None
        for section in self.image.sections(which):
            if self.channel or self._has_default_roles:
                channels = [section[(self.channel or 2) - 1]]
            elif self.finds_cells:  # grey that was saved as colour must not look like lipofuscin, bright in all
                channels = [
                    one for i, one in enumerate(section) if not any(np.array_equal(one, c) for c in section[:i])
                ]
            else:
                channels = [self.image.grey(section)]
            if others and self.background:
                other, number = next(others), self.background_channel
                channels.append(other[number - 1] if number else self.background.grey(other))
            elif self.background_channel or self._has_default_roles:
                channels.append(section[(self.background_channel or 1) - 1])
            yield channels

    def levels(self, model: Model) -> Levels | None:
        """One estimate for a whole stack, so that a section of bare agar is not taken for tissue."""
        count = self.image.shape[0]
        if count == 1 or self.finds_cells:
            return None
        which = np.unique(np.linspace(0, count - 1, _LEVEL_SECTIONS).astype(int)).tolist()
        if model.subtracts_dark:
            planes = [np.stack([thinned(one, len(which)) for one in channels]) for channels in self.sections(which)]
            return levels_of_samples(*np.stack(planes, axis=1))
        step = self.image.shape[2] * self.image.shape[3] // 100_000 | 1
        samples = [[one.flat[::step] for one in channels] for channels in self.sections(which)]
        return levels_from_zero(*np.concatenate(samples, axis=1))
