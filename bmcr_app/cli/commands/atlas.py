"""`bmcr atlas`: roll a region table up to a coarser level, and export an atlas for other programs."""

from __future__ import annotations

import argparse
from pathlib import Path

from bmcr_app.cli.common import TERMINAL, Commands, add_templates_dir

_RULES = {
    "sum": "sum these columns",
    "mean": "average these, by volume",
    "by": "keep rows separate that differ in these columns",
}


def add_parser(commands: Commands) -> None:
    actions = commands.add_parser("atlas", help="roll up region tables, and export atlases").add_subparsers(
        metavar="ACTION", required=True
    )
    rollup = actions.add_parser("rollup", help="sum a region table to a coarser level of its atlas")
    rollup.add_argument("table", type=Path, metavar="TABLE", help="a table with region ids in a column named index")
    rollup.add_argument("output", type=Path, metavar="OUT", help="the table to write, as .tsv or .csv")
    rollup.add_argument("--space", metavar="T", help="the template (default: from the table's name)")
    rollup.add_argument("--atlas", metavar="A", help="the table's atlas (default: from its name)")
    target = rollup.add_mutually_exclusive_group()
    target.add_argument("--to", metavar="B", help="the coarser atlas (default: the next level)")
    target.add_argument(
        "--structures", nargs="+", metavar="ACRONYM", help="structures of the atlas's ontology, such as TH"
    )
    for rule, text in _RULES.items():
        rollup.add_argument(f"--{rule}", action="extend", nargs="+", default=[], metavar="COLUMN", help=text)
    rollup.set_defaults(run=_rollup)

    export = actions.add_parser("export", help="write label images and tables for ITK-SNAP and AFNI")
    export.add_argument("space", metavar="T", help="the template")
    export.add_argument("output", type=Path, metavar="DIR", help="the folder to write to")
    export.add_argument(
        "--atlas", action="extend", nargs="+", default=[], metavar="A", help="the atlases to export (default: all)"
    )
    export.add_argument("--format", choices=("itksnap", "afni"), help="the program to write for (default: both)")
    export.set_defaults(run=_export)
    for parser in (rollup, export):
        add_templates_dir(parser)


def _rollup(arguments: argparse.Namespace) -> None:
    from bmcr_app.api.atlas import roll_up_table

    roll_up_table(
        arguments.table,
        arguments.output,
        space=arguments.space,
        atlas=arguments.atlas,
        level=arguments.to,
        structures=arguments.structures or (),
        rules={column: rule for rule in _RULES for column in getattr(arguments, rule)},
        templates_dir=arguments.templates_dir,
        feedback=TERMINAL,
    )


def _export(arguments: argparse.Namespace) -> None:
    from bmcr_app.api.atlas import export_atlases

    export_atlases(
        arguments.space,
        arguments.output,
        atlases=arguments.atlas,
        only_format=arguments.format,
        templates_dir=arguments.templates_dir,
        feedback=TERMINAL,
    )
