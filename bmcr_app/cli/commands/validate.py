"""`bmcr validate`: score a run against a laboratory's own references."""

from __future__ import annotations

import argparse
from pathlib import Path

from bmcr_app.cli.common import Commands, add_templates_dir, positive_float, warn
from bmcr_app.core.errors import MissingInputError, UsageError


def add_parser(commands: Commands) -> None:
    text = "score a run against your own landmarks, masks, cells and injection centres"
    parser = commands.add_parser("validate", help=text, description=text)
    parser.add_argument("results", type=Path, metavar="OUT", help="the folder of a run")
    parser.add_argument("references", type=Path, metavar="REFERENCES", help="a file or folder, named like the outputs")
    parser.add_argument("--output", type=Path, metavar="DIR", help="default: OUT/group/validation")
    parser.add_argument("--space", metavar="T", help="the template, where a reference names none and there are several")
    parser.add_argument(
        "--radius", type=positive_float, default=15, metavar="UM", help="for cells to match (default: 15)"
    )
    add_templates_dir(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    from bmcr_app.explorer.outputs import find_library
    from bmcr_app.validation.references import Results
    from bmcr_app.validation.scoring import score_references, summarise, write_scores

    root, references = arguments.results.resolve(), arguments.references.resolve()
    folder = (arguments.output or root / "group" / "validation").resolve()
    if not any(root.glob("sub-*/")):
        raise MissingInputError(f"{arguments.results} holds no results. Give the folder that bmcr-app wrote.")
    if root.is_relative_to(references) or folder.is_relative_to(references):
        raise UsageError(f"{arguments.references} holds the run or the scores. Give the references' own folder.")
    if not 1 <= arguments.radius <= 200:
        raise UsageError(f"--radius is {arguments.radius:g}. Give 1 to 200 µm.")
    library = find_library(root, arguments.templates_dir)
    results = Results(root, library, arguments.space and library.get(arguments.space).name, arguments.radius / 1000)
    scores = score_references(results, references)
    page = write_scores(results, scores, summary := summarise(scores), references, folder)
    for note in dict.fromkeys(results.notes):
        warn(note)
    for row in summary:
        figures = f"median {row['median']:.3g}, mean {row['mean']:.3g}, {row['least']:.3g} to {row['most']:.3g}"
        print(f"{row['check']} in {row['space']}, {row['measure']}: {figures} (n = {row['n']})")
    print(f"See {page}")
