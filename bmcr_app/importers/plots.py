"""A user's plots, from any number of tables and drawings, as one set of marks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError, MissingInputError
from bmcr_app.core.marks import Marks
from bmcr_app.importers.plot_sections import PlotNumbering, settle_sections
from bmcr_app.importers.plot_tracers import settle_markers
from bmcr_app.io.files import list_folder, require_file
from bmcr_app.io.plots.exports import ExportedPlot
from bmcr_app.io.plots.plotted import PlotDefaults, checked, examined_marks, parse_marks
from bmcr_app.io.plots.svg_plots import read_svg_plot
from bmcr_app.io.plots.table_exports import read_table_plot
from bmcr_app.io.plots.xml_exports import is_xml_plot, read_xml_plot
from bmcr_app.io.tables import tabular

_EXTENSIONS = (*tabular.EXTENSIONS, ".svg", ".xml")


def _is_plot(path: Path) -> bool:
    if path.suffix.lower() not in _EXTENSIONS or "injections" in path.name.lower():
        return False
    return path.suffix.lower() != ".xml" or is_xml_plot(path)


def _files(sources: Sequence[Path], notes: list[str]) -> list[Path]:
    files = []
    for source in sources:
        if source.is_dir():
            entries = list_folder(source)
            plots = list(filter(_is_plot, entries))
            if not plots:
                raise MissingInputError(f"{source} holds no plots: no {', '.join(_EXTENSIONS)} file.")
            if others := [path.name for path in entries if path not in plots]:
                notes.append(f"{len(others)} file(s) in {source} were not read as plots, such as {others[0]}.")
            files += plots
        else:
            require_file(source)
            if source.suffix.lower() not in _EXTENSIONS:
                raise DataError(
                    f"{source} is not a table, an SVG plot or an XML file. Save it as CSV, TSV, SVG or XML."
                )
            files.append(source)
    return list({path.resolve(): path for path in files}.values())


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


def _read_plot(
    path: Path, defaults: PlotDefaults, ignore: Sequence[str], skipped: Counter[str], has_guides: bool
) -> ExportedPlot:
    if path.suffix.lower() == ".svg":
        return ExportedPlot(read_svg_plot(path, replace(defaults, section=0), ignore, skipped))
    if path.suffix.lower() == ".xml":
        return read_xml_plot(path, defaults, has_guides=has_guides)
    return read_table_plot(path, defaults)


def read_plots(
    sources: Sequence[Path],
    guides: Mapping[str, Path | None],
    defaults: PlotDefaults,
    numbering: PlotNumbering,
    notes: list[str],
    *,
    markers: Mapping[str, str] | None = None,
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
    tables = {kind: table for kind in ("outline", "fiducial") if (table := guides.get(kind))}
    skipped = Counter[str]()
    read = {path: _read_plot(path, defaults, ignore, skipped, bool(tables)) for path in files}
    notes += [note for plot in read.values() for note in plot.notes]
    notes += [f"{count:,} {reason} were not read as cells." for reason, count in skipped.items() if count]

    sections, drawn = settle_sections(read, numbering, notes), []
    for path, plot in read.items():
        marks = replace(plot.marks, section=np.broadcast_to(sections[path], len(plot.marks)))
        # Folders for each tracer may use the same names.
        name = path.name if sum(other.name == path.name for other in files) == 1 else f"{path.parent.name}/{path.name}"
        marks = replace(marks, plot=np.full(len(marks), name)) if len(set(marks.plot)) < 2 else marks
        read[path] = replace(plot, marks=marks)
        drawn += [int(sections[path])] if path.suffix.lower() == ".svg" else []
    plots = settle_markers(read, defaults.tracer, markers or {}, ignore, notes)
    _refuse_repeats(plots)

    mirrored = defaults.mirrored or all(len(marks) and marks.mirrored.all() for marks in plots.values())
    shared = [_guides(table, PlotDefaults(mirrored=bool(mirrored), kind=kind)) for kind, table in tables.items()]
    marks = _pair_fiducials(Marks.join([*plots.values(), *shared, examined_marks(sorted({*examined, *drawn}))]))
    return checked(marks, files[0] if len(files) == 1 else ", ".join(map(str, sources[:3])))
