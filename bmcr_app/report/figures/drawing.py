"""What every kind of figure shares: the space of its input, and the three files that it becomes."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bmcr_app import __version__
from bmcr_app.core.errors import OutputError, UsageError
from bmcr_app.io.bids.names import RESERVED, parse_name
from bmcr_app.io.files import read_json, sidecar_of, write_sidecar
from bmcr_app.io.tables.tabular import write_table
from bmcr_app.report.paper import save_figure
from bmcr_app.spaces.of_run import find_library
from bmcr_app.spaces.templates import Template, TemplateLibrary, main_atlas

_MAKER = "bmcr figure"
_COVERAGES = {
    **dict.fromkeys(("tracer", "injection", "axon"), "coverage"),
    **dict.fromkeys(("retrograde", "supragranular", "infragranular"), "examined"),
}


@dataclass(frozen=True)
class Drawing:
    """`text` says what the table under `header` holds."""

    figure: Figure
    header: Sequence[Any]
    rows: Iterable[Iterable[Any]]
    text: str


def about(path: Path) -> dict[str, Any]:
    return read_json(sidecar_of(path)) if sidecar_of(path).is_file() else {}


def _in_words(name: str) -> str:
    return re.sub(r"(?<=[a-z])[A-Z]", lambda letter: f" {letter[0].lower()}", name).strip()


def space_of(path: Path) -> str | None:
    entities = parse_name(path.name)[0]
    return entities.get("tpl") or entities.get("space")


def coverage_of(path: Path) -> Path | None:
    """The image beside a result that says where it was examined. Elsewhere its zeros mean nothing."""
    entities, suffix, _ = parse_name(path.name)
    if name := about(path).get("Coverage"):
        found = path.with_name(Path(str(name)).name)
    elif own := next((own for start, own in _COVERAGES.items() if entities.get("desc", "").startswith(start)), None):
        start = path.name.partition("desc-")[0]
        ending = "flatmap" if suffix == "flatmap" else "probseg"
        found = path.with_name(f"{start}desc-{own}_{ending}.nii.gz")
    else:
        return None
    return found if found.is_file() else None


def label_of(path: Path) -> str:
    """For a colour bar."""
    keys, (entities, suffix, _) = about(path), parse_name(path.name)
    units = f" ({keys['Units']})" if isinstance(keys.get("Units"), str) else ""
    units = units.replace("^2", "²").replace("^3", "³")
    return str(keys.get("Label") or _in_words(f"{entities.get('desc', '')} {suffix * (suffix != 'flatmap')}") + units)


def shared_label(paths: Sequence[Path]) -> str:
    """For one scale of several files. Empty if they are not known to hold the same quantity or units."""
    labels = {label_of(path) for path in paths}
    units = {str(about(path).get("Units", "")) for path in paths}
    return next((own.pop() for own in (labels, units) if len(own) == 1), "")


def titles_of(paths: Sequence[Path]) -> list[str]:
    """The parts of each file's name that tell it from the others."""
    words = [path.name.partition(".")[0].split("_") for path in paths]
    titles = [" ".join(word for word in own if not all(word in other for other in words)) for own in words]
    return titles if len(set(titles)) == len(titles) else [f"{n}: {path.name}" for n, path in enumerate(paths, 1)]


@dataclass(frozen=True)
class AtlasOptions:
    """The options that say where an input lies, and which regions to draw on it."""

    space: str | None = None
    atlas: str | None = None
    templates_dir: Path | None = None

    def find_template(self, path: Path) -> Template | None:
        name = self.space or space_of(path)
        folders = path.absolute().parents
        if name is None or name in RESERVED:
            return None
        roots = [folder.parent for folder in folders[:1] if folder.name == f"tpl-{name}"]
        for folder in (folder for folder in folders if (folder / "dataset_description.json").is_file()):
            roots += find_library(folder, self.templates_dir).roots
        return TemplateLibrary(tuple(dict.fromkeys([*roots, *TemplateLibrary.of(self.templates_dir).roots]))).get(name)

    def template(self, path: Path) -> Template:
        if template := self.find_template(path):
            return template
        raise UsageError(f"The name of {path} tells no template. Give it as --space.")

    def atlas_of(self, template: Template) -> str | None:
        if self.atlas is None:
            return main_atlas(template)
        if self.atlas != "none":
            template.label_table(self.atlas)
            return self.atlas
        return None


def check_output(path: Path) -> None:
    """The table and the sidecar take the picture's name, and must replace nothing but an earlier figure's."""
    if path.suffix.lower() not in (".svg", ".pdf", ".png"):
        raise UsageError(f"The last file is the figure, and {path} is not .svg, .pdf or .png. Name it so.")
    taken = [other for other in (path.with_suffix(".tsv"), sidecar_of(path)) if other.exists()]
    if taken and about(path).get("Command") != _MAKER:
        raise OutputError(f"The numbers of {path.name} would replace {taken[0]}. Give the figure another name.")


def write_drawing(drawing: Drawing, path: Path, sources: Sequence[Path], options: Mapping[str, Any]) -> None:
    save_figure(drawing.figure, path)
    keys = {"Description": drawing.text, "Sources": [source.name for source in sources], "Parameters": options}
    write_sidecar(path, {**keys, "Command": _MAKER, "GeneratedBy": [{"Name": "bmcr-app", "Version": __version__}]})
    write_table(path.with_suffix(".tsv"), drawing.header, drawing.rows)
