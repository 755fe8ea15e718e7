"""Plotted cells, and the outlines and fiducials that align their plots: one table, with a row for each mark."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bmcr_app.core.errors import DataError
from bmcr_app.core.geometry import Array
from bmcr_app.core.marks import Marks, frames
from bmcr_app.io.bids.names import Names, parse_name
from bmcr_app.io.files import is_stray, write_sidecar
from bmcr_app.io.plots.plot_tables import PlotTable, read_plot_table
from bmcr_app.io.tables import tabular

MAX_TRACERS = 16
LAYERS = {
    "supragranular": (
        "supra",
        "sg",
        "s",
        "upper",
        "superficial",
        "+1",
        "1",
        "2",
        "3",
        "2/3",
        "i",
        "ii",
        "iii",
        "ii/iii",
    ),
    "granular": ("4", "iv"),
    "infragranular": ("infra", "ig", "lower", "deep", "-1", "5", "6", "5/6", "v", "vi", "v/vi"),
    "": ("0", "undefined", "unknown", "none", "na", "nan", "-", "?"),
}
OUTLINE_NAME = re.compile(r"((section|brain|tissue)[\s_-]?)?outlines?|pia", re.I)
"""What a group of shapes, or a contour, is called if it is the section's outline."""

_LAYER_AT_END = re.compile(r"(?:^|[\s_:-]+)(supra|infra)(?:granular)?(?:[\s_-]*\d+_?)?$", re.I)
_LAYER_OF = {word: layer for layer, words in LAYERS.items() for word in (layer, *words)}
_KINDS = {"": "cell", **{word + s: word for word in ("cell", "outline", "fiducial") for s in ("", "s")}}
_KINDS["examined"] = "examined"
_YES_NO = {**dict.fromkeys(("yes", "y", "1", "true"), True), **dict.fromkeys(("no", "n", "0", "false", ""), False)}
_COLUMNS = ("section", "tracer", "layer", "x", "y", "unit", "mark", "part", "column", "row", "mirrored", "plot")


@dataclass(frozen=True)
class PlotDefaults:
    """What holds for the rows of a table that do not say otherwise."""

    tracer: str | None = None
    unit: str | None = None
    mirrored: bool = False
    section: int | None = None
    kind: str = "cell"


def examined_marks(sections: Sequence[int]) -> Marks:
    return Marks.of(np.full((len(sections), 2), np.nan), kind="examined", section=np.array(sections, np.int64))


def layer_named(text: str) -> str | None:
    """One of the `LAYERS`, or None for a word that is not known."""
    word = re.sub(r"^(layers?|l)\s*(?=[1-6iv])", "", text.casefold().replace("−", "-"))
    return _LAYER_OF.get(re.sub(r"(?<=\d)[.,]0+$|(?<=[1-6iv])[abc]$", "", word), _LAYER_OF.get(word))


def split_layer(name: str) -> tuple[str, str]:
    """A name such as `DY supra` without its layer, and that layer. It is empty if the name gives none."""
    match = _LAYER_AT_END.search(name)
    return (name[: match.start()], f"{match[1].lower()}granular") if match else (name, "")


def tracer_label(tracer: str) -> str:
    """The tracer's name as it stands in file names."""
    return re.sub(r"[^A-Za-z0-9]", "", tracer)[:32]


def settle_tracers(names: Sequence[str], where: object) -> dict[str, str]:
    """One spelling for each tracer, the first: `dy` is `DY`."""
    first: dict[str, str] = {}
    for name in dict.fromkeys(names):
        known = first.setdefault(tracer_label(name).casefold(), name)
        if not tracer_label(name):
            raise DataError(f"{where}: the tracer {name!r} has no Latin letter or digit. Give it a name such as DY.")
        if known.casefold() != name.casefold():
            raise DataError(
                f"{where}: the tracers {known!r} and {name!r} differ only in punctuation. Spell them alike if they "
                "are one, or else name them apart."
            )
    if len(first) > MAX_TRACERS:
        raise DataError(
            f"{where} names {len(first)} tracers ({', '.join(list(first.values())[:5])}, ...), past the limit of "
            f"{MAX_TRACERS}. Check that these are tracers."
        )
    return {name: first[tracer_label(name).casefold()] for name in dict.fromkeys(names)}


def _layers(table: PlotTable) -> Array:
    if {"0", "1"} == set(table.text("layer")) - {""}:
        raise DataError(f"{table.path} has only the layers 0 and 1, which is unclear. Write supra and infra.")
    return table.choices("layer", layer_named, "supra, infra, a layer from 1 to 6, or nothing")


def _fiducial_pixels(table: PlotTable, fiducial: Array) -> Array:
    pixel = np.full((len(table), 2), np.nan)
    if table.has("x") and table.has("column"):
        known = fiducial & (table.text("column") != "")
        pixel[known] = table.take(known).pairs("column", "row")
    return pixel


def parse_marks(path: Path, defaults: PlotDefaults = PlotDefaults()) -> Marks:
    """A table's marks. They are not yet checked against each other: see `checked`."""
    return marks_of(read_plot_table(path, ("section",) if defaults.section is None else ()), defaults)


def marks_of(table: PlotTable, defaults: PlotDefaults) -> Marks:
    kind = table.choices("mark", lambda word: _KINDS.get(word.casefold()), "cell, outline, fiducial or examined")
    kind = np.where(table.text("mark") == "", defaults.kind, kind)
    xy, unit, located = np.full((len(table), 2), np.nan), np.full(len(table), "", "U5"), kind != "examined"
    xy[located], unit[located] = table.take(located).places(defaults.unit)
    tracer = np.where(kind == "cell", table.text("tracer", defaults.tracer or ""), "")
    for row in np.flatnonzero((kind == "cell") & (tracer == ""))[:1]:
        raise DataError(
            f"{table.path}, line {table.line(row)} names no tracer. Fill in a column tracer, or give --tracer."
        )
    pixel = _fiducial_pixels(table, kind == "fiducial")
    if not table.has("x"):  # such fiducials give the image's side only, and find the plot's by name
        pixel[kind == "fiducial"], xy[kind == "fiducial"] = xy[kind == "fiducial"], np.nan
    return Marks.of(
        xy,
        pixel,
        table.others(_COLUMNS),
        kind=kind,
        plot=table.text("plot"),
        section=table.sections() if table.has("section") else defaults.section,
        tracer=tracer,
        layer=_layers(table),
        part=table.text("part"),
        unit=unit,
        mirrored=table.choices("mirrored", lambda word: _YES_NO.get(word.casefold()), "yes or no") | defaults.mirrored,
    )


def _check_frame(cells: Marks, guides: Marks, where: str) -> None:
    fiducials, outline = guides.of_kind("fiducial"), guides.of_kind("outline")
    if not (np.isfinite(fiducials.xy).all() and np.isfinite(fiducials.pixel).all()):
        raise DataError(f"{where}: a fiducial needs its x and y in the plot, and its column and row in the image.")
    if len(fiducials) and min(len(np.unique(side, axis=0)) for side in (fiducials.xy, fiducials.pixel)) < 2:
        raise DataError(f"{where} has only one fiducial. Give two or more, in different places.")
    if len(outline) and (len(outline) < 8 or np.linalg.matrix_rank(outline.xy - outline.xy[0]) < 2):
        raise DataError(f"{where} has an outline of {len(outline)} point(s). Trace the section with 8 or more.")
    if len(outline) and len(set(outline.part)) == len(outline):
        raise DataError(f"{where}: each point of the outline is another part. Give the points of a piece one part.")
    if len(guides) and len(set(cells.unit)) > 1:
        raise DataError(f"{where} mixes the units {sorted(set(cells.unit))}. Give one plot in one unit.")
    if not len(guides) and (cells.unit == "").any():
        raise DataError(
            f"{where}: nothing says where its cells lie in the image. Name the coordinates column and row if they are "
            "pixels; or give their unit (--units, or headings such as x_um); or add the plot's outline or fiducials."
        )
    if not len(guides) and cells.mirrored.any():
        raise DataError(f"{where} is mirrored, but has no outline and no fiducials to align it by. Add them.")


def checked(marks: Marks, where: object) -> Marks:
    """The marks with one spelling for each tracer, once it is sure that every cell can be placed."""
    cells, guides = marks.of_kind("cell"), marks.take(marks.kind != "cell")
    if not len(cells):
        raise DataError(f"{where} holds no cells. Give a row, or a small mark in a tracer's group, for each.")
    for (plot, section), rows in frames(cells).items():
        _check_frame(cells.take(rows), guides.guides_for(plot, section), f"{plot or where}, section {section}")
    spelling = settle_tracers(cells.tracer.tolist(), where)
    return replace(marks, tracer=np.array([spelling.get(name, "") for name in marks.tracer.tolist()]))


def read_marks(path: Path) -> Marks:
    return checked(parse_marks(path), path)


def write_marks(path: Path, marks: Marks) -> None:
    # Seven digits, which tables get by default, are too few for a stage's coordinates.
    x, y = ([repr(round(value, 9)).replace("nan", "") for value in axis] for axis in marks.xy.T.tolist())
    mirrored = np.where(marks.mirrored, "yes", "no")
    columns = [marks.section, marks.tracer, marks.layer, x, y, marks.unit, marks.kind, marks.part, *marks.pixel.T]
    columns += [mirrored, marks.plot, *marks.extra.values()]
    tabular.write_table(path, [*_COLUMNS, *marks.extra], zip(*columns, strict=True))
    write_sidecar(path, {"Description": "Plotted cells, with the outlines and fiducials that align their plots."})


@dataclass(frozen=True)
class PlotFiles:
    """One sample's files."""

    cells: Path | None = None
    injections: Path | None = None


def annotation_names(names: Names) -> Names:
    """`names` are those of a sample in the raw dataset."""
    return Names(names.root / "derivatives" / "annotations", names.entities)


def plot_files(folder: Path) -> list[Path]:
    """Everything below a folder that is named like plotted cells or injections, whether it can be read or not."""
    found = [path for path in sorted(folder.rglob("*")) if path.is_file() and not is_stray(path.name)]
    return [p for p in found if p.suffix != ".json" and ("_injections." in p.name or "_desc-retrograde" in p.name)]


def find_plots(names: Names) -> PlotFiles:
    """The plotted cells and the injections of a sample. A file's name may leave the sample out."""
    folder, found = annotation_names(names).folder("micr"), dict[str, Path]()
    for path in plot_files(folder):
        its, suffix, extension = parse_name(path.name)
        own = path.parent == folder and its.items() <= {**names.entities, "desc": "retrograde"}.items()
        readable = suffix in ("cells", "injections") and extension in tabular.EXTENSIONS
        if own and readable and (other := found.setdefault(suffix, path)) != path:
            raise DataError(f"{path} and {other.name} both list {suffix}. Merge them into one table.")
    return PlotFiles(**found)


def refuse_sharing(samples: Sequence[PlotFiles]) -> None:
    paths = [path for files in samples for path in (files.cells, files.injections) if path]
    for path in (path for path in paths if paths.count(path) > 1):
        raise DataError(f"{path} could belong to several samples. Put the sample into its name, as in _sample-brain_.")
