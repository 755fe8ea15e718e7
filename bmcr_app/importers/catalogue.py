"""The sections in a source, listed from headers alone and read one at a time."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.core.wording import listed
from bmcr_app.io.images.ome_tiff import Scope
from bmcr_app.io.images.raster import open_scenes
from bmcr_app.io.images.scene import CONVERTERS, ImageHeader, Scene, notes_on
from bmcr_app.io.images.sources import ImageSource
from bmcr_app.io.tiles.numbering import counter_in_names


@dataclass(frozen=True)
class SourcePlane:
    """One section: a plane of a scene of a file, and those of its channels that were asked for."""

    path: Path
    scene: int
    plane: int
    channels: tuple[int, ...]
    header: ImageHeader = field(compare=False)

    @property
    def is_rgb(self) -> bool:
        return self.header.rgb and len(self.channels) == 3


Numbered = dict[int, SourcePlane | UnreadableError]
"""By section number, each section or the reason why it cannot be read."""


class SourceCatalogue:
    """`planes` has the sections of each sound file and `damaged` the other files; `files` has both, in order.

    An OME dataset of several files is listed once, under the first of them.
    """

    def __init__(self, source: ImageSource, *, mounted: bool = False, photograph: bool = False) -> None:
        self.source, self._mounted, self._photograph = source, mounted, photograph
        self._scope = Scope(among=None if source.is_one_file else frozenset(source.files))
        self._closing, self._open = ExitStack(), dict[Path, list[Scene]]()
        self.planes: dict[Path, list[SourcePlane]] = {}
        self.damaged: dict[Path, UnreadableError] = {}
        self.notes: list[str] = []
        members: set[Path] = set()
        for path in source.files:
            if path not in members:
                members.update(self._add(path))
        self.damaged = {path: error for path, error in self.damaged.items() if path not in members}
        self.files = [path for path in source.files if path in self.planes or path in self.damaged]
        if not self.planes:
            raise DataError(f"No section could be read: {next(iter(self.damaged.values()))}")
        self.notes += notes_on({path: [one.header for one in own] for path, own in self.planes.items()})
        if source.unread:
            names = listed([path.name for path in source.unread])
            self.notes.append(f"{source.place} also has {names}, in a format that is NOT read. {CONVERTERS}")

    def _add(self, path: Path) -> list[Path]:
        """List a file's planes, and return the files that these account for."""
        try:
            with open_scenes(path, self._scope, photograph=self._photograph) as scenes:
                headers = [scene.header for scene in scenes]
        except UnreadableError as error:
            self.damaged[path] = error
            return []
        if len(headers) > 1 and (deepest := max(header.shape[0] for header in headers)) > 1:
            raise DataError(
                f"{path} holds {len(headers)} series or scenes of up to {deepest} planes, so the order of its "
                "sections is ambiguous. Export one series, or one focal plane of each."
            )
        if len(headers) > 1 and not self._photograph and not self.planes:
            self.notes.append(f"Each of the {len(headers)} series or scenes in {path} is read as a section.")
        self.planes[path] = [one for scene, header in enumerate(headers) for one in self._list(path, scene, header)]
        return [member for header in headers for member in header.members]

    def _list(self, path: Path, scene: int, header: ImageHeader) -> list[SourcePlane]:
        picked = self.source.channel_in(header, path)
        is_photograph = self._photograph and header.dtype.itemsize == 1
        is_stack = self.source.is_one_file if self._mounted else len(self.source.files) == 1
        if header.maybe_planes and picked is None and is_stack and not is_photograph:
            self.notes.append(
                f"The {header.shape[1]} planes of {path} are marked as colours, but are read as sections. If they are "
                f"channels, pick one, as in {self.source.place}:2."
            )
            return [SourcePlane(path, scene, 0, (plane,), header) for plane in range(header.shape[1])]
        channels = tuple(range(header.colours)) if picked is None else (picked,)
        return [SourcePlane(path, scene, plane, channels, header) for plane in range(header.shape[0])]

    @property
    def all_planes(self) -> list[SourcePlane]:
        return [plane for own in self.planes.values() for plane in own]

    @property
    def has_stacks(self) -> bool:
        return any(len(own) > 1 for own in self.planes.values())

    @property
    def names(self) -> list[Path]:
        """The files as they are numbered. Where a glob spans folders, the number may be in the folder's name."""
        counter = counter_in_names(self.files)
        if len({path.parent for path in self.files}) == 1 or (counter and counter == sorted(set(counter))):
            return self.files
        top = Path(os.path.commonpath(self.files))
        return [top / "_".join(path.relative_to(top).parts) for path in self.files]

    def scene(self, plane: SourcePlane) -> Scene:
        """The last file stays open, so that a stack is not parsed again for each of its planes."""
        if plane.path not in self._open:
            self.close()
            scenes = open_scenes(plane.path, self._scope, photograph=self._photograph)
            self._open[plane.path] = self._closing.enter_context(scenes)
        return self._open[plane.path][plane.scene]

    def close(self) -> None:
        self._open.clear()
        self._closing.close()

    def numbered(self, file_numbers: Sequence[int], per_file: int | None = None) -> Numbered:
        """The sections by number, from the number of each of `files`. One that is lost shifts no other.

        With `per_file`, each file has that many numbers, whether it fills them or not.
        """
        by_number = dict(sorted(zip(file_numbers, self.files, strict=True)))
        if not self.has_stacks and not per_file:
            return {n: self.damaged.get(path) or self.planes[path][0] for n, path in by_number.items()}
        counts = {len(own) for own in self.planes.values()}
        if per_file is None and len(counts) > 1:
            self._require_all_files(by_number)
            return dict(enumerate((plane for path in by_number.values() for plane in self.planes[path]), start=1))
        step, start = per_file or counts.pop(), min(1, *by_number)
        sections: Numbered = {}
        for number, path in by_number.items():
            own: Sequence[SourcePlane | UnreadableError]
            own = self.planes[path] if path in self.planes else [self.damaged[path]] * step
            if len(own) > step:
                raise DataError(f"{path} holds {len(own)} sections, but --per-slide says {step}. Raise it.")
            sections.update(enumerate(own, start=(number - start) * step + 1))
        return sections

    def _require_all_files(self, by_number: Mapping[int, Path]) -> None:
        lost = [str(error) for error in self.damaged.values()]
        lost += [
            f"File {number} is missing." for number in range(min(by_number), max(by_number)) if number not in by_number
        ]
        if lost:
            raise DataError(
                f"{lost[0]} The files of {self.source} hold unequal numbers of sections, so those after it cannot be "
                "numbered. Restore it, or, for slides, give --per-slide."
            )
