"""When the volumes, slices and events of a BOLD run happened. Times are seconds from the run's start."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.volume import Volume
from bmcr_app.io.arrays import read_arrays
from bmcr_app.io.images import nifti
from bmcr_app.io.images.volume_series import header_seconds, header_slice_axis, series_shape
from bmcr_app.io.tables.tabular import MISSING, Table, as_written, read_table

VOLUMES = (8, 5000)
MAX_VALUES = 2**30
FEWEST_SLICES = 3
MAX_EVENTS = 20_000
MAX_TRIAL_TYPES = 100
UNNAMED = "task"
"""The trial type of events that have none."""
_REPETITION_S = (0.02, 30.0)
_BLANK = 0.1
_TYPE_COLUMNS = ("trial_type", "trial type", "trialtype", "trial-type", "condition")


@dataclass(frozen=True)
class Timing:
    """`slices_s` is when each slice along `slice_axis` was taken within a volume, if that is known."""

    volumes: int
    repetition_s: float
    middle_s: float
    slices_s: tuple[float, ...] = ()
    slice_axis: int = 2

    @property
    def length_s(self) -> float:
        return self.volumes * self.repetition_s

    @property
    def slice_delays(self) -> Array | None:
        """How long after the middle of the acquisition each slice was taken, in repetitions."""
        return (np.array(self.slices_s) - self.middle_s) / self.repetition_s if self.slices_s else None

    @property
    def times(self) -> Array:
        """The middle of each volume's acquisition."""
        return self.middle_s + self.repetition_s * np.arange(self.volumes)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def check_repetition(value: Any, where: str) -> float:
    low, high = _REPETITION_S
    if not _is_number(value) or not low <= value <= high:
        hint = f": perhaps {value / 1000:g}" if _is_number(value) and low <= value / 1000 <= high else ""
        raise DataError(f"{where} is {value!r}. Give the seconds between volumes, from {low:g} to {high:g}{hint}.")
    return float(value)


def _slice_timing(keys: Mapping[str, Any], where: Path, shape: tuple[int, ...]) -> tuple[tuple[float, ...], int]:
    direction, times = keys["SliceEncodingDirection"], keys["SliceTiming"]
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        raise DataError(f"{where}: SliceEncodingDirection is {direction!r}. Write i, j or k, with or without a minus.")
    axis = "ijk".index(direction[0])
    listed = isinstance(times, list) and len(times) == shape[axis]
    if not listed or not all(_is_number(time) and 0 <= time < keys["RepetitionTime"] for time in times):
        raise DataError(
            f"{where}: SliceTiming is {str(times)[:60]}. Give {shape[axis]} times in seconds, one for each slice "
            f"along {direction[0]} and each below the RepetitionTime of {keys['RepetitionTime']:g}, or remove the key."
        )
    return tuple(map(float, times[:: -1 if "-" in direction else 1])), axis


def read_timing(image: Path, keys: Mapping[str, Any], where: Path, notes: list[str]) -> Timing:
    """From a run's header and the keys of its sidecar, which is `where`."""
    (grid, volumes), in_header = series_shape(image), header_seconds(image)
    if not VOLUMES[0] <= volumes <= VOLUMES[1]:
        raise DataError(f"{image} has {volumes} volume(s). Give one 4D run of {VOLUMES[0]} to {VOLUMES[1]:,} volumes.")
    if np.prod(grid.shape, dtype=float) * volumes > MAX_VALUES:
        raise DataError(
            f"{image} has shape {(*grid.shape, volumes)}, past the limit of {MAX_VALUES:,} values. Crop it."
        )
    if min(grid.shape) < FEWEST_SLICES:
        raise DataError(f"{image} has shape {grid.shape}. Its motion and place need at least {FEWEST_SLICES} slices.")
    if "RepetitionTime" not in keys:
        hint = f" The image's header says {in_header:g}." if in_header else ""
        uneven = " VolumeTiming is not supported." * ("VolumeTiming" in keys)
        raise DataError(f'{image} has no repetition time. Add "RepetitionTime", in seconds, to {where}.{hint}{uneven}')
    repetition = check_repetition(keys["RepetitionTime"], f"{where}: RepetitionTime")
    if in_header and abs(in_header / repetition - 1) > 0.01:
        notes.append(f"The header of {image.name} says {in_header:g} s between volumes, but {repetition:g} s is used.")
    if "SliceTiming" in keys:
        slices, axis = _slice_timing(
            {"SliceEncodingDirection": header_slice_axis(image) or "k", **keys}, where, grid.shape
        )
        return Timing(volumes, repetition, (min(slices) + max(slices)) / 2, slices, axis)
    delay = keys.get("DelayTime", 0)
    if not _is_number(delay) or not 0 <= delay < repetition:
        raise DataError(f"{where}: DelayTime is {delay!r}. Give the silent seconds of each {repetition:g} s.")
    return Timing(volumes, repetition, (repetition - delay) / 2)


@dataclass(frozen=True, eq=False)
class Events:
    """`table` is the file as it was read, with its other columns."""

    table: Table
    onsets: Array
    durations: Array
    trial_types: list[str]

    def by_type(self) -> dict[str, Array]:
        """Rows of onset and duration. Events whose trial type is n/a are left out."""
        rows, types = np.column_stack([self.onsets, self.durations]), np.array(self.trial_types)
        return {name: rows[types == name] for name in sorted(set(self.trial_types) - {MISSING})}


def _check_span(events: Events, timing: Timing) -> None:
    """The last block may outlast the run by less than a volume."""
    ends, length = events.onsets + events.durations, timing.length_s
    late = (events.onsets >= length) | (ends > length + timing.repetition_s)
    for row in np.flatnonzero(late | (events.onsets < -length))[:1]:
        in_ms = 10 * length < ends.max() <= 1000 * (length + timing.repetition_s)
        fix = (
            "Give seconds, not milliseconds." if in_ms else "Check the repetition time, or shorten or remove the event."
        )
        raise DataError(
            f"{events.table.path}, line {events.table.lines[row]}: an event lasts from {events.onsets[row]:g} to "
            f"{ends[row]:g} s, beyond the run's {'end' if late[row] else 'start'}. The run is {length:g} s long "
            f"({timing.volumes} volumes of {timing.repetition_s:g} s). {fix}"
        )


def read_events(path: Path, timing: Timing, notes: list[str]) -> Events:
    table = read_table(path, ("onset", "duration"))
    if len(table) > MAX_EVENTS:
        raise DataError(f"{path} lists {len(table):,} events, past the limit of {MAX_EVENTS:,}. Join them into blocks.")
    if unknown := table.columns["duration"].count(MISSING):
        notes.append(f"{unknown} event(s) in {path.name} have the duration n/a, and are taken as brief.")
    stated = ["0" if cell == MISSING else cell for cell in table.columns["duration"]]
    onsets, durations = table.numbers("onset"), replace(table, columns={"duration": stated}).numbers("duration")
    for row in np.flatnonzero(durations < 0)[:1]:
        raise table.complain(int(row), "duration", "0 or more seconds")
    column = next((name for name in _TYPE_COLUMNS if name in table.columns), None)
    types = [" ".join(as_written(cell).split()) or MISSING for cell in table.columns[column]] if column else []
    if not set(types) - {MISSING}:
        types = [UNNAMED] * len(table)
        if types and len(table.columns) > 2:
            notes.append(f"{path.name} has no trial_type, so all its events are taken as one kind.")
    elif MISSING in types:
        notes.append(f"{types.count(MISSING)} event(s) in {path.name} have no trial_type, and are left out.")
    spellings: dict[str, str] = {}
    for row, name in enumerate(types):
        if (first := spellings.setdefault(normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            raise table.complain(row, str(column), f"{first!r} as above, or a name that is clearly another")
    if len(spellings) > MAX_TRIAL_TYPES:
        raise DataError(f"{path} has {len(spellings)} trial types, past the limit of {MAX_TRIAL_TYPES}. Group them.")
    events = Events(table, onsets, durations, types)
    _check_span(events, timing)
    return events


def read_run(path: Path) -> Volume:
    """A run's magnitude images, none of which may be blank."""
    series = nifti.read_volume(path, components=True)
    brightness = series.data.mean(axis=(0, 1, 2), dtype=float)
    usual = np.median(brightness)
    if usual <= _BLANK * series.data[..., 0].std():
        raise DataError(f"{path} is blank, or varies around 0. Give the magnitude images as the scanner made them.")
    blank = np.flatnonzero(brightness < _BLANK * usual)
    if len(blank):
        raise DataError(f"Volume {blank[0] + 1} of {path} is blank. If the run was cut short, remove its empty end.")
    return series


def read_confounds(path: Path) -> dict[str, Array]:
    """The columns of a run's confounds, from the arrays that are kept with its record."""
    arrays = read_arrays(path)
    return dict(zip(arrays["names"].tolist(), arrays["columns"], strict=True))
