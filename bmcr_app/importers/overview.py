"""What an import read, in words and as a contact sheet. Left and right cannot be checked at any later step."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from bmcr_app.core.errors import DataError, UnreadableError
from bmcr_app.core.feedback import Feedback
from bmcr_app.importers.contact_sheet import SheetPanel, axis_ends, draw_contact_sheet
from bmcr_app.io.bids.names import Names
from bmcr_app.io.files import atomic
from bmcr_app.io.images.stated_sizes import in_micrometres
from bmcr_app.io.tiles.series import ImagingParameters, number_ranges

_Read = TypeVar("_Read")


def first_middle_last(numbers: Sequence[int]) -> list[int]:
    return list(dict.fromkeys((numbers[0], numbers[len(numbers) // 2], numbers[-1])))


def sample_readable(numbers: Iterable[int], read: Callable[[int], _Read]) -> dict[int, _Read]:
    """What `read` gives for the first, middle and last number. A damaged section's neighbour takes its place."""
    readable, found, damage = list(numbers), dict[int, _Read](), "the channels have no section in common."
    while readable and (wanted := [number for number in first_middle_last(readable) if number not in found]):
        try:
            found[wanted[0]] = read(wanted[0])
        except UnreadableError as error:
            readable.remove(wanted[0])
            damage = str(error)
    if not readable:
        raise DataError(f"No section could be read: {damage}")
    return {number: found[number] for number in first_middle_last(readable)}


@dataclass(frozen=True)
class ImportOverview:
    """One series. `shape` is the (row, column) size of its largest section; `thumbnails` are by channel and section."""

    kind: str
    numbers: Sequence[int]
    channels: Mapping[str, str]
    shape: Sequence[int]
    acquisition: ImagingParameters
    thumbnails: Mapping[str, Mapping[int, SheetPanel]]
    at_most: bool = False
    slots: int | None = None
    """How many spacings the series spans, where its numbers do not tell."""

    def describe(self) -> str:
        acquisition, numbers = self.acquisition, self.numbers
        height, width = np.multiply(self.shape, acquisition.pixel_mm)
        depth = (self.slots or numbers[-1] - numbers[0] + 1) * (acquisition.spacing_mm or 0)
        lengths = zip((width, height, depth), map(axis_ends, acquisition.orientation), strict=True)
        extent = ", ".join(f"{size:.3g} mm from {start} to {end}" for size, (start, end) in lengths if size)
        spacing = f", {acquisition.spacing_mm * 1000:g} µm apart" if acquisition.spacing_mm else ""
        return "\n".join(
            [
                f"Sections: {'up to ' * self.at_most}{len(numbers)} ({self.kind} {number_ranges(numbers)}){spacing}",
                f"Channels: {'; '.join(f'{role} from {source}' for role, source in self.channels.items())}",
                f"Size:     {self.shape[1]} × {self.shape[0]} pixels of {in_micrometres(acquisition.pixel_mm)}",
                f"Extent:   {extent}",
            ]
        )

    def _path(self, names: Names, ending: str) -> Path:
        """The validator passes over `derivatives`, and a run does not take it for a subject's data."""
        return names.root / "derivatives" / "contact-sheets" / f"{names.label}_{self.kind}_{ending}.png"

    def write_sheet(self, names: Names, feedback: Feedback, *, dry_run: bool) -> None:
        """A dry run's sheet never takes the place of the one that shows what is in the dataset."""
        path = self._path(names, "preview" if dry_run else "sheet")
        if not self.thumbnails:
            feedback.warn("There is no contact sheet: the first, middle and last slide show no section.")
            return
        with atomic(path) as temporary:
            draw_contact_sheet(self.thumbnails, self.acquisition.orientation, names.label).save(temporary)
        if not dry_run:
            self._path(names, "preview").unlink(missing_ok=True)
        feedback.say(f"Check left and right in the contact sheet: {path}")
        if dry_run:
            feedback.say("This was a dry run: nothing was imported.")
