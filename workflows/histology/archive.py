"""Sections whose images were moved to an archive stay in their series, and go on from what was read of them.

A section that is gone leaves no trace in the dataset, so each run keeps an inventory of the series among its records.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import MissingInputError
from bmcr_app.io.bids.histology import STAINS, SectionImage, StainSeries, channel_names
from bmcr_app.io.tiles.series import number_ranges
from bmcr_app.workflows.engine import Inputs, Record, Results, ResumableInterface, Value, stored


@dataclass(frozen=True)
class InventoryEntry:
    """One section's image. `file` is its path from the top of the dataset."""

    file: str
    shape: tuple[int, int]
    pixel_mm: tuple[float, float]
    depth_mm: float


@dataclass(frozen=True)
class SeriesInventory:
    stain: str
    entities: Mapping[str, str]
    orientation: str
    spacing_mm: float
    hemisphere: str | None
    channels: tuple[str, ...]
    sections: Mapping[int, InventoryEntry] = field(default_factory=dict)

    @classmethod
    def of(cls, series: StainSeries, entities: Mapping[str, str], bids_dir: Path) -> SeriesInventory:
        sections = {}
        for number, one in series.sections.items():
            file = one.path.relative_to(bids_dir).as_posix()
            sections[number] = InventoryEntry(file, one.shape, one.pixel_mm, one.depth_mm)
        geometry = (series.orientation, series.spacing_mm, series.hemisphere)
        return cls(series.stain, dict(entities), *geometry, channel_names(series), sections)

    def only(self, numbers: Collection[int]) -> SeriesInventory:
        return replace(self, sections={n: one for n, one in self.sections.items() if n in numbers})

    def series(self, bids_dir: Path) -> StainSeries:
        sections = {
            number: SectionImage(number, bids_dir / one.file, one.shape, one.pixel_mm, one.depth_mm)
            for number, one in self.sections.items()
        }
        roles = self.channels if self.stain == "retrograde" else None
        return StainSeries(self.stain, sections, self.orientation, self.spacing_mm, self.hemisphere, roles)


class KeepInventory(ResumableInterface):
    """Note which sections a series has, for a later run in which some are archived."""

    version = 1

    class input_spec(Inputs):
        inventory = Value(SeriesInventory)

    class output_spec(Results):
        inventory = Value(SeriesInventory)

    def make(self, inputs: Any, record: Record) -> dict[str, Any]:
        return {"inventory": inputs.inventory}


def inventory_record(records: Path, stain: str) -> Path:
    return records / f"inventory-{stain}.json"


def read_inventories(records: Path) -> Iterator[SeriesInventory]:
    """Those of earlier runs, in one sample's records."""
    for stain in STAINS:
        if kept := Record(inventory_record(records, stain)).results.get("inventory"):
            yield stored.decode(kept, SeriesInventory, records)


def with_archived(
    present: SeriesInventory | None, earlier: SeriesInventory, bids_dir: Path, records: Path, notes: list[str]
) -> SeriesInventory | None:
    """What is present of a series, with the sections of an earlier run that were read and whose files are gone."""
    stain, record = earlier.stain, inventory_record(records, earlier.stain)
    gone = {
        number: one
        for number, one in earlier.sections.items()
        if not (bids_dir / one.file).exists() and (records / f"read-{stain}" / f"{number:05}.json").is_file()
    }
    series = present or replace(earlier, sections={})
    sections = _renumbered(series, earlier)
    gone = {number: one for number, one in gone.items() if number not in sections}
    if not gone:
        return present
    numbers, shared = number_ranges(sorted(gone)), sorted(sections.keys() & earlier.sections.keys())
    pixel_mm = next(iter(gone.values())).pixel_mm
    if len(series.channels) != len(earlier.channels) or any(one.pixel_mm != pixel_mm for one in sections.values()):
        raise MissingInputError(
            f"The pixel size or the channels of the {stain} series have changed, but its section(s) {numbers} are no "
            f"longer in the dataset. Bring them back; or, to go on without them, delete {record}."
        )
    if any(sections[number].depth_mm != earlier.sections[number].depth_mm for number in shared):
        first, start_mm = shared[0], sections[shared[0]].depth_mm
        gone = {n: replace(one, depth_mm=start_mm + (n - first) * series.spacing_mm) for n, one in gone.items()}
    notes.append(
        f"The {stain} section(s) {numbers} are no longer in the dataset, and are taken as archived: their results are "
        f"kept, and later steps go on from them. To leave one out, exclude it in the table of sections; to drop them "
        f"all, delete {record.relative_to(records.parents[2])} in the output folder."
    )
    return replace(series, sections=dict(sorted((sections | gone).items())))


def _renumbered(present: SeriesInventory, earlier: SeriesInventory) -> dict[int, InventoryEntry]:
    """Sections that are placed by their sidecars are counted from the first that is there, which may have changed."""
    numbers = {one.file: number for number, one in earlier.sections.items()}
    offset = next((numbers[one.file] - n for n, one in present.sections.items() if one.file in numbers), 0)
    return {number + offset: one for number, one in present.sections.items()}
