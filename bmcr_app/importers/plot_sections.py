"""Which section a plot shows. A column, an image's name and the file's name may each say, and must then agree."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.io.plots.exports import ExportedPlot
from bmcr_app.io.tiles.numbering import counter_in_names, section_numbers

_SECTION_WORD = re.compile(r"(?<![a-z])(?:section|sect?|slice|chunk|s)[\s_#-]*([0-9]{1,9})(?![0-9])", re.I)
_EXTENSION = re.compile(r"(\.ome)?\.[a-z][a-z0-9]{1,5}\b", re.I)


@dataclass(frozen=True)
class PlotNumbering:
    """`pattern` finds the number in a name. `source` is name or column, where the user has chosen between them.

    `sections` are the numbers of the dataset's sections, in order, which the planes of a stack stand for.
    """

    pattern: str | None = None
    source: str | None = None
    sections: Sequence[int] = ()


def _as_file(name: str) -> Path:
    """An image's name may hold slashes, and a scene's goes on after the extension."""
    return Path(_EXTENSION.sub(" ", name).replace("/", " ").strip() + ".x")


def _by_word(name: str) -> int | None:
    found = {int(number) for number in _SECTION_WORD.findall(name)}
    return found.pop() if len(found) == 1 else None


def _plainly_stated(name: str, pattern: str | None) -> int | None:
    """The number in a name that is surely a section's, and not perhaps the animal's."""
    try:
        return _by_word(name) if pattern is None else section_numbers([Path(name.replace("/", " "))], pattern, [])[0]
    except DataError:
        return None


def _in_names(names: Sequence[str], pattern: str | None) -> list[int] | None:
    """By the pattern; or else the only number, the one that varies, or the one after a word such as section."""
    if pattern is not None:
        return [section_numbers([Path(name.replace("/", " "))], pattern, [])[0] for name in names]
    files = [_as_file(name) for name in names]
    digits = [re.findall("[0-9]+", file.stem) for file in files]
    if all(len(found) == 1 for found in digits):
        return [int(found[0]) for found in digits]
    worded = [number for name in names if (number := _by_word(name)) is not None]
    if len(set(worded)) == len(names):
        return worded
    return counter_in_names(files) or (worded if len(worded) == len(names) else None)


def _of_planes(path: Path, planes: Array, sections: Sequence[int], notes: list[str]) -> Array:
    """The nth plane of a stack is the nth section, whatever its number."""
    if not sections:
        return planes
    nearest = np.clip(planes, 1, len(sections))
    numbers = np.array(sections)[nearest - 1] + (planes - nearest)
    if (numbers != planes).any():
        notes.append(f"{path.name}: the planes of its stack are taken as the sections in order, from {sections[0]}.")
    return numbers


def _disagreement(path: Path, own: Array, name: str, number: int) -> DataError:
    stated = ", ".join(map(str, np.unique(own)[:5].tolist()))
    return DataError(
        f"{path} puts cells on the section(s) {stated}, but the name {name!r} says section {number}. Correct one, or "
        "say which is right with --sections-from name or --sections-from column."
    )


def _check_column(path: Path, plot: ExportedPlot, own: Array, pattern: str | None) -> None:
    """`own` are the sections that the file's content gives. A table of many may well be named for its first."""
    images = np.full(len(own), "") if plot.images is None else plot.images
    named = {name: images == name for name in set(images.tolist()) - {""}}
    if plot.numbering == "plane" or len(set(own.tolist())) == 1:
        named[path.name] = np.ones(len(own), bool)
    for name, rows in named.items():
        number = _plainly_stated(name, pattern)
        is_stack = plot.numbering == "section" and len(set(own[rows].tolist())) > 1
        if number is not None and not is_stack and (own[rows] != number).any():
            raise _disagreement(path, own[rows], name, number)


def _check_image(path: Path, plot: ExportedPlot, own: Array, pattern: str | None) -> None:
    """Where the names of a file and of its one image each hold a bare number, either may be the animal's."""
    if plot.images is None or len(set(plot.images.tolist())) != 1:
        return
    number, digits = _plainly_stated(path.name, pattern), re.findall("[0-9]+", path.stem)
    if number is None and len(digits) == 1 and _plainly_stated(plot.images[0], pattern) is None:
        number = int(digits[0])
    if number is not None and number != own[0]:
        raise _disagreement(path, own, path.name, number)


def _says_its_sections(path: Path, plot: ExportedPlot, numbering: PlotNumbering, alone: bool) -> bool:
    """A single image has only the plane 1, which is its section only if nothing else is said."""
    if plot.numbering is None or numbering.source:
        return plot.numbering is not None and numbering.source == "column"
    if plot.numbering == "section" or (plot.marks.section != 1).any():
        return True
    images = [] if plot.images is None else plot.images[:1].tolist()
    is_named = _plainly_stated(path.name, numbering.pattern) is not None or any(re.search(r"\d", one) for one in images)
    return alone and not is_named


def _by_image(plots: Mapping[Path, ExportedPlot], pattern: str | None) -> dict[Path, Array]:
    """Those of the plots whose images' names give the numbers."""
    images = {path: plot.images for path, plot in plots.items() if plot.images is not None}
    names = sorted({name for own in images.values() for name in own.tolist()})
    matched = pattern is None or all(_plainly_stated(name, pattern) is not None for name in names)
    if not names or not matched or (numbers := _in_names(names, pattern)) is None:
        for path in (path for path, own in images.items() if len(set(own.tolist())) > 1):
            raise DataError(
                f"{path} has cells of several images, such as {names[0]!r} and {names[-1]!r}, whose names do not say "
                r"which section each shows. Give --number-pattern, as in '_(\d+)\.tif'."
            )
        return {}
    by_name = dict(zip(names, numbers, strict=True))
    return {path: np.array([by_name[name] for name in own.tolist()], np.int64) for path, own in images.items()}


def _by_file(files: Sequence[Path], pattern: str | None) -> list[int]:
    if (numbers := _in_names([path.name for path in files], pattern)) is None:
        raise DataError(
            f"{files[0]} does not say which section it shows, and nor does its name. Add a column section to a "
            r"table, or give --number-pattern, as in '_(\d+)\.svg'."
        )
    return numbers


def settle_sections(
    plots: Mapping[Path, ExportedPlot], numbering: PlotNumbering, notes: list[str]
) -> dict[Path, Array | int]:
    """The section of each mark of each plot; or one number, for a plot that is known by its file's name."""
    found: dict[Path, Array] = {}
    for path, plot in plots.items():
        if _says_its_sections(path, plot, numbering, alone=len(plots) == 1):
            own = plot.marks.section
            found[path] = _of_planes(path, own, numbering.sections, notes) if plot.numbering == "plane" else own
    rest = {path: plot for path, plot in plots.items() if path not in found}
    if numbering.source == "name":  # the file's own, unless it holds several images
        rest = {path: plot for path, plot in rest.items() if plot.images is not None and len(set(plot.images)) > 1}
    by_image = _by_image(rest, numbering.pattern)
    if numbering.source is None:
        for path, own in found.items():
            _check_column(path, plots[path], own, numbering.pattern)
        for path, own in by_image.items():
            _check_image(path, plots[path], own, numbering.pattern)
    unnamed = [path for path in plots if path not in found and path not in by_image]
    return {**found, **by_image, **dict(zip(unnamed, _by_file(unnamed, numbering.pattern), strict=True))}
