"""A user's plots, from any number of tables and drawings, as one set of marks."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError, MissingInputError
from bmcr_app.core.marks import Marks
from bmcr_app.io.files import list_folder, require_file
from bmcr_app.io.plots.plot_tables import read_plot_table
from bmcr_app.io.plots.plotted import PlotDefaults, checked, examined_marks, parse_marks
from bmcr_app.io.plots.svg_plots import read_svg_plot
from bmcr_app.io.tables import tabular
from bmcr_app.io.tiles.numbering import counter_in_names, section_numbers

_EXTENSIONS = (*tabular.EXTENSIONS, ".svg")


def _files(sources: Sequence[Path], notes: list[str]) -> list[Path]:
    files = []
    for source in sources:
        if source.is_dir():
            entries = list_folder(source)
            plots = [
                path for path in entries if path.suffix.lower() in _EXTENSIONS and "injections" not in path.name.lower()
            ]
            if not plots:
                raise MissingInputError(f"{source} holds no plots: no {', '.join(_EXTENSIONS)} file.")
            if others := [path.name for path in entries if path not in plots]:
                notes.append(f"{len(others)} file(s) in {source} were not read as plots, such as {others[0]}.")
            files += plots
        else:
            require_file(source)
            if source.suffix.lower() not in _EXTENSIONS:
                raise DataError(f"{source} is neither a table nor an SVG plot. Save it as CSV, TSV or SVG.")
            files.append(source)
    return list({path.resolve(): path for path in files}.values())


def _numbers(files: Sequence[Path], pattern: str | None) -> dict[Path, int]:
    """The section of each file that holds just one, from its name."""
    if pattern is not None:
        return {path: section_numbers([path], pattern, [])[0] for path in files}
    digits = [re.findall("[0-9]+", path.stem) for path in files]
    numbers = [int(found[0]) for found in digits] if all(len(found) == 1 for found in digits) else None
    if (numbers := counter_in_names(files) if numbers is None else numbers) is None:
        raise DataError(
            f"{files[0]} does not say which section it shows, and nor does its name. Add a column section to a "
            r"table, or give --number-pattern, as in '_(\d+)\.svg'."
        )
    return dict(zip(files, numbers, strict=True))


def _refuse_repeats(plots: Mapping[Path, Marks]) -> None:
    seen: dict[tuple[int, str, str], Path] = {}
    for path, marks in plots.items():
        cells = marks.of_kind("cell")
        for key in sorted(set(zip(cells.section.tolist(), np.char.lower(cells.tracer), cells.layer, strict=True))):
            if seen.setdefault(key, path) != path:
                raise DataError(
                    f"{seen[key]} and {path} both plot {key[1].upper()} on section {key[0]}, so its cells would "
                    "count twice. Remove one, or merge them."
                )


def _pair_fiducials(marks: Marks) -> Marks:
    """A fiducial that is only drawn takes its place in the image from the one of the same name."""
    fiducial = marks.kind == "fiducial"
    pixel = marks.pixel.copy()
    lenders = fiducial & np.isnan(marks.xy[:, 0])
    used = np.zeros(len(marks), bool)
    for row in np.flatnonzero(fiducial & np.isnan(pixel[:, 0])):
        twins = lenders & (marks.section == marks.section[row]) & (marks.part == marks.part[row])
        if twins.sum() != 1:
            raise DataError(
                f"{marks.plot[row] or 'A table'} has the fiducial {str(marks.part[row])!r} on section "
                f"{marks.section[row]}. Give its place in the image once, in --fiducials: section, name, column, row."
            )
        pixel[row], used = pixel[twins][0], used | twins
    return replace(marks, pixel=pixel).take(~used)


def _guides(path: Path, defaults: PlotDefaults) -> Marks:
    marks = parse_marks(path, defaults)
    named = (marks.part == "") & (marks.kind == "fiducial")
    return replace(marks, part=np.where(named, marks.extra.get("name", ""), marks.part), extra={})


def read_plots(
    sources: Sequence[Path],
    guides: Mapping[str, Path | None],
    defaults: PlotDefaults,
    pattern: str | None,
    notes: list[str],
    *,
    ignore: Sequence[str] = (),
    examined: Sequence[int] = (),
) -> Marks:
    """`guides` are tables of outlines and of fiducials, by kind, which serve every plot that has none of its own.

    A file of any other kind among them is only passed over, should it lie in a folder of plots.
    """
    separate = {path.resolve() for path in guides.values() if path}
    files = [path for path in _files(sources, notes) if path.resolve() not in separate]
    if not files:
        raise MissingInputError(f"{sources[0]} is given for something else, which leaves no plots. Give the cells too.")
    single = [path for path in files if path.suffix.lower() == ".svg" or not read_plot_table(path, ()).has("section")]
    numbers = _numbers(single, pattern)
    skipped = Counter[str]()
    plots = {}
    for path in files:
        own = replace(defaults, section=numbers.get(path))
        marks = read_svg_plot(path, own, ignore, skipped) if path.suffix.lower() == ".svg" else parse_marks(path, own)
        # Folders for each tracer may use the same names.
        name = path.name if sum(other.name == path.name for other in files) == 1 else f"{path.parent.name}/{path.name}"
        named = replace(marks, plot=np.full(len(marks), name)) if len(set(marks.plot)) < 2 else marks
        plots[path] = named.take(~np.isin(np.char.lower(named.tracer), [word.lower() for word in ignore]))
    notes += [f"{count:,} {reason} were not read as cells." for reason, count in skipped.items() if count]
    _refuse_repeats(plots)
    shared = [
        _guides(table, PlotDefaults(mirrored=defaults.mirrored, kind=kind))
        for kind in ("outline", "fiducial")
        if (table := guides.get(kind))
    ]
    drawn = [number for path, number in numbers.items() if path.suffix.lower() == ".svg"]
    marks = _pair_fiducials(Marks.join([*plots.values(), *shared, examined_marks(sorted({*examined, *drawn}))]))
    return checked(marks, files[0] if len(files) == 1 else ", ".join(map(str, sources[:3])))
