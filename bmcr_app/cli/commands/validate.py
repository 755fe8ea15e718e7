"""`bmcr validate`: score a run against a laboratory's own references."""

from __future__ import annotations

import argparse
from pathlib import Path

from bmcr_app.cli.common import TERMINAL, Commands, add_templates_dir, positive_float


def add_parser(commands: Commands) -> None:
    text = "score a run against your own landmarks, masks, cells and injection centres"
    parser = commands.add_parser("validate", help=text, description=text)
    parser.add_argument("results", type=Path, metavar="OUT", help="the folder of a run")
    parser.add_argument("references", type=Path, metavar="REFERENCES", help="a file or folder, named like the outputs")
    parser.add_argument(
        "--output", type=Path, metavar="DIR", help="the folder to write to (default: OUT/group/validation)"
    )
    parser.add_argument("--space", metavar="T", help="the template, where a reference names none and there are several")
    parser.add_argument(
        "--radius",
        type=positive_float,
        default=15,
        metavar="UM",
        help="the greatest distance at which two cells match (default: 15)",
    )
    add_templates_dir(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    from bmcr_app.api.validate import validate_run

    summary, page = validate_run(
        arguments.results,
        arguments.references,
        folder=arguments.output,
        space=arguments.space,
        radius_um=arguments.radius,
        templates_dir=arguments.templates_dir,
        feedback=TERMINAL,
    )
    for row in summary:
        figures = f"median {row['median']:.3g}, mean {row['mean']:.3g}, {row['least']:.3g} to {row['most']:.3g}"
        print(f"{row['check']} in {row['space']}, {row['measure']}: {figures} (n = {row['n']})")
    print(f"See {page}")
