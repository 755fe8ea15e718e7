"""A `SOURCE` as a user names it: a folder, one stack or a glob, and after a colon a channel or a colour."""

from __future__ import annotations

import glob
import os
import re
from dataclasses import dataclass
from pathlib import Path

from bmcr_app.core.errors import MissingInputError, UsageError
from bmcr_app.io.files import is_stray, list_folder, natural_key
from bmcr_app.io.images import raster
from bmcr_app.io.images.colours import COLOURS
from bmcr_app.io.images.scene import ImageHeader

_PICK = re.compile(rf"(.+):([0-9]+|{'|'.join(COLOURS)})", re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True)
class ImageSource:
    """`place` is the folder, file or glob, and `pick` what followed its colon. `unread` are in a vendor's format."""

    place: Path
    files: tuple[Path, ...]
    pick: str | None = None
    unread: tuple[Path, ...] = ()

    def __str__(self) -> str:
        return f"{self.place}:{self.pick}" if self.pick else str(self.place)

    @property
    def is_one_file(self) -> bool:
        return self.files == (self.place,)

    def channel_in(self, header: ImageHeader, path: Path) -> int | None:
        """The index of the channel that is picked, if one is."""
        count, names = header.shape[1], [name.casefold() for name in header.channel_names]
        if self.pick is None:
            return None
        if self.pick.isdecimal():
            if not 1 <= int(self.pick) <= count:
                raise UsageError(f"{self} asks for channel {self.pick}, but {path} has {count}, counted from 1.")
            return int(self.pick) - 1
        if header.rgb:
            return COLOURS.index(self.pick)
        if names.count(self.pick) == 1 and len(names) == count:
            return names.index(self.pick)
        fix = f"Pick one by its number, as in {self.place}:1." if count > 1 else f"Leave out :{self.pick}."
        raise UsageError(f"{self} asks for a colour, but {path} is not RGB: it has {count} channel(s). {fix}")


def _matches(pattern: Path) -> list[Path]:
    """What a glob finds. Its leading folders are taken as they stand where they exist, brackets and all."""
    top = next(parent for parent in pattern.parents if parent.is_dir())
    names = glob.glob(str(pattern.relative_to(top)), root_dir=top, recursive=True)  # noqa: PTH207
    found = [top / name for name in names if not any(map(is_stray, Path(name).parts))]
    return sorted(found, key=lambda path: natural_key(str(path)))


def _vendors_files(paths: list[Path]) -> tuple[Path, ...]:
    return tuple(path for path in paths if path.suffix.lower() in raster.VENDORS)


def parse_source(given: str | os.PathLike[str]) -> ImageSource:
    """The image files that a source stands for, in natural order. A path that exists is taken literally."""
    place, pick = Path(given), None
    if not place.exists() and (match := _PICK.fullmatch(os.fspath(given))):
        place, pick = Path(match[1]), match[2].lower()
    if place.exists():
        if raster.is_image(place):
            return ImageSource(place, (place,), pick)
        if not place.is_dir():
            raise raster.unknown_format(place)
        return ImageSource(place, tuple(raster.list_images(place)), pick, _vendors_files(list_folder(place)))
    if not glob.has_magic(str(place)):
        hint = " After a colon, give a channel's number, or red, green or blue." if ":" in place.name else ""
        raise MissingInputError(f"{place} does not exist.{hint}")
    found = _matches(place.expanduser())
    if files := tuple(filter(raster.is_image, found)):
        return ImageSource(place, files, pick, _vendors_files(found))
    if foreign := _vendors_files(found):
        raise raster.unknown_format(foreign[0])
    raise MissingInputError(
        f"{place} matches no {raster.FORMATS} image. A file pattern must match the files themselves."
    )
