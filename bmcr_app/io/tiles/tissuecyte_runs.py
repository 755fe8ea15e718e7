"""The runs in which a TissueCyte imaged one brain, and the one sequence of cuts that they make together."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

from bmcr_app.core.errors import DataError
from bmcr_app.core.wording import listed
from bmcr_app.io.files import list_folder, natural_key
from bmcr_app.io.tiles.mosaic import MOSAIC_NAME, Mosaic, mosaic_file, read_mosaic
from bmcr_app.io.tiles.series import number_ranges
from bmcr_app.io.tiles.stack import MAX_SLOTS
from bmcr_app.io.tiles.tile_folders import ChannelFolders, TileFolder

_SECTION_FOLDER = re.compile(r".*-(\d+)")
_CHANNEL_FOLDER = re.compile(r"(?:(.*)[-_ ])?ch(?:annel)?[-_ ]?(\d{1,2})", re.IGNORECASE)
_NOT_DATA = re.compile(r"additional[-_ ]?data|fused|trigger", re.IGNORECASE)
_DEEPEST_RUN = 2
_MAX_TILES_A_SECTION = 100_000
_SHARED_KEYS = ("xres", "yres", "sectionres", "rows", "columns")


@dataclass(frozen=True, eq=False)
class ImagedCut:
    """One section folder. `place` counts from its run's first, and `own` is its own Mosaic file."""

    run: Mosaic
    number: int
    place: int
    tiles: TileFolder | ChannelFolders
    span: tuple[int, int]
    own: Mosaic | None

    @property
    def expected(self) -> int:
        return self.run.tiles * self.run.layers

    @cached_property
    def first_tile(self) -> int:
        """Its number, which must not be guessed from the files if that tile is missing."""
        (lowest, highest), count = self.span, self.expected
        complete = [lowest] if highest - lowest == count - 1 else []
        stated = [int(self.own.number("startnum"))] if self.own and "startnum" in self.own.keys else []
        for start in (*complete, *stated, (self.number - 1) * count, self.place * count, 0):
            if start <= lowest and highest < start + count:
                return start
        raise DataError(
            f"{self.tiles.path} holds tiles {lowest} to {highest}, which do not fit a mosaic of {count} tiles. "
            "Check mrows, mcolumns and layers, or add startnum:NUMBER to the section's Mosaic file."
        )

    @property
    def is_cut_short(self) -> bool:
        return self.span[1] < self.first_tile + self.expected - 1

    @property
    def share_imaged(self) -> float:
        return self.tiles.files / self.expected


@dataclass(frozen=True, eq=False)
class ScopeRun:
    """`cuts` is by the numbers of its folders, in order."""

    folder: Path
    mosaic: Mosaic
    cuts: dict[int, ImagedCut]


def _subfolders(folder: Path) -> list[Path]:
    return [entry for entry in list_folder(folder) if entry.is_dir() and not _NOT_DATA.fullmatch(entry.name)]


def _section_folders(folder: Path) -> dict[int, TileFolder]:
    """Those that hold a tile, by number."""
    found: dict[int, TileFolder] = {}
    for entry in _subfolders(folder):
        if (match := _SECTION_FOLDER.fullmatch(entry.name)) and (tiles := TileFolder(entry)).span:
            if twin := found.get(int(match[1])):
                raise DataError(f"{twin.path} and {entry} are the same section. Move one of them away.")
            found[int(match[1])] = tiles
    return found


def _run_of(folder: Path, path: Path | None, sections: Mapping[int, TileFolder | ChannelFolders]) -> ScopeRun:
    if path is None:
        raise DataError(f"{folder} has no Mosaic_*.txt. Give the folder that holds that file and the section folders.")
    mosaic, cuts = read_mosaic(path), {}
    if not 0 < mosaic.tiles * mosaic.layers <= _MAX_TILES_A_SECTION:
        count = mosaic.tiles * mosaic.layers
        raise DataError(f"{path} describes {count} tiles per section. Correct mrows, mcolumns or layers.")
    first = min(sections)
    for number, tiles in sorted(sections.items()):
        name = min(filter(MOSAIC_NAME.fullmatch, tiles.others), key=natural_key, default=None)
        own = read_mosaic(tiles.path / name) if name else None
        cuts[number] = ImagedCut(mosaic, number, number - first, tiles, tiles.span or (0, 0), own)
    return ScopeRun(folder, mosaic, cuts)


def _run_by_channel(folders: dict[int, Path], above: Path | None) -> list[ScopeRun]:
    """From a folder for each channel. The Mosaic files lie under the first."""
    by_section: dict[int, dict[int, TileFolder]] = defaultdict(dict)
    for channel, folder in sorted(folders.items()):
        for number, tiles in _section_folders(folder).items():
            by_section[number][channel] = tiles
    if not by_section:
        return []
    mosaic = next(filter(None, (mosaic_file(folders[channel]) for channel in sorted(folders))), above)
    return [_run_of(folders[min(folders)], mosaic, {n: ChannelFolders(own) for n, own in by_section.items()})]


def _note_unread(folder: Path, notes: list[str]) -> None:
    """Tiles that lie beside the section folders may be a section that was imaged again, or another run."""
    others = [entry for entry in _subfolders(folder) if not _SECTION_FOLDER.fullmatch(entry.name)]
    if unread := [entry.name for entry in others if mosaic_file(entry)]:
        notes.append(f"{listed(unread)} in {folder.name} is not read: it is not a section folder, such as ID-0001.")


def _find_runs(folder: Path, above: Path | None, depth: int, notes: list[str]) -> list[ScopeRun]:
    mosaic = mosaic_file(folder) or above
    if sections := _section_folders(folder):
        _note_unread(folder, notes)
        return [_run_of(folder, mosaic, sections)]
    runs, by_channel = list[ScopeRun](), defaultdict[str, dict[int, Path]](dict)
    for entry in _subfolders(folder) if depth < _DEEPEST_RUN else ():
        if match := _CHANNEL_FOLDER.fullmatch(entry.name):
            by_channel[match[1] or ""][int(match[2])] = entry
        else:
            runs += _find_runs(entry, mosaic, depth + 1, notes)
    return runs + [run for folders in by_channel.values() for run in _run_by_channel(folders, mosaic)]


def has_mosaic(folder: Path, depth: int = 0) -> bool:
    """Whether a folder is a TissueCyte's: of one run, or of several."""
    below = _subfolders(folder) if depth < _DEEPEST_RUN else []
    return bool(mosaic_file(folder)) or any(has_mosaic(entry, depth + 1) for entry in below)


def _check_alike(first: Mosaic, other: Mosaic) -> None:
    sizes = {key: (first.number(key, 0), other.number(key, 0)) for key in _SHARED_KEYS}
    sizes["layers"] = first.layers, other.layers
    if first.layers > 1:
        sizes["zres"] = first.number("zres", 0), other.number("zres", 0)
    for key, (one, another) in sizes.items():
        if one and another and one != another:
            raise DataError(
                f"{first.path} has {key}:{one:g}, but {other.path} has {key}:{another:g}. The runs of one brain must "
                "agree: correct the one that is wrong, or take them as samples of their own."
            )


def find_runs(folder: Path, notes: list[str]) -> list[ScopeRun]:
    """In the order of their dates, or of their names if those do not tell."""
    runs = sorted(_find_runs(folder, None, 0, notes), key=lambda run: natural_key(str(run.folder)))
    if not runs and not has_mosaic(folder):
        raise DataError(f"{folder} has no Mosaic_*.txt. Give the folder that holds that file and the section folders.")
    if not runs:
        raise DataError(f"{folder} has no section folder with tiles, such as ID-0001/DATE-TIME-0_01.tif.")
    for run in runs[1:]:
        _check_alike(runs[0].mosaic, run.mosaic)
    dates = {run: date for run in runs if (date := run.mosaic.started)}
    return sorted(runs, key=dates.__getitem__) if len(dates) == len(runs) else runs


def _check_same_sample(earlier: ScopeRun, later: ScopeRun) -> None:
    """Two brains in one folder would pass for two runs that each count from 1."""
    ids = [run.mosaic.keys.get("sample id", "") for run in (earlier, later)]
    stems = {re.sub(r"[-_ ]?(run[-_ ]?\d+|(?<![a-z])[a-z])$", "", sample) for sample in ids}
    if all(ids) and len(stems) > 1:
        raise DataError(
            f"{earlier.folder} and {later.folder} both start at section {min(later.cuts)}, and have the Sample IDs "
            f"{ids[0]!r} and {ids[1]!r}. Give one brain's folder; or, if they are runs of one, give them one Sample ID."
        )


def _shift_of(earlier: ScopeRun, later: ScopeRun, cuts: dict[int, ImagedCut], shift: int, notes: list[str]) -> int:
    """What is added to a run's numbers. `shift` was added to the one before."""
    if min(later.cuts) > min(earlier.cuts):
        return shift
    _check_same_sample(earlier, later)
    last = max(cuts)
    start = last if cuts[last].is_cut_short else last + 1  # a section is cut off only once it is imaged
    notes.append(
        f"{later.folder.name} counts its sections from {min(later.cuts)} again, so it is assumed to continue from "
        f"{earlier.folder.name} at section {start}. If tissue was cut off between them, renumber its folders."
    )
    return start - min(later.cuts)


def _note_missing_ends(runs: Sequence[ScopeRun], shift: int, cuts: dict[int, ImagedCut], notes: list[str]) -> None:
    """An earlier run that was cancelled announces too many sections, but the next one has them."""
    last = runs[-1]
    start = 1 if len(runs) == 1 else min(last.cuts) + shift
    announced = min(int(last.mosaic.number("sections", 0)), MAX_SLOTS)
    if len(runs) > 1 and announced == max(last.cuts):  # it counts those of the whole brain
        return
    if absent := [number for number in range(start, start + announced) if not min(cuts) <= number <= max(cuts)]:
        notes.append(f"Section {number_ranges(absent)} is announced in {last.mosaic.path.name} but missing.")


def join_runs(runs: Sequence[ScopeRun], notes: list[str]) -> dict[int, ImagedCut]:
    """The brain's cuts by number. Of one that was imaged twice, the fuller is taken, or else the later."""
    cuts, shift = dict(runs[0].cuts), 0
    for earlier, later in pairwise(runs):
        shift, repeated = _shift_of(earlier, later, cuts, shift, notes), defaultdict(list)
        for number, cut in ((number + shift, cut) for number, cut in later.cuts.items()):
            before = cuts.get(number)
            if before and before.share_imaged > cut.share_imaged:
                repeated[earlier.folder.name].append(number)
                continue
            if before:
                repeated[later.folder.name].append(number)
            cuts[number] = cut
        notes += [
            f"Section {number_ranges(numbers)} was imaged twice, and is taken from {name}."
            for name, numbers in repeated.items()
        ]
    _note_missing_ends(runs, shift, cuts, notes)
    return dict(sorted(cuts.items()))
