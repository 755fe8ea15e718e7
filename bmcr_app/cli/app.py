"""`bmcr-app`: the BIDS App's command line."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from bmcr_app import __version__
from bmcr_app.api.levels.options import RunOptions, level_named
from bmcr_app.cli.boutiques import PrintDescriptor
from bmcr_app.cli.common import (
    TERMINAL,
    Parser,
    add_device,
    add_templates_dir,
    guarded,
    positive_float,
    positive_int,
    seed,
)


def build_parser() -> Parser:
    parser = Parser(
        prog="bmcr-app",
        description="From marmoset tracer microscopy and MRI to connectivity maps in common brain spaces.",
        epilog="Run the same command again to resume. `bmcr` imports data, manages templates and runs the demo.",
    )

    def option(flag: str, *others: str, **keys: Any) -> None:
        spellings = (name for given in (flag, *others) for name in (given, "--" + given[2:].replace("-", "_")))
        parser.add_argument(*dict.fromkeys(spellings), **keys)

    parser.add_argument("bids_dir", type=Path, metavar="BIDS", help="the raw dataset, which is only read")
    parser.add_argument("output_dir", type=Path, metavar="OUT", help="the folder for the results")
    parser.add_argument(
        "level",
        metavar="participant|group",
        help="participant processes each brain; group compares the brains and builds their average template",
    )
    option(
        "--participant-label",
        "--subject-label",
        nargs="+",
        action="extend",
        metavar="L",
        help="the subjects to process, or a file that lists them (default: all)",
    )
    option(
        "--output-spaces",
        nargs="+",
        action="extend",
        metavar="T",
        help="the templates to register to (default: those of the last run, or the only one installed)",
    )
    add_templates_dir(parser)
    option(
        "--template-name",
        metavar="NAME",
        help="the template that the group level builds (default: Study), or that the participant level uses",
    )
    option("--no-template", action="store_true", help="at the group level, compare the brains but build no template")
    option(
        "--contrast",
        action="append",
        metavar="COLUMN",
        help="at the group level, test for an effect of this column of participants.tsv",
    )
    option("--work-dir", type=Path, metavar="DIR", help="the folder for temporary files (default: OUT/.work)")
    option("--config", type=Path, metavar="FILE.toml", help="a file with settings for the methods")
    option("--engine", choices=("fast", "ants"), help="the registration engine (default: the config's, or fast)")
    option(
        "--hemisphere",
        choices=("L", "R", "both"),
        help="the hemisphere that mounted sections show (default: as imported, or both)",
    )
    option(
        "--nprocs",
        "--n-cpus",
        "--n-procs",
        type=positive_int,
        metavar="N",
        help="the number of cores to use; on SLURM, the number for each job",
    )
    option(
        "--mem-gb",
        type=positive_float,
        metavar="N",
        help="the memory limit in GB for the whole run; on SLURM, for each job",
    )
    option("--mem-mb", type=positive_float, help=argparse.SUPPRESS)
    add_device(parser)
    option("--plugin", metavar="NAME", help="MultiProc (the default), SLURM or another of nipype's plugins")
    option("--use-plugin", type=Path, metavar="FILE", help="a YAML file with nipype's plugin and plugin_args")
    option("--random-seed", type=seed, default=0, metavar="N", help="the seed for all random choices (default: 0)")
    option(
        "--dry-run",
        action="store_true",
        help="check the inputs, and say what would be done, why, and how long it would take",
    )
    option("--write-graph", type=Path, metavar="FILE", help="draw the steps as .svg, .png, .pdf (by Graphviz) or .dot")
    option(
        "--skip-bids-validation",
        "--skip-bids-validator",
        action="store_true",
        help="accept a dataset that has no dataset_description.json",
    )
    parser.add_argument("--bids-exec-spec", action=PrintDescriptor, help="print the Boutiques descriptor, and exit")
    parser.add_argument("-v", "--version", action="version", version=f"bmcr-app {__version__}")
    return parser


def _run(arguments: argparse.Namespace) -> int:
    given = {option.name: getattr(arguments, option.name) for option in fields(RunOptions)}
    given["level"] = level_named(arguments.level)
    given["mem_gb"] = arguments.mem_gb or (arguments.mem_mb and arguments.mem_mb / 1024)

    from bmcr_app.api.levels.start import run_level

    return run_level(RunOptions(**given), TERMINAL)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    return guarded(lambda: _run(arguments))
