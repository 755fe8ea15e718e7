"""Sections whose raw images have been moved away since they were stitched. Their stitched images stand in for them."""

from __future__ import annotations

import csv
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import ORIENTATIONS, Array, Grid, orientation_matrix
from bmcr_app.io.bids.names import Names, parse_name
from bmcr_app.io.bids.outputs import Output
from bmcr_app.io.files import read_json, sidecar_of
from bmcr_app.io.tiles.pixel_scale import PixelScale
from bmcr_app.io.tiles.series import Section, number_ranges
from bmcr_app.io.tiles.stack import SectionStack, common_header
from bmcr_app.workflows.engine import Record, stored

OWN_SPACE = "2PE"
HOW_TO_DROP = "To take a section out for good, mark it `drop` in the annotation sections.tsv."
_TILES_LOOKED_FOR = 16
_OFF_LATTICE = 0.25


def stitched_series(subject_records: Path) -> list[dict[str, str]]:
    """The entities of each series of a subject of which some section has been stitched."""
    folders = sorted(subject_records.glob(f"*_{OWN_SPACE}/stitch"))
    return [parse_name(folder.parent.name)[0] for folder in folders]


def stitched_subjects(output_dir: Path) -> list[str]:
    """The labels of the subjects that have a stitched store."""
    stores = [*output_dir.glob("sub-*/micr/*.zarr"), *output_dir.glob("sub-*/ses-*/micr/*.zarr")]
    return sorted(
        {parse_name(store.name)[0]["sub"] for store in stores if Output.of(store) is Output.STITCHED_SECTIONS}
    )


def _shards(record: Record) -> list[Path]:
    return [path for path in record.outputs if not path.suffix]


def _read_tile_table(path: Path) -> dict[int, tuple[list[str], list[list[str]]]]:
    tiles: dict[int, tuple[list[str], list[list[str]]]] = {}
    with path.open(encoding="utf-8", newline="") as stream:
        rows = csv.reader(stream, delimiter="\t")
        next(rows, None)
        try:
            for number, name, column, row in rows:
                names, places = tiles.setdefault(int(number), ([], []))
                names.append(name)
                places.append([row, column])
        except (ValueError, csv.Error):
            return {}
    return tiles


@dataclass(frozen=True)
class EarlierCanvas:
    """How the last run laid a series out. `tiles` has the names and places of each section's, as the table has them."""

    grid: Grid
    origin: Array
    slots: Mapping[int, int]
    tiles: Mapping[int, tuple[Sequence[str], Sequence[Sequence[str]]]]
    tile_shape: tuple[int, ...]
    scale: PixelScale
    records: Path
    table: Path

    @classmethod
    def read(cls, names: Names, records: Path) -> EarlierCanvas | None:
        """None if nothing has been laid out, or if its record or its table is lost."""
        record, table = Record(records / "canvas.json"), Output.TILE_POSITIONS.path(names)
        if not (record.released or record.results) or not table.is_file() or not (tiles := _read_tile_table(table)):
            return None
        if old := record.released:
            grid, origin = Grid.from_json(old.facts["Canvas"]), np.array(old.facts["Origin"])
            places = np.interp(list(tiles), (min(tiles), max(tiles)), (0, grid.shape[0] - 1))
            slots = dict(zip(tiles, np.rint(places).astype(int).tolist(), strict=True))
            last = np.max([np.array(own, int).max(axis=0) for _, own in tiles.values()], axis=0)
            return cls(
                grid, origin, slots, tiles, tuple((grid.shape[1:] - last).tolist()), PixelScale(), records, table
            )
        found = stored.decode(record.results, [Grid, PixelScale], records)
        if found["slots"].keys() != tiles.keys():
            return None
        return cls(
            found["canvas"], found["origin"], found["slots"], tiles, found["tile_shape"], found["scale"], records, table
        )

    @property
    def orientation(self) -> str:
        directions = np.sign(self.grid.affine[:3, :3])[:, ::-1]
        return next(code for code in ORIENTATIONS if np.array_equal(orientation_matrix(code), directions))

    @property
    def pixel_mm(self) -> tuple[float, float]:
        return float(self.grid.spacing[1]), float(self.grid.spacing[2])

    @property
    def first_z_mm(self) -> float:
        return float(self.grid.affine[:3, 3] @ np.sign(self.grid.affine[:3, 0]))

    def places(self, number: int) -> Array:
        """(row, column) of each tile on the canvas."""
        return np.array(self.tiles[number][1], int)

    def slot_at(self, z_mm: float) -> int | None:
        """None between two slots."""
        place = (z_mm - self.first_z_mm) / self.grid.spacing[0]
        return round(place) if abs(place - round(place)) < _OFF_LATTICE else None

    def stitch_record(self, number: int) -> Record:
        return Record(self.records / "stitch" / f"{number:05}.json")

    def is_stitched(self, number: int) -> bool:
        return any(path.exists() for path in _shards(self.stitch_record(number)))

    def stack(self, number: int) -> SectionStack:
        """The stack as far as the outputs tell it. `number` is that of a stitched section."""
        with np.load(self.stitch_record(number).own_file(".npz")) as sums:
            roles = tuple(name for name in sums.files if name not in ("coverage", "sample"))
        spacing, *pixel = self.grid.spacing.tolist()
        return SectionStack(
            pixel_mm=(pixel[0], pixel[1]),
            spacing_mm=spacing,
            first_z_mm=self.first_z_mm,
            slots=self.grid.shape[0],
            orientation=self.orientation,
            roles=roles,
            channels=tuple(range(len(roles))),
            tile_shape=self.tile_shape,
            tiled=any(len(names) > 1 for names, _ in self.tiles.values()),
            stage_known=True,
            scale=self.scale,
        )

    def stand_in(self, number: int) -> Section:
        """A section with its tiles' names and places, but no files."""
        z_mm = self.first_z_mm + self.slots[number] * self.grid.spacing[0]
        positions_mm = (self.places(number) + self.origin) * self.grid.spacing[1:]
        return Section(number, z_mm, self.tiles[number][0], [], positions_mm)

    def source(self, bids_dir: Path) -> Path:
        named = read_json(sidecar_of(self.table))["Sources"][0] if sidecar_of(self.table).is_file() else "bids:raw:"
        return bids_dir / named.removeprefix("bids:raw:")

    def number_of(self, section: Section) -> int | None:
        """The number that a section had: its own if it has the same tiles, or else that of the one at its depth."""
        if section.number in self.tiles and not set(self.tiles[section.number][0]).isdisjoint(section.names):
            return section.number
        return self._numbers_by_slot.get(self.slot_at(section.z_mm))

    @cached_property
    def _numbers_by_slot(self) -> dict[int | None, int]:
        return {slot: number for number, slot in self.slots.items()}

    def has_lost_its_images(self, section: Section) -> bool:
        """Whether most tiles of a stitched section are gone, as when only their sidecars were left behind."""
        if (number := self.number_of(section)) is None:
            return False
        sample = [
            section.files[tile] for tile in range(0, len(section.names), -(-len(section.names) // _TILES_LOOKED_FOR))
        ]
        there = [files[0] for files in sample if all(Path(file).exists() for file in files)]
        half = len(self.tiles[number][0]) / 2
        if len(there) / len(sample) * len(section.names) >= half or not self.is_stitched(number):
            return False
        record = self.stitch_record(number)
        gaps = record.released.facts["Gaps"] if record.released else record.results["gaps"]
        is_replaced = bool(there) and common_header(there, Path(there[0])).shape[2:] != self.tile_shape
        return len(gaps) <= half and not is_replaced

    def renumbered(self, sections: Sequence[Section]) -> list[Section]:
        """Chunks are numbered from the first that is there, but a section must keep its number when that one goes."""
        before = [self.number_of(section) for section in sections]
        pairs = zip(before, (section.number for section in sections), strict=True)
        if all(old == own or (old is None and own not in self.slots) for old, own in pairs):
            return list(sections)
        first, last = min(self.slots), max(self.slots)
        step = (last - first) / max(self.slots[last] - self.slots[first], 1) or 1
        depths = ((one.z_mm - self.first_z_mm) / self.grid.spacing[0] - self.slots[first] for one in sections)
        numbers = [round(first + step * depth) for depth in depths]
        if min(numbers) < min(first, 1) or len(set(numbers)) < len(numbers):
            return list(sections)
        return [replace(section, number=number) for section, number in zip(sections, numbers, strict=True)]

    def continued(
        self, stack: SectionStack | None, sections: Sequence[Section], archived: Sequence[int]
    ) -> SectionStack:
        """The stack of the archived sections together with those that are there, which must fit in with them."""
        before = self.stack(archived[0])
        if stack is None:
            return replace(before, slots=1 + max(self.slots[number] for number in archived))
        slots = [self.slot_at(section.z_mm) for section in sections]
        taken = {self.slots[number] for number in archived}
        moved = any(self.slots.get(one.number, slot) != slot for one, slot in zip(sections, slots, strict=True))
        changes = {
            "the pixel size has changed": not np.allclose(stack.pixel_mm, before.pixel_mm, rtol=1e-9, atol=0),
            "the channels' roles have changed": stack.roles != before.roles,
            "the images have another size": stack.tile_shape != before.tile_shape,
            "a new section lies in front of the first": any(slot is not None and slot < 0 for slot in slots),
            "the spacing of the sections has changed": None in slots or moved or not taken.isdisjoint(slots),
        }
        if change := next((text for text, happened in changes.items() if happened), None):
            raise DataError(cannot_restitch(archived, change))
        count = 1 + max(*taken, *(slot or 0 for slot in slots))
        geometry = {"spacing_mm": before.spacing_mm, "first_z_mm": before.first_z_mm, "slots": count}
        return replace(stack, **geometry, tiled=before.tiled or stack.tiled, scale=before.scale)  # type: ignore[arg-type]


def cannot_restitch(archived: Sequence[int], change: str) -> str:
    return (
        f"Section {number_ranges(archived)} would have to be stitched again, because {change}, but its raw images are "
        f"no longer in the dataset. Nothing was changed: bring them back. {HOW_TO_DROP}"
    )


def check_nothing_is_orphaned(records: Path, present: Collection[int]) -> None:
    """Without the last layout, sections that are not in the dataset could only be erased."""
    found = {int(path.stem): path for path in (records / "stitch").glob("[0-9]*.json")}
    absent = ((number, Record(found[number])) for number in sorted(found.keys() - set(present)))
    if orphans := [number for number, record in absent if _shards(record) and not record.why_damaged()]:
        raise DataError(cannot_restitch(orphans, "the table of tile positions (*_tiles.tsv) or its record is lost"))
