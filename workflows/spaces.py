"""Which spaces a subject is written in, and by which route."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bmcr_app.core.errors import UsageError
from bmcr_app.io.bids.names import RESERVED
from bmcr_app.io.files import FORMAT_VERSION, read_json, write_json
from bmcr_app.spaces.routes import reachable, route_files
from bmcr_app.spaces.templates import Template, TemplateLibrary
from bmcr_app.workflows.acquisition import Space
from bmcr_app.workflows.run import Run


def _memory_files(run: Run, subject: str) -> list[Path]:
    """The subject's own record, then that of the latest run, which a new subject follows."""
    return [run.records_of(subject) / "spaces.json", run.output_dir / "logs" / "spaces.json"]


def remember_spaces(run: Run, subject: str, chosen: Sequence[Template]) -> None:
    content = {
        "OutputSpaces": [space.name for space in chosen],
        "Folders": list(dict.fromkeys(space.folder.parent for space in chosen)),
        "FormatVersion": FORMAT_VERSION,
    }
    for path in _memory_files(run, subject) if chosen else ():
        write_json(path, content)


def _memory(run: Run, subject: str) -> dict[str, Any]:
    return next((read_json(path) for path in _memory_files(run, subject) if path.is_file()), {})


def remembered_spaces(run: Run, subject: str) -> list[str]:
    return _memory(run, subject).get("OutputSpaces", [])


def choose_templates(
    run: Run,
    library: TemplateLibrary,
    subject: str,
    wanted: Sequence[str] | None,
    but: str = "",
    homes: Sequence[str] = (),
) -> tuple[TemplateLibrary, list[Template]]:
    """The spaces asked for; else those recorded; else the only one there is. Never the one named `but`.

    With none asked for or recorded, a subject whose imported maps lie in `homes` gets those and all that are linked.
    The library is returned with the recorded spaces' folders added, so that a rerun needs no `--templates-dir`.
    """
    memory = _memory(run, subject)
    if memory:
        library = TemplateLibrary(tuple(dict.fromkeys([*library.roots, *map(Path, memory["Folders"])])))
    if wanted is not None:
        return library, list(dict.fromkeys(library.get(name) for name in wanted if name not in (*RESERVED, but)))
    if homes and not memory:
        routes = (stops for home in homes for stops in reachable(library, library.get(home)).values())
        return library, list(dict.fromkeys(stops[-1] for stops in routes))
    simulated = run.is_simulated(subject)
    asked_before = _memory_files(run, subject)[0].is_file()
    found = [library.get(name) for name in (memory["OutputSpaces"] if memory else library.templates()) if name != but]
    templates = [template for template in found if simulated or asked_before or not template.is_phantom]
    templates = [template for template in templates if memory or template.images]
    if len(templates) > 1 and not memory:
        names = [template.name for template in templates]
        raise UsageError(f"There are several templates: {', '.join(names)}. Choose, as in --output-spaces {names[0]}.")
    return library, templates


def nearest_imaged(library: TemplateLibrary, template: Template) -> Template:
    """The template itself; or, if it has labels only, the nearest linked one that can be registered to."""
    found = next((stops[-1] for stops in reachable(library, template).values() if stops[-1].images), template)
    found.require_image()
    return found


def plan_routes(library: TemplateLibrary, templates: Sequence[Template], contrast: str) -> list[Space]:
    """Linked spaces share one registration, to the first that has an image of the subject's contrast."""
    spaces: dict[str, Space] = {}
    names = [template.name for template in templates]
    for anchor in sorted(templates, key=lambda template: (contrast not in template.images, not template.images)):
        if anchor.name in spaces:
            continue
        anchor = nearest_imaged(library, anchor)
        for name, stops in reachable(library, anchor).items():
            spaces[name] = Space(stops[-1], anchor, route_files(stops), tables_only=name not in names)
    return sorted(spaces.values(), key=lambda space: names.index(space.name) if space.name in names else len(names))
