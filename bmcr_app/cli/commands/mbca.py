"""`bmcr mbca import`: the Marmoset Brain Connectivity Atlas's retrograde data, in your spaces."""

from __future__ import annotations

import argparse
import difflib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from bmcr_app.cli.common import Commands, add_templates_dir, warn
from bmcr_app.core.errors import DataError, MissingInputError, UsageError

if TYPE_CHECKING:
    from bmcr_app.importers.mbca_client import SavedReplies, Service
    from bmcr_app.io.plots.mbca import AtlasInjection
    from bmcr_app.spaces.templates import Template, TemplateLibrary

API = "https://www.marmosetbrain.org/api/v1"


def add_parser(commands: Commands) -> None:
    actions = commands.add_parser("mbca", help="data of the Marmoset Brain Connectivity Atlas").add_subparsers(
        metavar="ACTION", required=True
    )
    text = "its injections and cells as tables, densities and flatmaps"
    parser = actions.add_parser("import", help=text, description=text)
    parser.add_argument("output", type=Path, metavar="OUT", help="a folder of its own")
    parser.add_argument(
        "--source", required=True, metavar="URL|DIR", help=f"the API's address, {API}, or a folder of saved replies"
    )
    parser.add_argument(
        "--from", dest="origin", default="MBCA", metavar="T", help="the Atlas's own template (default: MBCA)"
    )
    parser.add_argument(
        "--output-spaces", "--output_spaces", nargs="+", metavar="T", help="templates linked to it (default: itself)"
    )
    parser.add_argument("--injection", nargs="+", metavar="ID", help="ids, cases or injected areas (default: all)")
    parser.add_argument("--no-cells", action="store_true", help="write only the table of injections")
    parser.add_argument("--cache", type=Path, metavar="DIR", help="where replies are kept (default: OUT/sourcedata)")
    parser.add_argument("--refresh", action="store_true", help="ask the API again for what is in the cache")
    add_templates_dir(parser)
    parser.set_defaults(run=_run)


def _source(arguments: argparse.Namespace) -> SavedReplies | Service:
    from bmcr_app.importers.mbca_client import SavedReplies, Service

    if "://" in arguments.source:
        return Service(arguments.source, arguments.cache or arguments.output / "sourcedata", arguments.refresh)
    if not Path(arguments.source).exists():
        raise MissingInputError(
            f"--source {arguments.source} does not exist. Give a folder, or an address with https://."
        )
    return SavedReplies(Path(arguments.source))


def _origin(library: TemplateLibrary, name: str) -> Template:
    if name == "MBCA" and name not in library.templates():
        raise UsageError(
            "There is no template MBCA. Import the Atlas's own with `bmcr template import MBCA --image BF=FILE`, and "
            "link it to yours with `bmcr template link`. If it has another name, give that as --from."
        )
    return library.get(name)


def _chosen(injections: Sequence[AtlasInjection], wanted: Sequence[str] | None) -> list[AtlasInjection]:
    words = [(one.id, one.display_name, one.case, one.display_name.partition("-")[0], one.area) for one in injections]
    known = {word.casefold(): word for own in words for word in own}
    for word in (word for word in wanted or () if word.casefold() not in known):
        close = [known[key] for key in difflib.get_close_matches(word.casefold(), known, 3)] or [injections[0].id]
        raise UsageError(f"--injection {word!r} is no injection, case or area of the Atlas. Try {', '.join(close)}.")
    asked = {word.casefold() for word in wanted or known}
    return [one for one, own in zip(injections, words, strict=True) if asked & {word.casefold() for word in own}]


def _run(arguments: argparse.Namespace) -> None:
    import numpy as np

    from bmcr_app.api import mbca
    from bmcr_app.io.plots.mbca import read_injections
    from bmcr_app.spaces.templates import TemplateLibrary
    from bmcr_app.workflows.cell_atlases import what_is_lacking

    root, source, library = arguments.output.absolute(), _source(arguments), TemplateLibrary.of(arguments.templates_dir)
    mbca.check_folder(root)
    origin = mbca.AtlasOrigin(_origin(library, arguments.origin))
    templates = dict.fromkeys(library.get(name) for name in arguments.output_spaces or [origin.template.name])
    spaces = [mbca.AtlasDestination(root, library, origin, template) for template in templates]
    listed = read_injections(source.injections())
    chosen = [] if arguments.no_cells else _chosen(listed, arguments.injection)
    origin.check_fit(np.array([one.centre for one in listed]), "the injections")
    mbca.describe_folder(root)
    for space in spaces:
        space.write_injections(listed)
        for note in what_is_lacking(space.template):
            warn(note)
    failures = []
    for number, injection in enumerate(chosen, 1):
        try:
            cells = origin.read_cells(source.cells(injection), injection)
        except (DataError, MissingInputError) as error:
            failures.append((injection.id, error))
            continue
        if not len(cells.points):
            warn(f"The Atlas lists no cells for {injection.id}, so it has no maps.")
            continue
        for note in (note for space in spaces for note in space.write_cells(injection, cells)):
            warn(note)
        print(f"{number}/{len(chosen)} {injection.id}: {len(cells.points):,} cells", flush=True)
    print(f"Wrote {len(listed)} injection(s), and the cells of {len(chosen) - len(failures)}, to {root}.")
    if failures:
        names, first = ", ".join(name for name, _ in failures[:10]) + ", ..." * (len(failures) > 10), failures[0][1]
        raise type(first)(f"The cells of {len(failures)} injection(s) were NOT imported ({names}). {first}")
