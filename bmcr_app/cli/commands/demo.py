"""`bmcr demo`: simulate a study, then run both levels on it."""

from __future__ import annotations

import argparse
import shlex
from pathlib import Path

from bmcr_app.cli.common import Commands


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser("demo", help="simulate two brains, then run both levels")
    parser.add_argument("output", type=Path, metavar="OUT", help="gets the results, and the raw data as sourcedata/raw")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    from bmcr_app.cli import app, tools

    out, raw = str(arguments.output), str(arguments.output / "sourcedata" / "raw")
    templates = Path(raw, "derivatives", "templateflow")
    flatten = [
        "bmcr",
        "template",
        "flatmap",
        "Phantom",
        "--size",
        "160",
        "160",
        "20",
        "--templates-dir",
        str(templates),
    ]
    steps = [
        *([] if Path(raw).exists() else [["bmcr", "simulate", raw]]),
        *([] if list(templates.glob("*/*flatmap*")) else [flatten]),
        ["bmcr-app", raw, out, "participant", "--output-spaces", "Phantom"],
        ["bmcr-app", raw, out, "group"],
    ]
    for program, *words in steps:
        print(f"\n$ {shlex.join([program, *words])}", flush=True)
        if status := (tools if program == "bmcr" else app).main(words):
            return status
    print(f"\nOpen {arguments.output / 'sub-01.html'} in a browser. The brains are simulated.")
    return 0
