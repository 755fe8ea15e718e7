"""`bmcr demo`: simulate a study, then run both levels on it."""

from __future__ import annotations

import argparse
import shlex
from collections.abc import Iterator
from pathlib import Path

from bmcr_app.cli.common import Commands

_CONFIG = """\
# Less effort than the defaults, which these small and smooth brains do not need. Leave it out for your own.
[registration]
effort = 0.5

[template]
iterations = 2
"""


def add_parser(commands: Commands) -> None:
    parser = commands.add_parser("demo", help="simulate three brains with every kind of data, then run both levels")
    parser.add_argument("output", type=Path, metavar="OUT", help="gets the results, and the raw data as sourcedata/raw")
    parser.set_defaults(run=_run)


def _steps(out: Path, config: Path) -> Iterator[tuple[str, list[object]]]:
    """What each command is for, and its words."""
    raw = out / "sourcedata" / "raw"
    templates = raw / "derivatives" / "templateflow"
    if not (raw / "sub-03").exists():
        options: list[object] = ["--design", "two-tracers", "--design", "tracer", "--histology"]
        yield (
            "A brain with two tracers, one with a tracer and MRI, and one of Nissl sections",
            ["bmcr", "simulate", raw, *options],
        )
    if not list(templates.glob("*/*flatmap*")):
        options = ["--size", 160, 160, 20, "--templates-dir", templates]
        yield "Flatten the template's cortex", ["bmcr", "template", "flatmap", "Phantom", *options]
    app = ["bmcr-app", "--config", config, raw, out]
    yield "Every branch of every brain", [*app, "participant", "--output-spaces", "Phantom"]
    yield "Build a template, with diffusion, and compare the brains", [*app, "group"]
    yield "Add tables in that template; sub-01 has no MRI, and takes its streamlines", [*app, "participant"]
    yield "Compare again, with those streamlines", [*app, "group"]


def _run(arguments: argparse.Namespace) -> int:
    from bmcr_app.cli import app, tools
    from bmcr_app.io.files import write_text

    config = arguments.output / "sourcedata" / "demo.toml"
    if not config.exists():
        write_text(config, _CONFIG)
    for purpose, command in _steps(arguments.output, config):
        program, *words = map(str, command)
        print(f"\n# {purpose}\n$ {shlex.join([program, *words])}", flush=True)
        if status := (tools if program == "bmcr" else app).main(words):
            return status
    explore = shlex.join(["bmcr", "explore", str(arguments.output)])
    print(f"\nOpen {arguments.output / 'sub-02.html'} and group.html, or run `{explore}`. The brains are simulated.")
    return 0
