"""Raw sections as they travel on the graph."""

from __future__ import annotations

import pickle
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bmcr_app.core.channels import anatomy_role
from bmcr_app.core.errors import UnreadableError
from bmcr_app.core.geometry import Array
from bmcr_app.io.images.plain_tiff import PlainTiff
from bmcr_app.io.tiles.pixels import read_tile
from bmcr_app.io.tiles.series import Section
from bmcr_app.io.tiles.stack import SectionStack
from bmcr_app.workflows.engine import Archived, ManyFiles


class _PackedSection(Sequence[str]):
    """A section's files. They are compressed, because a study has millions and nipype copies each node three times."""

    def __init__(self, section: Section) -> None:
        self._packed = zlib.compress(pickle.dumps(section), level=1)

    def unpack(self) -> Section:
        return pickle.loads(zlib.decompress(self._packed))

    def __iter__(self) -> Iterator[str]:
        return iter(self.unpack().sources)

    def __len__(self) -> int:
        return len(self.unpack().sources)

    def __getitem__(self, index: Any) -> Any:
        return self.unpack().sources[index]


@dataclass(frozen=True)
class RawSection:
    """The images of one section, and what of the stack matters to reading them."""

    layout: SectionStack
    plane: int
    files: ManyFiles = field(repr=False)

    @classmethod
    def of(cls, section: Section, stack: SectionStack) -> RawSection:
        layout = replace(stack, slots=0, first_z_mm=0, orientation="")
        return cls(layout, section.plane, ManyFiles(_PackedSection(section)))

    def unpack(self) -> Section:
        assert isinstance(self.files.paths, _PackedSection)
        return self.files.paths.unpack()

    def __deepcopy__(self, _: object) -> RawSection:
        return self


class TileReader:
    """Reads a section's tiles, and notes in `gaps` why any cannot be read."""

    def __init__(self, raw: RawSection, bids_dir: Path) -> None:
        self.layout, self.section, self._bids_dir = raw.layout, raw.unpack(), bids_dir
        self.gaps: dict[int, str] = {}
        self._seen: dict[int, PlainTiff | None] = {}

    def note_gap(self, tile: int, error: UnreadableError) -> None:
        self.gaps[tile] = str(error).replace(f"{self._bids_dir}/", "")

    def channels(self, tile: int, roles: tuple[str, ...] | None = None) -> list[Array] | None:
        try:
            return read_tile(self.layout, self.section, tile, roles, self._seen)
        except UnreadableError as error:
            self.note_gap(tile, error)
            return None

    def background(self, tile: int) -> Array | None:
        channels = self.channels(tile, (anatomy_role(self.layout.roles),))
        return channels[0] if channels else None


@dataclass(frozen=True)
class ArchivedSections:
    """The canvas that they lie on, which cannot change, and the names and places of each one's tiles."""

    origin: Array
    shape: tuple[int, ...]
    tiles: Mapping[int, tuple[Sequence[str], Array]] = field(repr=False)


@dataclass(frozen=True)
class StitchingPlan:
    """The sections of a series that are in the dataset, by number, and those that are not any more."""

    raw: Mapping[int, RawSection]
    archived: ArchivedSections | None = None

    def images(self) -> dict[int, RawSection | Archived]:
        return {**self.raw, **dict.fromkeys(self.archived.tiles if self.archived else (), Archived())}

    def tile_names(self, number: int) -> Sequence[str]:
        if number in self.raw or not self.archived:
            return self.raw[number].unpack().names
        return self.archived.tiles[number][0]

    def __deepcopy__(self, _: object) -> StitchingPlan:
        return self
